"""The joint schemes' error and speed on ideal and 3GPP links, against those of another commit.

    git worktree add ../earlier COMMIT
    python benchmarks/against.py ../earlier

Each version runs in a process of its own, and they take the same batches in turn. It exits with 1
if the median NMSE is more than 0.2 dB worse here, or the time more than 10% longer.
"""

import argparse
import math
import multiprocessing
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

# The paths or the CDL model, the SNR in dB, and the links of a batch.
LINKS = {
    "3 paths": (3, -10.0, 128),
    "CDL-A": ("A", 0.0, 8),
    "CDL-C": ("C", 0.0, 8),
    "CDL-D": ("D", 0.0, 8),
}
MOST_LOSS_DB, MOST_TIME = 0.2, 1.1


def use(checkout):
    sys.path.insert(0, str(checkout))
    warnings.simplefilter("ignore")


def batch(scheme, link, seed):
    """The seconds that one batch takes, and its errors in dB."""
    import torch

    import torchce

    (paths, snr_db, size), system = LINKS[link], torchce.System()
    sample = torchce.sample_cdl if isinstance(paths, str) else torchce.sample_paths
    rng, estimator = torch.Generator().manual_seed(seed), getattr(torchce, scheme)(system)
    channel, start = sample(system, size, paths, generator=rng), time.perf_counter()
    errors = torchce.nmse(estimator(channel, snr_db, rng).channel, channel, system)
    return time.perf_counter() - start, [10 * math.log10(each) for each in errors]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--links", nargs="+", choices=LINKS, default=list(LINKS))
    parser.add_argument("--batches", type=int, default=12)
    options, missed = parser.parse_args(), False
    if not (options.checkout / "torchce").is_dir():
        parser.error(f"{options.checkout} holds no package torchce")
    spawn = multiprocessing.get_context("spawn")
    checkouts = options.checkout.resolve(), Path(__file__).resolve().parents[1]
    pools = [ProcessPoolExecutor(1, spawn, use, (each,)) for each in checkouts]
    print("| Link | Scheme | Median NMSE there | Here | Time here over there |")
    for link in options.links:
        for scheme in ("NOMP", "AdaptiveEstimator"):
            turns = [
                [pool.submit(batch, scheme, link, seed).result() for pool in pools]
                for seed in range(options.batches)
            ]
            there, here = (
                statistics.median(error for _, errors in version for error in errors)
                for version in zip(*turns, strict=True)
            )
            ratio = statistics.median(ours[0] / theirs[0] for theirs, ours in turns)
            met = here <= there + MOST_LOSS_DB and ratio <= MOST_TIME
            cells = link, scheme, f"{there:.2f}", f"{here:.2f}", f"{ratio:.2f}"
            print(f"| {' | '.join(cells)} |{'' if met else ' MISSED'}", flush=True)
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
