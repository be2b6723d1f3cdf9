"""Shares a sweep's batches among processes.

Each process computes with `threads` threads however many processes there are, because the number
of threads sets the order of sums, and so the last digits.
"""

import multiprocessing
import os
import signal
import threading
import warnings
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace

import numpy as np
import torch

from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.plan import Point
from torchce.study.evaluation.simulation import Fits, Simulation
from torchce.study.scoring.scores import Scores

_MOST_WORKERS = 8
# Starting a process takes about as long as this many batches.
_BATCHES_PER_WORKER = 8
_simulation: Simulation


def count_workers(simulation: Simulation, batches: int) -> int:
    """`workers`, or by default one for each core, as long as each gets enough batches."""
    config = simulation.config
    if multiprocessing.parent_process() is not None:
        return 1  # A launcher's worker, which already has its share of the machine.
    if config.workers is not None:
        return min(config.workers, batches)
    is_timed = "cost" in simulation.metrics
    if simulation.device.type != "cpu" or simulation.has_dense_channels or is_timed:
        return 1
    cores = torch.get_num_threads() // config.threads
    return max(min(cores, batches // _BATCHES_PER_WORKER, _MOST_WORKERS), 1)


def run_batches(
    simulation: Simulation, batches: Iterable[tuple[Point, int]], workers: int
) -> Generator[Scores, None, None]:
    """The scores of each batch, in order."""
    threads = torch.get_num_threads()
    torch.set_num_threads(simulation.config.threads)
    try:
        if workers > 1:
            yield from _pooled(simulation, batches, workers)
        else:
            yield from (simulation.run(*batch) for batch in batches)
    finally:
        torch.set_num_threads(threads)


def _pooled(
    simulation: Simulation, batches: Iterable[tuple[Point, int]], workers: int
) -> Generator[Scores, None, None]:
    context = multiprocessing.get_context("spawn")
    ranks = context.SimpleQueue()
    for rank in range(workers):
        ranks.put(rank)
    pool = ProcessPoolExecutor(
        workers, context, _start, (simulation.config, simulation.fits, ranks)
    )
    waiting: deque[Future] = deque()

    def oldest() -> Scores:
        scores, messages = waiting.popleft().result()
        for message in messages:
            warnings.warn(message, stacklevel=1)
        return {name: torch.from_numpy(it) for name, it in scores.items()}

    try:
        for batch in batches:
            waiting.append(pool.submit(_run, *batch))
            if len(waiting) > 16 * workers:
                yield oldest()
        while waiting:
            yield oldest()
    except BrokenProcessPool:
        raise ChildProcessError(
            "a worker ended abruptly, as when memory runs out; the finished points are saved, "
            "so carry on with the same out= and fewer workers="
        ) from None
    finally:
        pool.shutdown(cancel_futures=True)


def _start(config: EvaluateConfig, fits: Fits, ranks: "multiprocessing.SimpleQueue[int]") -> None:
    global _simulation
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    torch.set_num_threads(config.threads)
    if config.device in ("auto", "cuda") and torch.cuda.is_available():
        config = replace(config, device=f"cuda:{ranks.get() % torch.cuda.device_count()}")
    with warnings.catch_warnings(action="ignore"):  # The command's own process has given these.
        _simulation = Simulation(config, fits)


def _end_with_parent() -> None:
    """A pool's workers would wait for ever if their parent were killed."""
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _run(point: Point, start: int) -> tuple[dict[str, np.ndarray], list[str]]:
    """A batch's scores and warnings. The command gives each warning once for all its workers."""
    with warnings.catch_warnings(record=True) as caught:
        scores = _simulation.run(point, start)
    # A tensor would cross as shared memory, and hold a file descriptor for as long as it lives.
    return {name: it.numpy() for name, it in scores.items()}, [str(it.message) for it in caught]
