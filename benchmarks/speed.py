"""Speed and memory of every scheme, as ratios within one run.

    python benchmarks/speed.py                     # everything, in about a quarter of an hour
    python benchmarks/speed.py ratios              # only the six targets, in three minutes
    python benchmarks/speed.py --momp SMOMP-core   # also against MOMP, from its checkout
    python benchmarks/speed.py --device cuda       # first checks every scheme against the CPU

It prints the tables of docs/performance.md, and exits with 1 if a target is missed.
"""

import os

# A pinned OpenBLAS kernel would slow the plain version, and flatter ours.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import argparse
import math
import operator
import sys
import time
from collections import Counter
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import plain
import torch
from speed_jobs import (
    BASELINES,
    JOINT,
    LINEAR,
    LOOPS,
    Job,
    alone,
    build,
    in_turns,
    now,
    repeat,
    timed,
    train,
    use_clock,
)
from speed_momp import Momp, separable
from threadpoolctl import threadpool_info, threadpool_limits

import torchce
from torchce.receivers.pairing import Pairing

SYSTEM = torchce.System()
BATCH, PLAIN_LINKS = 128, 8
RICH = {"paths": "C", "options": {"tx_beams": 4}}
# docs/performance.md gives the reason for each of these, under "Larger problems".
KNOWN_LIMITS = {
    "The paper's loop, time by subcarriers",
    "LeastSquares, time by subcarriers",
    "OMP, 16 subcarriers, memory by batches",
}
THREADS = sorted({1, torch.get_num_threads()})


class Run:
    """The command's options, and the targets that have been missed so far."""

    def __init__(self, options):
        self.device, self.momp, self.quick = options.device, options.momp, options.quick
        self.missed, self.limits = [], []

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
        lines = [f"KNOWN LIMIT {it}" for it in self.limits] + [f"MISSED {it}" for it in self.missed]
        print("", *(lines or ["Every target is met."]), sep="\n")
        return 1 if self.missed else 0

    def _judged(self, what, value, holds, words, target):
        if not holds(value, target):
            kind = self.limits if what in KNOWN_LIMITS else self.missed
            kind.append(f"{what}: {value:.3g}, and the target is {words} {target:.3g}")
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


def yardstick(run):
    """The plain NumPy version on a few fixed links, with the faster number of threads."""
    count = run.links(PLAIN_LINKS)
    links = torchce.sample_paths(SYSTEM, count, generator=seeded()).to(torch.complex128)
    fields = [each.numpy() for each in (links.gain, links.delay, links.ud, links.bs)]

    def plainly(threads):
        rng = np.random.default_rng(0)
        with threadpool_limits(threads, "blas"):
            for channel in zip(*fields, strict=True):
                plain.closed_loop(SYSTEM, *channel, 0.0, rng)

    choices = {threads: partial(plainly, threads) for threads in THREADS}
    took = in_turns(choices, run.rounds(2)) if len(choices) > 1 else dict.fromkeys(choices, 0)
    return choices[min(took, key=took.get)]


def beside_plain(run, jobs, most_rounds, seconds):
    """The best seconds a link of each job, and of the plain runs that came just before it.

    There are at least three rounds, and no more than fit into so many `seconds`.
    """
    start, plainly = time.perf_counter(), yardstick(run)
    batches = {name: job.start() for name, job in jobs.items()}
    best = dict.fromkeys(jobs, (math.inf, math.inf))
    for done in range(1, run.rounds(most_rounds) + 1):
        for name, job in jobs.items():
            theirs = timed(plainly) / run.links(PLAIN_LINKS)
            ours = timed(batches[name]) / job.batch
            best[name] = min(best[name][0], ours), min(best[name][1], theirs)
        if done >= 3 and (time.perf_counter() - start) * (done + 1) / done > seconds:
            break
    return best


def ratios(run):
    """The six targets: a link at 0 dB, against the plain NumPy version."""
    targets = {
        "The paper's loop": (run.job(LOOPS[0], BATCH), 65),
        "Full aperture": (run.job(LOOPS[1], BATCH), 33.5),
        "NOMP": (run.job("NOMP", BATCH), 28),
        "AdaptiveEstimator": (run.job("AdaptiveEstimator", BATCH), 14),
        "NOMP on CDL-A": (run.job("NOMP", 8, paths="A"), 1),
        "NOMP with four beams on CDL-C": (run.job("NOMP", 8, **RICH), 0.2),
    }
    best = beside_plain(run, {name: job for name, (job, _) in targets.items()}, 12, 180)
    heading("", "ms a link", "Plain NumPy's", "Times faster", "Target", "")
    for name, (ours, theirs) in best.items():
        target = targets[name][1]
        ratio = run.at_least(f"{name}, times plain", theirs / ours, target)
        row(name, 1e3 * ours, 1e3 * theirs, ratio, target, "met" if ratio >= target else "missed")


