"""Speed and memory of every scheme, as ratios within one run.

    python benchmarks/speed.py                     # everything, about five minutes
    python benchmarks/speed.py ratios stages       # some sections
    python benchmarks/speed.py --device cuda

It exits with 1 if a target is missed. Peak memory is that of a fresh process, PyTorch included,
or of the device's allocator.
"""

import os

# A pinned OpenBLAS kernel would slow the plain version, and flatter ours.
os.environ.pop("OPENBLAS_CORETYPE", None)
os.environ.pop("OPENBLAS_L2_SIZE", None)

import argparse
import itertools
import multiprocessing
import resource
import statistics
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import plain
import torch
from threadpoolctl import threadpool_info, threadpool_limits

import torchce
from torchce.estimators.design import LEARNABLE

BATCH = 128
LOOPS = ("paper", "full aperture")
LARGE = {"bs_array": (32, 32), "ud_array": (32, 32), "subcarriers": 1024}


def build(name, system, learn=()):
    if name in LOOPS:
        receiver = "esprit" if name == "paper" else "full_aperture"
        return torchce.ClosedLoopEstimator(system, torchce.Design(receiver=receiver, learn=learn))
    return torchce.SWOMP(system) if name == "SW-OMP" else torchce.OMP(system, subcarriers=16)


def job(name, device, batch=BATCH, paths=3, known=True, learn=(), backward=False, **settings):
    """A function that sounds, estimates and scores one fresh batch at 0 dB."""
    system, rng = torchce.System(**settings), torch.Generator(device).manual_seed(0)
    estimator = build(name, system, learn).to(device)
    optimiser = torch.optim.Adam(estimator.parameters(), 1e-6) if backward else None

    def run():
        channel = torchce.sample_paths(system, batch, paths, generator=rng)
        estimate = estimator(channel, 0.0, rng, paths if known else None)
        loss = torchce.nmse(estimate.channel, channel, system).log().mean()
        if optimiser:
            optimiser.zero_grad()
            loss.backward()
            optimiser.step()
        return loss.item()

    run.estimator = estimator
    return run


def seconds(functions, rounds):
    """The median time of each function, in turns so that they share the machine's moods."""
    times = {name: [] for name in functions}
    for _ in range(rounds + 1):
        for name, function in functions.items():
            start = time.perf_counter()
            function()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(each[1:]) for name, each in times.items()}


def _measure(rounds, *args, **kwargs):
    took = seconds({"job": job(*args, **kwargs)}, rounds)["job"]
    if torch.cuda.is_initialized():
        return took, torch.cuda.max_memory_allocated() / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return took, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def alone(*args, rounds=3, **kwargs):
    """Seconds a batch and peak gigabytes, in a process of its own."""
    # A spawned child would inherit this process's peak; the fork server's is small.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, rounds, *args, **kwargs).result()


def verdict(what, value, limit, least=False):
    met = value >= limit if least else value <= limit
    target = f"at {'least' if least else 'most'} {limit:g}"
    print(f"  {what}: {value:.3g} (target {target}: {'met' if met else 'MISSED'})", flush=True)
    return met


def ratios(device):
    """Time a channel against the plain NumPy version, with 3 paths at 0 dB."""
    system, rng = torchce.System(), np.random.default_rng(0)
    links = torchce.sample_paths(system, 64, generator=torch.Generator().manual_seed(0))
    links = links.to(torch.complex128)
    fields = (each.numpy() for each in (links.gain, links.delay, links.ud, links.bs))
    channels = itertools.cycle(zip(*fields, strict=True))

    def plainly(threads):
        with threadpool_limits(threads, "blas"):
            for _ in range(4):
                plain.closed_loop(system, *next(channels), 0.0, rng)

    def noise():
        shape = (BATCH, system.ud.slots, system.ud.streams, 3 * system.subcarriers)
        for _ in ("downlink", "uplink"):
            torch.randn(shape, dtype=torch.complex64, device=device)[0, 0, 0, 0].item()

    threads = {f"plain NumPy, {n} thread(s)": n for n in (1, torch.get_num_threads())}
    jobs = {name: (4, partial(plainly, n)) for name, n in threads.items()}
    jobs["drawing the noise"] = (BATCH, noise)
    for name, known in itertools.product(LOOPS, (True, False)):
        jobs[f"{name}, {'known L' if known else 'counting'}"] = (
            BATCH,
            job(name, device, known=known),
        )
    took = seconds({name: function for name, (_, function) in jobs.items()}, 11)
    baselines = {name: (8, job(name, device, 8, known=False)) for name in ("SW-OMP", "OMP")}
    took |= seconds({name: function for name, (_, function) in baselines.items()}, 3)
    each = {name: took[name] / size for name, (size, _) in (jobs | baselines).items()}
    yardstick = min(each[name] for name in threads)
    for name, value in each.items():
        print(f"  {name:28} {1e3 * value:7.2f} ms {yardstick / value:7.1f} x")
    yield verdict("the paper's loop, times faster", yardstick / each["paper, known L"], 50, True)
    full = each["full aperture, counting"]
    yield verdict("the full aperture, times faster", yardstick / full, 10, True)


