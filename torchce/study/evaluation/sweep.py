"""Runs the points of a sweep that its folder does not hold yet, and saves each as it ends."""

import sys
from collections.abc import Iterator
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path

import torch
from tqdm import tqdm

from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.plan import Point, point_of
from torchce.study.evaluation.published import published_points
from torchce.study.evaluation.record import (
    check_same_command,
    describe,
    finished_rows,
    holds_record,
    set_aside_other_links,
    write_record,
)
from torchce.study.evaluation.report import report
from torchce.study.evaluation.simulation import Simulation
from torchce.study.evaluation.workers import count_workers, run_batches
from torchce.study.runs.folders import EVALUATION, claim, final, how_to_carry_on
from torchce.study.runs.stored import say_kept
from torchce.study.scoring.catalogue import built_in_schemes
from torchce.study.scoring.results import RESULTS, Row, write_results
from torchce.study.scoring.scores import Scores


def run_sweep(config: EvaluateConfig) -> list[Row]:
    """Evaluates every point, and writes the table, the plots and the curves."""
    simulation, published = Simulation(config), published_points(config.published)
    record = describe(simulation)
    with claim(config.out, EVALUATION, config.overwrite, partial(holds_record, record)) as folder:
        rows = finished_rows(record, folder)
        done = {point_of(row) for row in rows}
        points = [point for point in simulation.points if point not in done]
        if not points:
            check_same_command(config.origin, folder)
        simulation.dry_run(points)
        say_kept(asdict(config), config.origin)
        set_aside_other_links(record, folder, final(folder))
        _introduce(simulation, final(folder), len(points))
        for row in _run_points(simulation, points):
            if not rows or (config.origin.kept and len(rows) == len(done)):
                write_record(record, folder, config.origin)
            rows.append(row)
            write_results(folder / RESULTS, rows)
        report(
            rows, folder, simulation.metrics, config.x_axis, config.intervals, published, [config]
        )
    return rows


def _introduce(simulation: Simulation, folder: Path, left: int) -> None:
    files = [case for case, it in simulation.channels.items() if it.report is not None]
    if (run := simulation.config.run) is not None:
        print(f"The schemes, channels and SNRs are those of {run}, except where others are given")
    if files:
        print(*dict.fromkeys(str(simulation.channels[case]) for case in files), sep="\n")
        split = " and ".join(dict.fromkeys(map(simulation.split, files)))
        print(f"  evaluating channel.split={split}, each link with its own paths")
        for name in dict.fromkeys(simulation.fitted):
            print(f"  {name} is fitted to the training links, so no scheme is scored on those")
        if split != "test" and any(each.checkpoint for each in simulation.schemes.values()):
            print("  if a checkpoint was trained on this file, use channel.split=test")
    for name, scheme in simulation.schemes.items():
        if run is None and scheme.label is None and name in built_in_schemes():
            print(f"The scheme {name} is your own, and takes nothing from the built-in one")
    for name in sorted(
        simulation.config.schemes.keys() - simulation.schemes.keys() - built_in_schemes().keys()
    ):
        print(f"The scheme {name} is defined but not run; add={name} runs it")
    total = len(simulation.points)
    if left:
        points = "1 point" if total == 1 else f"{total} points"
        work = f"{left} of {points}" if left < total else points
        advice = how_to_carry_on(folder, simulation.config.overwrite)
        print(f"Running {work} on {simulation.device}. If interrupted, {advice}")
    else:
        print(f"{folder} already holds every point; overwrite=true computes them again")
    sys.stdout.flush()


def _run_points(simulation: Simulation, points: list[Point]) -> Iterator[Row]:
    if not points:
        return
    batches = ((point, start) for point in points for start in simulation.batches(point))
    workers = count_workers(simulation, sum(len(simulation.batches(point)) for point in points))
    # A log file gets a line for each point in place of the bar.
    bar = tqdm(total=sum(map(simulation.trials, points)), unit=" trials", disable=None, leave=False)
    with bar, closing(run_batches(simulation, batches, workers)) as results:
        for number, point in enumerate(points, 1):
            name = _name(point, simulation.points)
            bar.set_description(name)
            scores: Scores = {}
            for start in simulation.batches(point):
                for key, values in (batch := next(results)).items():
                    # One tensor for each score, since many small ones would fragment the heap.
                    if key not in scores:
                        scores[key] = values.new_full((simulation.trials(point),), torch.nan)
                    scores[key][start : start + len(values)] = values
                bar.update(len(next(iter(batch.values()))))
            yield simulation.row(point, scores)
            if bar.disable:
                print(f"[{number}/{len(points)}] {name}", file=sys.stderr, flush=True)


def _name(point: Point, points: list[Point]) -> str:
    varies = any(each.num_paths != point.num_paths for each in points)
    words = [point.estimator, point.case, f"L = {point.num_paths}" if varies else ""]
    return f"{', '.join(filter(None, words))} at {point.snr_db:g} dB"
