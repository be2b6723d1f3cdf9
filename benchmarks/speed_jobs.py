"""The work that `speed.py` times, and how it measures time and memory."""

import multiprocessing
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from functools import partial

import torch

import torchce
from torchce.estimators.design import LEARNABLE

LOOPS = ("The paper's loop", "Full aperture")
JOINT = ("NOMP", "AdaptiveEstimator")
BASELINES = ("SWOMP", "OMP, 16 subcarriers")
LINEAR = ("LeastSquares", "LMMSE")


_clock = time.perf_counter


def use_clock(clock):
    """Measures with `clock` from now on, here and in the processes of `alone`."""
    global _clock
    _clock = clock


def now():
    return _clock()


def build(scheme, system, learn=False, **options):
    """A scheme at its defaults. With `learn`, all of it that can learn does."""
    if scheme in LOOPS:
        receiver = "esprit" if scheme == LOOPS[0] else "full_aperture"
        design = torchce.Design(receiver=receiver, learn=LEARNABLE if learn else ())
        return torchce.ClosedLoopEstimator(system, design)
    if scheme in JOINT:
        return getattr(torchce, scheme)(system, learnable=learn, **options)
    if scheme == "LMMSE":
        examples = torchce.sample_paths(system, 256, generator=torch.Generator().manual_seed(2))
        return torchce.LMMSE(system, examples)
    if scheme == BASELINES[1]:
        return torchce.OMP(system, subcarriers=16)
    return getattr(torchce, scheme)(system)


@dataclass(frozen=True)
class Job:
    """Drawing, sounding, estimating and scoring one batch at 0 dB.

    Attributes:
        paths: Their number, or the letter of a CDL model.
        known: Whether the scheme knows that number.
        learn: Whether the pass records its graph.
        step: Whether a backward pass and an optimiser's step follow.
        settings: Of the `System`, where it is not the paper's.
        options: Arguments of a joint scheme, such as `tx_beams`.
    """

    scheme: str
    device: str
    batch: int
    paths: int | str = 3
    known: bool = False
    learn: bool = False
    step: bool = False
    settings: dict = field(default_factory=dict)
    options: dict = field(default_factory=dict)

    def start(self):
        """A function that runs the job and waits for the device. One seed gives one batch."""
        system, rng = torchce.System(**self.settings), torch.Generator(self.device)
        estimator = build(self.scheme, system, self.learn, **self.options).to(self.device)
        optimiser = torch.optim.Adam(estimator.parameters(), 1e-6) if self.step else None
        sample = torchce.sample_cdl if isinstance(self.paths, str) else torchce.sample_paths

        def run(batch=self.batch, seed=0):
            rng.manual_seed(seed)
            channel = sample(system, batch, self.paths, generator=rng, speed=system.max_speed)
            estimate = estimator(channel, 0.0, rng, self.paths if self.known else None)
            loss = torchce.nmse(estimate.channel, channel, system).log().mean()
            if optimiser:
                optimiser.zero_grad()
                loss.backward()
                optimiser.step()
            return loss.item()

        run.estimator = estimator
        return run


def timed(function):
    start = now()
    function()
    return now() - start


def in_turns(functions, repeats):
    """The least seconds of each function over a first round and so many more of the same work.

    Other work on the machine only ever adds time. Taking turns gives each function the same chance
    of a quiet spell.
    """
    times = [{name: timed(each) for name, each in functions.items()} for _ in range(repeats + 1)]
    return {name: min(turn[name] for turn in times) for name in functions}


def peak_gb():
    """The most memory so far: of the device's allocator, or else of the process with PyTorch."""
    if torch.cuda.is_initialized():
        return torch.cuda.max_memory_allocated() / 1e9
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e9


def repeat(job, batches):
    """The median seconds of so many different batches, and the peak memory after each."""
    run = job.start()
    run(batch=1)
    measured = [(timed(partial(run, seed=seed)), peak_gb()) for seed in range(batches)]
    times, peaks = zip(*measured, strict=True)
    return statistics.median(times), peaks


def train(job, repeats):
    """The seconds of a training step and of its forward pass, and the peak memory."""
    passes = {step: replace(job, learn=True, step=step).start() for step in (True, False)}
    passes[True](batch=1)
    took = in_turns(passes, repeats)
    return took[True], took[False], peak_gb()


def alone(function, *args):
    """`function(*args)` in a process of its own, so that the peak memory is its own too."""
    # A spawned child would inherit this process's peak; the fork server's is small.
    context = multiprocessing.get_context("forkserver")
    with ProcessPoolExecutor(1, context, use_clock, (_clock,)) as pool:
        return pool.submit(function, *args).result()
