"""Median NMSE against independent implementations of the same conventions.

    python benchmarks/accuracy.py [--trials 1000] [--device cpu]

The reference medians come from 300 to 512 trials each and are good to about 0.8 dB.
"""

import argparse

import torch

import torchce
from torchce import Design

FULL = {"receiver": "full_aperture"}
# Name, design, whether L is known, L, and the reference median at each SNR.
PAPER = [
    ("known L", Design(), True, 3, {-10: -24.2, 0: -34.5, 10: -38.4}),
    ("known L", Design(), True, 5, {-10: -17.9, 0: -31.3, 10: -36.8}),
    ("the paper's count", Design(), False, 3, {-10: -23.1, 0: -33.6, 10: -37.7}),
    ("the paper's count", Design(), False, 5, {-10: -16.2, 0: -29.9, 10: -36.6}),
    ("random F_u", Design(uplink_precoder="random"), True, 3, {-10: -18.7, 0: -29.6, 10: -35.5}),
]
FULL_APERTURE = [
    ("full aperture", Design(**FULL), False, 3, {-10: -33.3}),
    ("full aperture", Design(**FULL), False, 5, {-10: -31.1}),
    ("full aperture, 36 symbols", Design(**FULL, slots=6), False, 3, {-10: -28.7}),
]


def errors(estimator, num_paths, snr_db, known, trials, device="cpu"):
    """NMSE in each trial. Every call sees the same channels and the same noise."""
    system, rng, found = estimator.system, torch.Generator().manual_seed(0), []
    channels = torchce.sample_paths(system, trials, num_paths, generator=rng, device=device)
    for start in range(0, trials, 50):
        paths = channels[start : start + 50]
        estimate = estimator(paths, snr_db, rng, num_paths if known else None)
        found.append(torchce.nmse(estimate.channel, paths, system))
    return torch.cat(found)


def compare(rows, trials, device):
    gaps = []
    for name, design, known, num_paths, references in rows:
        estimator = torchce.ClosedLoopEstimator(torchce.System(), design).to(device)
        for snr_db, reference in references.items():
            error = errors(estimator, num_paths, snr_db, known, trials, device)
            mean, median = (10 * each.log10().item() for each in (error.mean(), error.median()))
            gaps.append(abs(median - reference))
            print(
                f"{name:26} L={num_paths} {snr_db:4} dB: mean {mean:6.1f}, median {median:6.1f}, "
                f"reference {reference:6.1f}",
                flush=True,
            )
    print(
        f"Gap to the reference: at most {max(gaps):.2f} dB, {sum(gaps) / len(gaps):.2f} on average"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    for table in (PAPER, FULL_APERTURE):
        compare(table, arguments.trials, arguments.device)
