"""`study=tracking`: every scheme on successive frames of the same links."""

import inspect
from collections.abc import Iterator
from dataclasses import asdict

import torch
from tqdm import tqdm

from torchce.channel.models.trajectories import sample_trajectories
from torchce.checks import check_integer, check_positive
from torchce.study.command import choose_dtype
from torchce.study.evaluation.axes import TIME
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.plan import Point
from torchce.study.evaluation.published import published_points
from torchce.study.evaluation.record import describe, new_folder, write_record
from torchce.study.evaluation.report import report
from torchce.study.evaluation.simulation import Simulation
from torchce.study.scoring.results import RESULTS, Row, write_results
from torchce.study.scoring.scores import Scores
from torchce.study.settings.channels import Batch
from torchce.study.settings.seeds import generator_for, seed_for, seed_global


def run_tracking(config: EvaluateConfig) -> list[Row]:
    """A row for each point and frame.

    A scheme whose call takes `previous` gets its last estimate, and any other starts afresh.
    """
    simulation, published = Simulation(config), published_points(config.published)
    _check(simulation)
    rows = []
    with new_folder(config) as folder:
        for read in dict.fromkeys(
            str(it.report) for it in simulation.channels.values() if it.report
        ):
            print(read)
        for point in tqdm(simulation.points, unit=" points", disable=None, leave=False):
            batches = [list(_track(simulation, point, at)) for at in simulation.batches(point)]
            for frame, parts in enumerate(zip(*batches, strict=True)):
                scores = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
                time = f"{TIME}={1e3 * frame * config.tracking.frame_time:g}"
                row = simulation.row(point, scores, _sequences(simulation, point.case))
                rows.append(row | {"case": ", ".join(filter(None, [point.case, time]))})
        write_record(describe(simulation), folder)
        write_results(folder / RESULTS, rows)
        x_axis = TIME if config.x_axis == "auto" else config.x_axis
        report(rows, folder, simulation.metrics, x_axis, config.intervals, published, [config])
    return rows


@torch.no_grad()
def _track(simulation: Simulation, point: Point, start: int) -> Iterator[Scores]:
    """The scores of one batch, frame by frame."""
    seed, scheme, device = simulation.config.seed, simulation.scheme(point), simulation.device
    remembers = "previous" in inspect.signature(scheme.estimator.forward).parameters
    estimate = None
    for frame, channel in enumerate(_frames(simulation, point, start)):
        channel = channel[: simulation.trials(point) - start].to(device)
        noise = generator_for(seed, "tracking noise", start, frame, device=device)
        # A module of the user's own may draw from the global generator.
        seed_global(seed_for(seed, "tracking parts", start, frame), device)
        memory = {"previous": estimate} if remembers else {}
        estimate, scores = simulation.scorers[point.case].score(
            scheme, channel, point.snr_db, noise, None, **memory
        )
        yield {name: values.to("cpu", torch.float64) for name, values in scores.items()}


def _frames(simulation: Simulation, point: Point, start: int) -> Iterator[Batch]:
    """Random trajectories, or sequences of a file's consecutive links, repeated as needed."""
    config, channels = simulation.cases[point.case], simulation.channels[point.case]
    size, length = simulation.batch_size(point.case), config.tracking.frames
    if channels.stored is not None:
        first = torch.arange(start, start + size, device="cpu") % _sequences(simulation, point.case)
        frames = [channels.stored[first * length + frame] for frame in range(length)]
    else:
        frames = [
            *sample_trajectories(
                simulation.systems[point.case],
                size,
                int(point.num_paths or 0),
                **asdict(config.tracking),
                generator=generator_for(config.seed, "tracking channels", start),
                sector_deg=config.channel.sector_deg,
                delay_spread=config.channel.delay_spread,
                dtype=choose_dtype(config.precision),
            )
        ]
    for frame in frames:
        # The same seed gives a link the same antenna errors in every frame.
        yield channels.impaired(frame, generator_for(config.seed, "tracking arrays", start))


def _sequences(simulation: Simulation, case: str) -> int:
    """How many sequences of frames a file holds; 0 for random trajectories."""
    stored = simulation.channels[case].stored
    return 0 if stored is None else len(stored) // simulation.config.tracking.frames


def _check(simulation: Simulation) -> None:
    frames = check_integer("tracking.frames", simulation.config.tracking.frames, 1, 10**4)
    check_positive("tracking.frame_time", simulation.config.tracking.frame_time)
    for case, config in simulation.cases.items():
        channel, stored = config.channel, simulation.channels[case].stored
        if stored is None and (channel.model != "paths" or channel.speed or channel.ranges):
            raise ValueError(
                "study=tracking draws trajectories, so channel.model, channel.speed and "
                "channel.ranges have no meaning; see tracking.speed and tracking.lengths"
            )
        if stored is not None and len(stored) < frames:
            raise ValueError(
                f"tracking.frames={frames}, but {channel.file} has only {len(stored)} links"
            )
        if simulation.split(case) != "all":
            raise ValueError(
                "study=tracking takes all links of a file in their order, so it has no place for "
                "channel.split, or for a scheme that is fitted to some of them"
            )