def stages(device):
    """Milliseconds a channel by stage."""
    clock = Counter()

    def timed(stage, function):
        def run(*args, **kwargs):
            start = time.perf_counter()
            result = function(*args, **kwargs)
            if device != "cpu":
                torch.accelerator.synchronize()
            clock[stage] += time.perf_counter() - start
            return result

        return run

    for name, known in itertools.product(LOOPS, (True, False)):
        run = job(name, device, known=known)
        for stage in ("ud_receiver", "bs_receiver", "pairing"):
            part = getattr(run.estimator, stage)
            part.forward = timed(stage, part.forward)
        with mock.patch.object(torchce.Air, "sound", timed("air", torchce.Air.sound)):
            run()
            clock.clear()
            for _ in range(5):
                timed("all", run)()
        clock["the rest"] = 2 * clock["all"] - clock.total()
        parts = ", ".join(f"{stage} {1e3 * t / 5 / BATCH:.2f}" for stage, t in clock.items())
        print(f"  {name}, {'known L' if known else 'counting'}: {parts}", flush=True)
    return []


def training(device):
    """A step that learns every part, against the forward pass of a batch of 64."""
    for name, known in itertools.product(LOOPS, (True, False)):
        options = {"batch": 64, "known": known, "learn": LEARNABLE}
        learning = job(name, device, **options)
        took = seconds(
            {
                "step": job(name, device, backward=True, **options),
                "forward": learning,
                "evaluation": torch.no_grad()(learning),
            },
            5,
        )
        label = f"{name}, {'known L' if known else 'counting'}"
        print(f"  {label}: " + ", ".join(f"{what} {t:.2f} s" for what, t in took.items()))
        yield verdict(f"{label}, step over forward", took["step"] / took["forward"], 4)
        yield verdict(f"{label}, GB", alone(name, device, backward=True, **options)[1], 2)


def scaling(device):
    """Time a channel and peak memory as one size changes, from a batch of 64 with known L."""
    cases = {
        "as it is": {},
        "batch 8": {"batch": 8},
        "batch 512": {"batch": 512},
        "32 x 32 arrays": {"bs_array": (32, 32), "ud_array": (32, 32)},
        "1,280 subcarriers": {"subcarriers": 1280},
        "8 paths": {"paths": 8},
        "32 x 32, 1,024, 8 paths, batch 16": {**LARGE, "paths": 8, "batch": 16},
    }
    for name in LOOPS:
        found = {}
        for label, change in cases.items():
            options = {"batch": 64, **change}
            took, peak = alone(name, device, **options)
            found[label] = (took / options["batch"], peak)
            print(
                f"  {name:14} {label:34} {1e3 * found[label][0]:7.2f} ms {peak:5.2f} GB", flush=True
            )
        growth = found["1,280 subcarriers"][0] / found["as it is"][0]
        yield verdict(f"{name}, time for ten times the subcarriers", growth, 15)
        yield verdict(f"{name}, GB of the largest system", peak, 4)


def memory(device):
    """Peak memory over about 1,000 and 10,000 channels, and that of the baselines."""
    few, many = (alone("paper", device, 125, known=False, rounds=n - 1)[1] for n in (8, 80))
    yield verdict("GB for 10,000 channels", many, 2)
    yield verdict("over that for 1,000", many / few, 1.2)
    for name in ("SW-OMP", "OMP"):
        yield verdict(f"{name}, GB", alone(name, device, 32, known=False, rounds=1)[1], 4)


SECTIONS = {section.__name__: section for section in (ratios, stages, training, scaling, memory)}


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"from {', '.join(SECTIONS)}; all by default")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.sections) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()!r}")
    kernels = {pool.get("architecture") for pool in threadpool_info()} - {None}
    print(f"torch {torch.__version__}, {torch.get_num_threads()} threads; OpenBLAS for {kernels}")
    met = []
    for name in arguments.sections or SECTIONS:
        print(SECTIONS[name].__doc__, flush=True)
        met += SECTIONS[name](arguments.device)
    return 0 if all(met) else 1


if __name__ == "__main__":
    sys.exit(main())
