"""The Gaussian mixture, as the mean NMSE in dB on links that it was not fitted to.

python benchmarks/priors.py seeds       # the published benchmark, fitted three times
python benchmarks/priors.py wideband    # the default system, beside NOMP and LMMSE
"""

import argparse
import math

import torch

import torchce

NARROWBAND = torchce.pretrained("gmm_cdl").system
SNRS_DB = (-10.0, 0.0, 10.0, 20.0)
YAW = math.radians(10)


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def error_db(scheme, links, snr_db):
    estimate = scheme(links, snr_db, seeded(1))
    return 10 * torchce.nmse(estimate.channel, links, scheme.system).mean().log10().item()


def show(label, values):
    print(f"{label:<36}", *(f"{value:6.1f}" for value in values), flush=True)


def seeds():
    """Each seed draws new examples and pilots, and starts EM anew. All meet the same 200 links."""

    def draw(links, model, generator):
        return torchce.sample_cdl(NARROWBAND, links, model, delay_spread=0, generator=generator)

    tests = {model: draw(200, model, seeded(100)) for model in "ABCD"}
    show("SNR in dB", SNRS_DB)
    for seed in range(3):
        generator = seeded(seed)
        # The published schemes saw channel matrices and no paths, so the mixture does too.
        batches = [draw(100, model, generator) for model in "ABCD" * 6]
        examples = torch.cat([each.frequency_response(NARROWBAND) for each in batches])
        mixture = torchce.GaussianMixture(NARROWBAND, examples, overhead=38, seed=seed)
        for model, links in tests.items():
            show(f"seed {seed}, CDL-{model}", [error_db(mixture, links, snr) for snr in SNRS_DB])


def wideband():
    """One mixture for 96 links each of CDL-A, C and D, scored on 8 links at 0 dB."""
    system, generator = torchce.System(), seeded(0)
    examples = {
        model: torchce.sample_cdl(system, 96, model, generator=generator) for model in "ACD"
    }
    turned = {"bs_orientation": (YAW, 0, 0), "ud_orientation": (math.pi + YAW, 0, 0)}
    tests = {
        "CDL-C": torchce.sample_cdl(system, 8, "C", generator=generator),
        "CDL-B": torchce.sample_cdl(system, 8, "B", generator=generator),
        "turned CDL-C": torchce.sample_cdl(system, 8, "C", generator=generator, **turned),
    }
    print(f"{'':<36}", *tests, sep="  ")
    show("NOMP", [error_db(torchce.NOMP(system), links, 0.0) for links in tests.values()])
    covariance = torchce.fit_covariance(examples["C"], system)
    for beams in (1, 4):
        schemes = {
            "Least squares": torchce.LeastSquares(system, tx_beams=beams),
            "LMMSE for CDL-C": torchce.LMMSE(system, covariance, tx_beams=beams),
            "Mixture": torchce.GaussianMixture(
                system, torchce.Paths.cat(examples.values()), components=4, tx_beams=beams
            ),
        }
        scored = list(tests.values()) if beams == 1 else [tests["CDL-C"]]
        for name, scheme in schemes.items():
            show(f"{name}, tx_beams={beams}", [error_db(scheme, links, 0.0) for links in scored])


if __name__ == "__main__":
    parts = {"seeds": seeds, "wideband": wideband}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=parts)
    with torch.no_grad():
        parts[parser.parse_args().part]()
