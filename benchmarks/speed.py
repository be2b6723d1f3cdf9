"""Speed and memory of every scheme, as ratios within one run.

    python benchmarks/speed.py                     # everything, about six minutes
    python benchmarks/speed.py ratios stages       # some sections
    python benchmarks/speed.py --momp SMOMP-core   # also against MOMP, from its checkout
    python benchmarks/speed.py --device cuda       # first checks every scheme against the CPU

It prints the tables of docs/performance.md, and exits with 1 if a target is missed.
"""

import os

# A pinned OpenBLAS kernel would slow the plain version, and flatter ours.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import argparse
import itertools
import operator
import sys
import time
from collections import Counter
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import plain
import torch
from speed_jobs import BASELINES, JOINT, LINEAR, LOOPS, Job, alone, build, in_turns, repeat, train
from speed_momp import Momp, separable
from threadpoolctl import threadpool_info, threadpool_limits

import torchce

SYSTEM = torchce.System()
BATCH = 128
TIMES_PLAIN = dict(zip((*LOOPS, *JOINT), (85, 45, 15, 10), strict=True))
THREADS = sorted({1, torch.get_num_threads()})


class Run:
    """The command's options, and the targets that have been missed so far."""

    def __init__(self, options):
        self.device, self.momp, self.quick = options.device, options.momp, options.quick
        self.missed = []

    def links(self, usual):
        return max(usual // 16, 1) if self.quick else usual

    def rounds(self, usual):
        return 1 if self.quick else usual

    def job(self, scheme, batch, **options):
        return Job(scheme, self.device, self.links(batch), **options)

    def at_least(self, what, value, target):
        return self._judged(what, value, operator.ge, "at least", target)

    def at_most(self, what, value, target):
        return self._judged(what, value, operator.le, "at most", target)

    def verdict(self):
        """Prints what was missed, and returns the exit status."""
        print("", *([f"MISSED {it}" for it in self.missed] or ["Every target is met."]), sep="\n")
        return 1 if self.missed else 0

    def _judged(self, what, value, holds, words, target):
        if not holds(value, target):
            self.missed.append(f"{what}: {value:.3g}, and the target is {words} {target:.3g}")
        return value


def row(*cells):
    texts = (f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells)
    print(f"| {' | '.join(texts)} |", flush=True)


def heading(*cells):
    row(*cells)
    row(*["---"] * len(cells))


def seeded(seed=0):
    return torch.Generator().manual_seed(seed)


def agreement(run):
    """Relative differences from the CPU, on the same noise in double precision."""
    paths = torchce.sample_paths(SYSTEM, run.links(4), generator=seeded(), dtype=torch.complex128)

    def outcome(scheme, device):
        estimator, channel = build(scheme, SYSTEM, learn=True).to(device), paths.to(device)
        error = torchce.nmse(estimator(channel, 0.0, seeded(1)).channel, channel, SYSTEM)
        if not error.requires_grad:
            return [error.cpu()]
        error.log().mean().backward()
        gradients = [it.grad.flatten() for it in estimator.parameters() if it.grad is not None]
        return [error.detach().cpu(), torch.cat(gradients).cpu()]

    heading("", "NMSE", "Gradient")
    for scheme in (*LOOPS, *JOINT, *BASELINES, *LINEAR):
        pairs = zip(outcome(scheme, run.device), outcome(scheme, "cpu"), strict=True)
        gaps = [float((ours - cpus).norm() / cpus.norm()) for ours, cpus in pairs]
        cells = [run.at_most(f"{scheme}, off the CPU's", gap, 1e-3) for gap in gaps]
        row(scheme, *cells, *[""] * (2 - len(cells)))


def plain_link():
    """A function that runs the plain NumPy version on so many threads and links."""
    rng = np.random.default_rng(0)
    links = torchce.sample_paths(SYSTEM, 64, generator=seeded()).to(torch.complex128)
    fields = (each.numpy() for each in (links.gain, links.delay, links.ud, links.bs))
    channels = itertools.cycle(zip(*fields, strict=True))

    def plainly(threads, count):
        with threadpool_limits(threads, "blas"):
            for _ in range(count):
                plain.closed_loop(SYSTEM, *next(channels), 0.0, rng)

    return plainly


def ratios(run):
    """A channel with 3 paths at 0 dB, against the plain NumPy version."""
    plainly = partial(plain_link(), count=run.links(4))

    def noise():
        shape = (run.links(BATCH), SYSTEM.ud.slots, SYSTEM.ud.streams, 3 * SYSTEM.subcarriers)
        for _ in ("downlink", "uplink"):
            torch.randn(shape, dtype=torch.complex64, device=run.device)[0, 0, 0, 0].item()

    fast = {scheme: run.job(scheme, BATCH) for scheme in TIMES_PLAIN}
    fast |= {f"{scheme}, known count": run.job(scheme, BATCH, known=True) for scheme in LOOPS}
    slow = {"NOMP on CDL-A": run.job("NOMP", 8, paths="A")}
    slow |= {scheme: run.job(scheme, 8) for scheme in (*BASELINES, *LINEAR)}
    functions = {threads: partial(plainly, threads) for threads in THREADS} | {"noise": noise}
    took = in_turns(functions | {name: job.start() for name, job in fast.items()}, run.rounds(7))
    took |= in_turns({name: job.start() for name, job in slow.items()}, run.rounds(2))

    yardstick = min(took[threads] for threads in THREADS) / run.links(4)
    each = {"Plain NumPy": yardstick}
    each |= {name: took[name] / job.batch for name, job in (fast | slow).items()}
    each["Only the noise of the paper's loop"] = took["noise"] / run.links(BATCH)
    targets = TIMES_PLAIN | {"NOMP on CDL-A": 0.5}
    heading("", "ms a channel", "Times faster than plain", "Target")
    for name, seconds in each.items():
        run.at_least(f"{name}, times plain", yardstick / seconds, targets.get(name, 0))
        row(name, 1e3 * seconds, yardstick / seconds, targets.get(name, ""))


def momp(run):
    """NOMP against MOMP, on 12 channels with 3 paths at 0 dB."""
    channel = torchce.sample_paths(SYSTEM, run.links(12), generator=seeded())
    ours = torchce.NOMP(SYSTEM)(channel, 0.0, seeded(1))
    air = torchce.Air(channel, SYSTEM, 0.0, seeded(1))
    air.sound(separable(ours.soundings[0]))
    job, peer = run.job("NOMP", BATCH), Momp(run.momp, SYSTEM)
    our_seconds = in_turns({"NOMP": job.start()}, run.rounds(3))["NOMP"] / job.batch

    def median_db(estimate):
        return 10 * float(torchce.nmse(estimate, channel, SYSTEM).log10().quantile(0.5))

    def search(heard, threads, links=None):
        with threadpool_limits(threads, "blas"):
            return peer.estimate(heard.soundings[0], heard.samples[0][:links], 3)

    heading("", "ms a channel", "Times NOMP's", "Median NMSE, dB")
    row("NOMP", 1e3 * our_seconds, 1, median_db(ours.channel))
    for name, heard in {
        "MOMP on NOMP's samples": ours,
        "MOMP on a separable sounding": air,
    }.items():
        found, seconds = search(heard, min(THREADS, key=lambda n: search(heard, n, 1)[1]))
        row(name, 1e3 * seconds, seconds / our_seconds, median_db(found))
        run.at_most(f"NOMP's NMSE beside {name}", median_db(ours.channel), median_db(found))
        if heard is ours:
            run.at_least("NOMP, times MOMP", seconds / our_seconds, 100)


def stages(run):
    """The closed loops by stage."""
    clock, parts = Counter(), ("ud_receiver", "bs_receiver", "pairing")

    def clocked(stage, function):
        def call(*args, **kwargs):
            start = time.perf_counter()
            result = function(*args, **kwargs)
            if run.device != "cpu":
                torch.accelerator.synchronize()
            clock[stage] += time.perf_counter() - start
            return result

        return call

    heading("ms a channel", "The air", "UD's receiver", "BS's receiver", "Pairing", "The rest")
    for scheme in LOOPS:
        job, rounds = run.job(scheme, BATCH), run.rounds(5)
        batch = job.start()
        for stage in parts:
            part = getattr(batch.estimator, stage)
            part.forward = clocked(stage, part.forward)
        with mock.patch.object(torchce.Air, "sound", clocked("air", torchce.Air.sound)):
            batch()
            clock.clear()
            for _ in range(rounds):
                clocked("all", batch)()
        known = [clock[stage] for stage in ("air", *parts)]
        row(scheme, *(1e3 * t / rounds / job.batch for t in (*known, clock["all"] - sum(known))))


def training(run):
    """A step that learns every part, on a batch of 64."""
    jobs = {scheme: run.job(scheme, 64) for scheme in (*LOOPS, *JOINT)}
    jobs |= {f"{scheme}, known count": run.job(scheme, 64, known=True) for scheme in LOOPS}
    heading("", "Step, s", "Forward pass, s", "Ratio", "Peak memory, GB")
    for name, job in jobs.items():
        step, forward, peak = alone(train, job, run.rounds(3))
        ratio = run.at_most(f"{name}, a step over a forward pass", step / forward, 3.5)
        row(name, step, forward, ratio, run.at_most(f"{name}, GB of a step", peak, 3))


def scaling(run):
    """Growth with ten times the subcarriers, the links of a batch, or the batches."""
    batches = dict.fromkeys(LOOPS, 64) | dict.fromkeys(JOINT, 16) | dict.fromkeys(BASELINES, 7)
    batches |= dict.fromkeys(LINEAR, 2)
    heading("", "Batch", "GB", "Time, subcarriers", "Time, links", "Memory, batches")
    for scheme, batch in batches.items():
        job, few = run.job(scheme, batch), run.rounds(2)
        seconds, peaks = alone(repeat, job, 10 * few)
        band = {"subcarriers": 10 * SYSTEM.subcarriers}
        if scheme == "LMMSE":
            # It holds a matrix for each tap, and refuses ten times as many.
            band["cyclic_prefix"] = round(SYSTEM.max_delay * SYSTEM.bandwidth)
        larger = {
            "subcarriers": replace(job, settings=band),
            "links": replace(job, batch=10 * job.batch),
        }
        growth = [
            run.at_most(f"{scheme}, time by {what}", alone(repeat, it, 1)[0] / seconds, 13)
            for what, it in larger.items()
        ]
        creep = run.at_most(f"{scheme}, memory by batches", peaks[-1] / peaks[few - 1], 1.2)
        row(scheme, job.batch, peaks[-1], *growth, creep)


def large(run):
    """32 x 32 arrays at both ends, in a batch of 16."""
    arrays = {"bs_array": (32, 32), "ud_array": (32, 32)}
    jobs = {scheme: run.job(scheme, 16, settings=arrays) for scheme in (*LOOPS, *JOINT)}
    for scheme in LOOPS:
        wide = run.job(scheme, 16, paths=8, known=True, settings=arrays | {"subcarriers": 1024})
        jobs[f"{scheme}, 1,024 subcarriers, 8 known paths"] = wide
    heading("", "ms a channel", "Peak memory, GB")
    for name, job in jobs.items():
        seconds, (peak,) = alone(repeat, job, 1)
        row(name, 1e3 * seconds / job.batch, run.at_most(f"{name}, GB at 32 x 32", peak, 4))


SECTIONS = {it.__name__: it for it in (agreement, ratios, momp, stages, training, scaling, large)}


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"from {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--momp", type=Path, help="the folder that holds the package MOMP")
    parser.add_argument("--quick", action="store_true", help="tiny batches, to see that it runs")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    if options.momp is None and "momp" in options.sections:
        parser.error("the section momp needs --momp FOLDER")
    if options.momp is not None:
        holders = sorted(it.parents[1] for it in options.momp.glob("**/MOMP/proj.py"))
        if not holders:
            parser.error(f"{options.momp} holds no package MOMP; clone WiSeCom-Lab/SMOMP-core")
        options.momp = holders[0]
    try:
        torch.zeros(1, device=options.device).item()
    except (AssertionError, RuntimeError) as error:
        parser.error(f"--device {options.device} does not work here: {error}")
    return options


def main():
    options = parse()
    names = options.sections or [it for it in SECTIONS if it != "agreement"]
    names = [it for it in names if it != "momp" or options.momp]
    if options.device != "cpu":
        names = ["agreement", *(it for it in names if it != "agreement")]
    kernels = {pool.get("architecture") for pool in threadpool_info()} - {None}
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads; OpenBLAS for {kernels}")
    run = Run(options)
    for name in names:
        print(f"\n{SECTIONS[name].__doc__}\n", flush=True)
        SECTIONS[name](run)
    if options.quick and run.missed:
        print("\nBatches this small say nothing of speed.")
    return run.verdict()


if __name__ == "__main__":
    sys.exit(main())
