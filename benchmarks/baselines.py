"""OMP, SW-OMP and the bound at the paper's size.

    python benchmarks/baselines.py           # memory and speed, about two minutes
    python benchmarks/baselines.py subset    # what a subset of subcarriers costs OMP
    python benchmarks/baselines.py bound     # the closed loops over the Cramér-Rao bound

It exits with 1 if a target is missed.
"""

import argparse
import math
import resource
import sys
import time
from dataclasses import replace

import torch

import torchce
from torchce.channel.grid_paths import GridPaths
from torchce.channel.steering import steering
from torchce.estimators.open_loop import random_sounding
from torchce.receivers.pursuit.dictionary import grid_directions
from torchce.receivers.pursuit.stopping import StoppingRule, worthwhile_margin

SYSTEM = torchce.System()


def seeded(seed):
    return torch.Generator().manual_seed(seed)


def decibels(value):
    return 10 * math.log10(value)


def timed(function, *args):
    start = time.perf_counter()
    return function(*args), time.perf_counter() - start


def plain_swomp(samples, pilot, combiner, noise_power):
    """SW-OMP for one link, correlating every factored atom on every subcarrier at every step.

    `samples` is `[K, T, streams]`. It has the library's stopping rule.
    """
    grids = [
        grid_directions(torch.arange(4 * end.antennas), end.array, 2, torch.float32)
        for end in (SYSTEM.ud, SYSTEM.bs)
    ]
    whiten = torch.linalg.inv(torch.linalg.cholesky(combiner.mH @ combiner))
    ud = whiten @ combiner.mH @ steering(grids[0], SYSTEM.ud_array)
    bs = pilot @ steering(grids[1], SYSTEM.bs_array).conj()
    norm = (ud.abs().square().sum(1).T @ bs.abs().square()).sqrt()
    residual = white = torch.einsum("tsr,ktr->tsk", whiten, samples).flatten(0, 1)
    length, subcarriers = white.shape
    rule = StoppingRule(
        worthwhile_margin(norm.numel(), subcarriers), SYSTEM.max_paths, noise_power, None
    )

    rows, columns, gain = [], [], white[:0]
    while len(rows) < length // 4:
        score = torch.zeros_like(norm)
        for heard in torch.einsum("tsi,tsk->kit", ud.conj(), residual.view(*ud.shape[:2], -1)):
            correlation = heard.contiguous() @ bs.conj()
            score += (correlation.real.square() + correlation.imag.square()).sqrt()
        row, column = divmod(int((score / norm).argmax()), norm.shape[1])
        atoms = (ud[..., [*rows, row]] * bs[:, None, [*columns, column]]).flatten(0, 1)
        fit = torch.linalg.lstsq(atoms, white, driver="gels").solution
        before, after = residual.norm() ** 2, (white - atoms @ fit).norm() ** 2
        if before - after <= rule.threshold(before / subcarriers / (length - len(rows)), len(rows)):
            break
        rows, columns, gain, residual = [*rows, row], [*columns, column], fit, white - atoms @ fit
    mask = torch.ones(1, 1, len(rows), dtype=torch.bool)
    return GridPaths(gain.T[None], grids[0][None, None, rows], grids[1][None, None, columns], mask)


def speed(links, snr_db):
    """SW-OMP's receiver against the plain one, on the same samples."""
    links, snr_db = links or 3, -5.0 if snr_db is None else snr_db
    paths = torchce.sample_paths(SYSTEM, links, generator=seeded(0))
    air = torchce.Air(paths, SYSTEM, snr_db, seeded(1))
    samples = air.sound(random_sounding(SYSTEM, SYSTEM.overhead, air.draw))
    sounding, noise = air.soundings[0], air.noise_power
    fast, fast_time = timed(torchce.SWOMP(SYSTEM).receive, samples, sounding, snr_db)

    plain_time, errors = 0.0, []
    for i in range(links):
        design = sounding.block[i, ..., 0], sounding.combiner[i]
        plain, seconds = timed(plain_swomp, samples[i, ..., 0], *design, noise[i])
        plain_time += seconds
        errors.append([float(torchce.nmse(each, paths[i], SYSTEM)) for each in (fast[i], plain)])
        ours, theirs = (
            {tuple(atom) for atom in torch.cat([each.ud, each.bs], -1)[each.mask].tolist()}
            for each in (fast[i], plain)
        )
        print(
            f"link {i}: NMSE {decibels(errors[i][0]):.2f} dB with {len(ours)} atoms, plain "
            f"{decibels(errors[i][1]):.2f} dB with {len(theirs)}; {len(ours & theirs)} in common",
            flush=True,
        )
    gap = decibels(sum(pair[0] for pair in errors) / sum(pair[1] for pair in errors))
    print(
        f"SW-OMP at {snr_db:g} dB: {1e3 * fast_time / links:.0f} ms a link, plain "
        f"{plain_time / links:.1f} s: {plain_time / fast_time:.0f} times faster (target 5), "
        f"NMSE {gap:+.3f} dB (target within 0.2)"
    )
    return plain_time >= 5 * fast_time and abs(gap) <= 0.2


