"""Compares six schemes on 3GPP CDL-A links, all with the same pilot overhead."""

import matplotlib.pyplot as plt
import torch

import torchce


@torch.no_grad()
def main(links=16, snrs_db=(-20, -10, 0)):
    system = torchce.System(bs_array=(8, 8), ud_array=(4, 4), subcarriers=64)
    rng = torch.Generator().manual_seed(0)
    paths = torchce.sample_cdl(system, links, "A", delay_spread=5e-9, generator=rng)
    # LMMSE takes its statistics from other links than those it is scored on.
    others = torchce.sample_cdl(system, 4 * links, "A", delay_spread=5e-9, generator=rng)
    schemes = {
        "Least squares": torchce.LeastSquares(system),
        "Paper's loop": torchce.ClosedLoopEstimator(system),
        "SW-OMP": torchce.SWOMP(system),
        "LMMSE": torchce.LMMSE(system, others),
        "NOMP": torchce.NOMP(system),
        "Adaptive loop": torchce.AdaptiveEstimator(system),
    }

    figure, axes = plt.subplots(layout="constrained")
    for name, scheme in schemes.items():
        estimates = (scheme(paths, snr_db, rng) for snr_db in snrs_db)
        errors = torch.stack([torchce.nmse(each.channel, paths, system) for each in estimates])
        axes.plot(snrs_db, 10 * errors.mean(1).log10(), "o-", label=name)
    axes.set(xlabel="SNR (dB)", ylabel="Mean NMSE (dB)", title=f"CDL-A, {system.overhead} symbols")
    axes.legend()
    figure.savefig("compare_on_cdl.png")
    print("Wrote compare_on_cdl.png")


if __name__ == "__main__":
    main()
