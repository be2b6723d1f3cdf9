"""NOMP and the adaptive loop at the paper's size: false alarms, exactness, the bound, gradients.

    python benchmarks/joint.py [--trials 1000]

It exits with 1 if a target is missed.
"""

import argparse
import math
import sys

import torch

import torchce

SYSTEM, BATCH = torchce.System(), 50


def batches(trials, num_paths, dtype=torch.complex64):
    rng = torch.Generator().manual_seed(0)
    for _ in range(math.ceil(trials / BATCH)):
        yield torchce.sample_paths(SYSTEM, BATCH, num_paths, generator=rng, dtype=dtype), rng


def decibels(value):
    return 10 * value.log10().item()


@torch.no_grad()
def false_alarms(kind, trials):
    counts = [kind(SYSTEM)(paths, 0.0, rng).num_paths for paths, rng in batches(trials, 0)]
    share = (torch.cat(counts) > 0).float().mean().item()
    return f"noise alone gives a path on {share:.1%} of links", share <= 0.05


@torch.no_grad()
def no_noise(kind, trials):
    errors = [
        torchce.nmse(kind(SYSTEM)(paths, math.inf, rng).channel, paths, SYSTEM)
        for paths, rng in batches(trials / 10, 3, torch.complex128)
    ]
    worst = decibels(torch.cat(errors).max())
    return (
        f"with no noise, the worst of {BATCH * len(errors)} links has {worst:.0f} dB",
        worst < -80,
    )


@torch.no_grad()
def bound(kind, trials):
    errors, bounds = [], []
    for paths, rng in batches(trials / 4, 3):
        estimate = kind(SYSTEM)(paths, 0.0, rng)
        errors.append(torchce.nmse(estimate.channel, paths, SYSTEM))
        bounds.append(torchce.cramer_rao_bound(paths, estimate.soundings, SYSTEM, 0.0).nmse)
    errors, bounds = torch.cat(errors), torch.cat(bounds)
    median, mean = (decibels(of(errors) / of(bounds)) for of in (torch.median, torch.mean))
    return f"at 0 dB, {median:+.1f} / {mean:+.1f} dB from the bound (median / mean)", median < 2


def gradients(kind, trials):
    """A quarter of the links are empty, and every second one has two paths that coincide."""
    scheme, finite = kind(SYSTEM, learnable=True), True
    for snr_db in (-15.0, 30.0):
        for paths, rng in batches(trials, (0, 3)):
            fields = [paths.gain, paths.delay, paths.ud, paths.bs]
            for field in fields[1:]:
                field[::2, 1] = field[::2, 0]
            channel = torchce.Paths(*(each.requires_grad_() for each in fields), paths.mask)
            error = torchce.nmse(scheme(channel, snr_db, rng).channel, channel, SYSTEM)
            found = torch.autograd.grad((error + 1e-9).log().sum(), [*fields, *scheme.parameters()])
            finite &= all(each.isfinite().all() for each in (error, *found))
    return f"outputs and gradients at -15 and 30 dB are {'' if finite else 'NOT '}finite", finite


def finite_differences(kind, trials):
    """Each link's derivative along a random change of all parameters, with unquantised phases."""
    system, texts, met = torchce.System(phase_bits=None), [], True
    scheme = kind(system, learnable=True).double()
    ((paths, rng),) = batches(1, 3, torch.complex128)
    paths, weights = paths[:16], list(scheme.parameters())
    steps = [1e-6 * torch.randn(it.shape, generator=rng, dtype=it.dtype) for it in weights]

    def loss(snr_db, shift):
        moved = zip(scheme.named_parameters(), steps, strict=True)
        moved = {name: weight + shift * step for (name, weight), step in moved}
        call = paths, snr_db, torch.Generator().manual_seed(1)
        estimate = torch.func.functional_call(scheme, moved, call)
        return torchce.nmse(estimate.channel, paths, system).log()

    for snr_db in (-20.0, -10.0, 0.0):
        shift = torch.zeros((), dtype=torch.float64, requires_grad=True)
        found = [torch.autograd.grad(it, shift, retain_graph=True)[0] for it in loss(snr_db, shift)]
        with torch.no_grad():
            expected = (loss(snr_db, 1) - loss(snr_db, -1)) / 2
        error = (torch.stack(found) / expected - 1).abs()
        texts.append(f"{error.nanmedian():.1%} / {error.nanquantile(0.9):.1%} at {snr_db:g} dB")
        met &= bool(error.nanmedian() < 0.25)
    return f"the gradient is off by (median / 90th percentile) {', '.join(texts)}", met


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--trials", type=int, default=1000)
    trials, missed = parser.parse_args().trials, False
    for check in (false_alarms, no_noise, bound, gradients, finite_differences):
        for kind in (torchce.NOMP, torchce.AdaptiveEstimator):
            text, met = check(kind, trials)
            print(f"{kind.__name__}: {text}{'' if met else ' (MISSED)'}", flush=True)
            missed |= not met
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