def memory(links, snr_db):
    """The time of whole calls, and the process's peak memory after each."""
    links, snr_db = links or 64, 0.0 if snr_db is None else snr_db
    for estimator, batch in (
        (torchce.SWOMP(SYSTEM), links),
        (torchce.OMP(SYSTEM, subcarriers=16), max(links // 2, 1)),
        (torchce.OMP(SYSTEM), max(links // 16, 1)),
    ):
        paths = torchce.sample_paths(SYSTEM, batch, generator=seeded(0))
        _, seconds = timed(estimator, paths, snr_db, seeded(1))
        unit = 1 if sys.platform == "darwin" else 1024
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9
        print(
            f"{type(estimator).__name__} on {estimator.subcarriers} subcarriers, {batch} links at "
            f"{snr_db:g} dB: {1e3 * seconds / batch:.0f} ms a link, peak {peak:.2f} GB (target 4)",
            flush=True,
        )
    return peak < 4


def subset(links, snr_db):
    """OMP on fewer subcarriers minus OMP on all, on the same samples, with standard errors."""
    links = links or 32
    paths = torchce.sample_paths(SYSTEM, links, generator=seeded(0))
    for snr in (-15.0, -10.0, 0.0) if snr_db is None else (snr_db,):
        whole = None
        for count in (SYSTEM.subcarriers, 32, 16, 8):
            found = torchce.OMP(SYSTEM, subcarriers=count)(paths, snr, seeded(1)).channel
            error = decibels(torchce.nmse(found, paths, SYSTEM).mean())
            rate = torchce.spectral_efficiency(found, paths, SYSTEM, snr)
            whole = rate if whole is None else whole
            change = rate - whole
            print(
                f"{snr:4g} dB, {count:3} subcarriers: NMSE {error:6.2f} dB, {rate.mean():5.2f} "
                f"bit/s/Hz ({change.mean():+.2f} ± {change.std() / links**0.5:.2f})",
                flush=True,
            )
    return True


def bound(links, snr_db):
    """Each closed loop's NMSE over its own joint bound, with known L and exact feedback."""
    links, snr_db = links or 512, 20.0 if snr_db is None else snr_db
    system, scheme = replace(SYSTEM, feedback_bits=None), torchce.ClosedLoopEstimator
    for name, estimator in (
        ("paper", scheme(system)),
        ("full aperture", scheme.full_aperture(system)),
    ):
        for count in (3, 5):
            paths = torchce.sample_paths(system, links, count, generator=seeded(0))
            generator, errors, least = seeded(1), [], []
            for start in range(0, links, 64):
                part = paths[start : start + 64]
                with torch.no_grad():
                    found = estimator(part, snr_db, generator, num_paths=count)
                errors.append(torchce.nmse(found.channel, part, system))
                least.append(torchce.cramer_rao_bound(part, found.soundings, system, snr_db).nmse)
            errors, least = torch.cat(errors), torch.cat(least)
            print(
                f"{name}, L = {count}, {snr_db:g} dB, mean / median: NMSE "
                f"{decibels(errors.mean()):.1f} / {decibels(errors.median()):.1f} dB, bound "
                f"{decibels(least.mean()):.1f} / {decibels(least.median()):.1f} dB",
                flush=True,
            )
    return True


def main():
    parts = {part.__name__: part for part in (memory, speed, subset, bound)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=parts, help="default: memory, then speed")
    parser.add_argument("--links", type=int, help="channels; each part has its own default")
    parser.add_argument("--snr-db", type=float)
    options = parser.parse_args()
    if options.links is not None and options.links < 1:
        parser.error(f"--links must be at least 1, got {options.links}")
    chosen = [parts[options.part]] if options.part else [memory, speed]
    met = [part(options.links, options.snr_db) for part in chosen]
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
