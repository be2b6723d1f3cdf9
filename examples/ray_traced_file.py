"""Estimates ray-traced links: `python ray_traced_file.py [FILE]`, or the packaged sample."""

import sys

import torch

import torchce
from torchce.channel.files import read_links


@torch.no_grad()
def main(file="sample", links=128):
    system = torchce.System(bs_array=(8, 8), ud_array=(8, 8))
    # This points each array along its link's strongest path, which is the best case.
    # If you know the orientations, give (yaw, pitch, roll) in radians, "up" or "down".
    paths, report = read_links(file, system, bs_orientation="strongest", ud_orientation="strongest")
    print(report, end="\n\n")
    paths, rng = paths[:links], torch.Generator().manual_seed(0)

    estimates = {
        "Paper's loop": torchce.ClosedLoopEstimator(system)(paths, -10.0, rng),
        "NOMP": torchce.NOMP(system)(paths, -10.0, rng),
        "Adaptive loop": torchce.AdaptiveEstimator(system)(paths, -10.0, rng),
    }
    print(f"{'At -10 dB':18}{'Median NMSE (dB)':>18}{'bit/s/Hz':>10}")
    for name, estimate in estimates.items():
        error_db = 10 * torchce.nmse(estimate.channel, paths, system).median().log10()
        rate = torchce.spectral_efficiency(estimate.channel, paths, system, -10.0).mean()
        print(f"{name:18}{error_db:18.1f}{rate:10.2f}")
    ideal = torchce.spectral_efficiency(paths, paths, system, -10.0).mean()
    print(f"{'Perfect knowledge':36}{ideal:10.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:2])
