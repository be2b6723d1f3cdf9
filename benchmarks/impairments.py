"""What clusters, a line of sight, beam squint and antenna errors cost the two closed loops.

Both schemes count the paths themselves, and get the same channels at 0 dB. Every row starts from
the same three directions and delays for each link.
"""

import argparse
from dataclasses import replace

import torch
from tqdm import tqdm

import torchce

SYSTEM = torchce.System()
WIDE = replace(SYSTEM, bandwidth=2e9)
BATCH = 16


def clusters(**options):
    return lambda system, rng: torchce.sample_clusters(system, BATCH, generator=rng, **options)


def impaired(**options):
    def draw(system, rng):
        paths = torchce.sample_paths(system, BATCH, generator=rng)
        return torchce.impair(paths, system, generator=rng, **options)

    return draw


CHANNELS = {
    "Three paths, ideal arrays": (SYSTEM, impaired()),
    "Three clusters of 10 rays, 0.5° spread": (SYSTEM, clusters(angle_spread_deg=0.5)),
    "The same, 2° spread": (SYSTEM, clusters(angle_spread_deg=2)),
    "The same, 5° spread": (SYSTEM, clusters(angle_spread_deg=5)),
    "2° spread and a line of sight, K = 10 dB": (SYSTEM, clusters(k_factor_db=10)),
    "Three paths and a line of sight, K = 10 dB": (
        SYSTEM,
        clusters(rays=1, angle_spread_deg=0, k_factor_db=10),
    ),
    "Beam squint, 200 MHz at 30 GHz": (SYSTEM, impaired(beam_squint=True)),
    "Beam squint, 2 GHz at 30 GHz": (WIDE, impaired(beam_squint=True)),
    "Gain errors of 0.5 dB": (SYSTEM, impaired(gain_error_db=0.5)),
    "Phase errors of 5°": (SYSTEM, impaired(phase_error_deg=5)),
}


@torch.no_grad()
def errors(system, draw, batches, progress):
    """The NMSE of each link under each scheme, `[2, links]`."""
    schemes = torchce.ClosedLoopEstimator(system), torchce.ClosedLoopEstimator.full_aperture(system)
    found = []
    for seed in range(batches):
        channel = draw(system, torch.Generator().manual_seed(seed))
        noise = [torch.Generator().manual_seed(10**6 + seed) for _ in schemes]
        estimates = (s(channel, 0.0, generator=rng) for s, rng in zip(schemes, noise, strict=True))
        found.append(torch.stack([torchce.nmse(e.channel, channel, system) for e in estimates]))
        progress.update()
    return torch.cat(found, 1)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--links", type=int, default=256, help=f"rounded up to batches of {BATCH}")
    batches = -(-parser.parse_args().links // BATCH)
    print(f"NMSE in dB at 0 dB, median / mean over {batches * BATCH} links\n")
    print("| Channel | The paper's design | Full aperture |\n| --- | --- | --- |")
    with tqdm(total=batches * len(CHANNELS), leave=False, disable=None) as progress:
        for name, (system, draw) in CHANNELS.items():
            cells = [
                f"{10 * nmse.quantile(0.5).log10():.1f} / {10 * nmse.mean().log10():.1f}"
                for nmse in errors(system, draw, batches, progress)
            ]
            progress.write(f"| {name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
