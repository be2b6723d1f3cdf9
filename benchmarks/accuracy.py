"""The closed loop at the paper's size: its NMSE, its fast path and its gradients.

    python benchmarks/accuracy.py reference [--trials 1000]
    python benchmarks/accuracy.py subspace [--trials 1000]
    python benchmarks/accuracy.py gradients [--trials 1000]

The reference medians come from 300 to 512 trials each and are good to about 0.8 dB. SciPy's
converged `svds` stands in for the exact SVD, which takes seconds a channel. The command exits
with 1 if a target is missed.
"""

import argparse
import itertools
import sys
from unittest import mock

import torch
from scipy.sparse.linalg import svds

import torchce
from torchce import Design
from torchce.estimators.design import LEARNABLE
from torchce.receivers.esprit import subspace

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


def errors(design, num_paths, snr_db, known, trials):
    """NMSE in each trial. Every design sees the same channels and the same noise."""
    system, rng, found = torchce.System(), torch.Generator().manual_seed(0), []
    estimator = torchce.ClosedLoopEstimator(system, design)
    channels = torchce.sample_paths(system, trials, num_paths, generator=rng)
    for start in range(0, trials, 50):
        paths = channels[start : start + 50]
        estimate = estimator(paths, snr_db, rng, num_paths if known else None)
        found.append(torchce.nmse(estimate.channel, paths, system))
    return torch.cat(found)


def mean_and_median(error):
    return [10 * each.log10().item() for each in (error.mean(), error.quantile(0.5))]


def compare(rows, trials):
    gaps = []
    for name, design, known, num_paths, references in rows:
        for snr_db, expected in references.items():
            mean, median = mean_and_median(errors(design, num_paths, snr_db, known, trials))
            gaps.append(abs(median - expected))
            print(
                f"{name:26} L={num_paths} {snr_db:4} dB: mean {mean:6.1f}, median {median:6.1f}, "
                f"reference {expected:6.1f}",
                flush=True,
            )
    average = sum(gaps) / len(gaps)
    print(f"Gap to the reference: at most {max(gaps):.2f} dB, {average:.2f} on average")
    return max(gaps) <= 1.5 and average <= 0.7


def reference(trials):
    return all([compare(PAPER, trials), compare(FULL_APERTURE, trials)])


def by_svds(matrices, rank):
    vectors = [svds(each.numpy(), rank, random_state=0)[0][:, ::-1].copy() for each in matrices]
    return torch.stack([torch.from_numpy(each) for each in vectors])


def fast_path(trials):
    met = True
    for snr_db, allowed in ((-15, 0.5), (-10, 0.1), (0, 0.1), (10, 0.1)):
        fast = mean_and_median(errors(Design(), 3, snr_db, True, trials))
        with mock.patch.object(subspace, "signal_subspace", by_svds):
            exact = mean_and_median(errors(Design(subspace="svd"), 3, snr_db, True, trials))
        print(
            f"{snr_db:4} dB, mean / median: fast {fast[0]:.2f} / {fast[1]:.2f}, exact "
            f"{exact[0]:.2f} / {exact[1]:.2f}; median {fast[1] - exact[1]:+.2f}, allowed {allowed}",
            flush=True,
        )
        met &= fast[1] - exact[1] <= allowed
    return met


def gradients(trials):
    system, met = torchce.System(), True
    for receiver, snr_db in itertools.product(("esprit", "full_aperture"), (-15, 30)):
        estimator = torchce.ClosedLoopEstimator(system, Design(receiver=receiver, learn=LEARNABLE))
        rng = torch.Generator().manual_seed(0)
        channels = torchce.sample_paths(system, trials, generator=rng)
        leaves = [
            each.requires_grad_()
            for each in (channels.gain, channels.delay, channels.ud, channels.bs)
        ]
        for start in range(0, trials, 50):
            paths = channels[start : start + 50]
            torchce.nmse(estimator(paths, snr_db, rng).channel, paths, system).sum().backward()
        found = [each.grad for each in (*leaves, *estimator.parameters())]
        good = sum(bool(each.isfinite().all() and each.any()) for each in found)
        print(f"{receiver}, {snr_db} dB: {good} of {len(found)} gradients are finite and not zero")
        met &= good == len(found)
    return met


CHECKS = {"reference": reference, "subspace": fast_path, "gradients": gradients}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=CHECKS)
    parser.add_argument("--trials", type=int, default=1000)
    arguments = parser.parse_args()
    sys.exit(0 if CHECKS[arguments.check](arguments.trials) else 1)