def others(run):
    """The baselines, and the closed loops with a known number of paths, in the same way."""
    jobs = {f"{scheme}, known paths": run.job(scheme, BATCH, known=True) for scheme in LOOPS}
    jobs |= {scheme: run.job(scheme, 8) for scheme in (*BASELINES, *LINEAR)}
    heading("", "ms a link", "Plain NumPy's", "Times faster")
    for name, (ours, theirs) in beside_plain(run, jobs, 5, 60).items():
        row(name, 1e3 * ours, 1e3 * theirs, theirs / ours)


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

    heading("", "ms a link", "Times NOMP's", "Median NMSE, dB")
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


class StageClock:
    """Charges every moment to one stage, so that the stages add up to the whole."""

    def __init__(self, device):
        self.device, self.seconds = device, Counter()
        self.stage, self.since, self.receiver = "The rest", now(), None

    def enter(self, stage):
        """Charges the time so far to the stage that ends now, and returns that stage."""
        if self.device != "cpu":
            torch.accelerator.synchronize()
        ended, moment = self.stage, now()
        self.seconds[ended] += moment - self.since
        self.stage, self.since = stage, moment
        return ended

    def watching(self, owner, method, stage=None):
        """A patch that charges a method to `stage`; by default to the end that last received."""
        original = getattr(owner, method)

        def watched(module, *args, **kwargs):
            outer = self.enter(stage or self.receiver)
            result = original(module, *args, **kwargs)
            if isinstance(module, torchce.Air):
                self.receiver = "BS's receiver" if module.soundings[-1].uplink else "UD's receiver"
            self.enter(outer)
            return result

        return mock.patch.object(owner, method, watched)


def stages(run):
    """Where the time goes on 3 paths, in per cent of the whole."""
    names = ("Air", "UD's receiver", "BS's receiver", "Pairing", "The rest")
    watched = [
        (torchce.Air, "sound", "Air"),
        (torchce.DownlinkESPRIT, "forward"),
        (torchce.UplinkESPRIT, "forward"),
        (torchce.FullApertureReceiver, "forward"),
        (torchce.JointReceiver, "search"),
        (Pairing, "forward", "Pairing"),
    ]
    heading("", *names)
    for scheme in (*LOOPS, *JOINT):
        batch = run.job(scheme, BATCH).start()
        batch()
        clock = StageClock(run.device)
        with ExitStack() as patches:
            for each in watched:
                patches.enter_context(clock.watching(*each))
            for _ in range(run.rounds(3)):
                batch()
        clock.enter(None)
        row(scheme, *(f"{100 * clock.seconds[it] / clock.seconds.total():.1f}" for it in names))


def rich(run):
    """CDL-C with four beams, in a batch of 16."""
    heading("", "Peak memory, GB", "Step, s", "Forward pass, s", "Ratio", "A step's memory, GB")
    for scheme in JOINT:
        job = run.job(scheme, 16, **RICH)
        _, (peak,) = alone(repeat, job, 1)
        step, forward, training_peak = alone(train, job, 0)
        run.at_most(f"{scheme}, GB on rich links", peak, 4)
        run.at_most(f"{scheme}, a step over a forward pass on rich links", step / forward, 3.5)
        row(scheme, peak, step, forward, step / forward, training_peak)


def training(run):
    """A step that learns every part, on a batch of 64."""
    jobs = {scheme: run.job(scheme, 64) for scheme in (*LOOPS, *JOINT)}
    jobs |= {f"{scheme}, known paths": run.job(scheme, 64, known=True) for scheme in LOOPS}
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
    jobs = {scheme: run.job(scheme, batch) for scheme, batch in batches.items()}
    jobs[f"{LOOPS[0]}, known paths"] = replace(jobs[LOOPS[0]], known=True)
    for scheme, job in jobs.items():
        few = run.rounds(2)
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
    heading("", "ms a link", "Peak memory, GB")
    for name, job in jobs.items():
        seconds, (peak,) = alone(repeat, job, 1)
        row(name, 1e3 * seconds / job.batch, run.at_most(f"{name}, GB at 32 x 32", peak, 4))


SECTIONS = {
    it.__name__: it
    for it in (agreement, ratios, others, momp, stages, training, rich, scaling, large)
}


def parse():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"from {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--momp", type=Path, help="the folder that holds the package MOMP")
    parser.add_argument("--quick", action="store_true", help="tiny batches, to see that it runs")
    parser.add_argument(
        "--cpu-time",
        action="store_true",
        help="measure CPU time, for a busy machine; use it with OMP_NUM_THREADS=1",
    )
    options = parser.parse_args()
    if options.cpu_time and options.device != "cpu":
        parser.error("--cpu-time does not measure the work of another device")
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
    use_clock(time.process_time if options.cpu_time else time.perf_counter)
    for name in names:
        print(f"\n{SECTIONS[name].__doc__}\n", flush=True)
        SECTIONS[name](run)
    if options.quick and run.missed:
        print("\nBatches this small say nothing of speed.")
    return run.verdict()


if __name__ == "__main__":
    sys.exit(main())
