"""The results of several folders, such as a launcher's jobs, as one table and one plot."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.plan import Point, point_of
from torchce.study.evaluation.published import PublishedPoint, published_points
from torchce.study.evaluation.record import FREE, LINKS, new_folder, read_config, read_settings
from torchce.study.evaluation.report import report
from torchce.study.runs.folders import EVALUATION, RECORD, check_folder, final
from torchce.study.runs.jobs import job_folders
from torchce.study.runs.mistakes import short_errors
from torchce.study.scoring.results import RESULTS, Row, read_results, write_results
from torchce.study.settings.keys import Settings, as_argument, listed

# Keys whose values the rows already tell apart.
_AXES = ("estimators", "add", "snr_db", "num_paths", "cases", "metrics", "contents")


def run_merge(config: EvaluateConfig) -> list[Row]:
    """Merges the folders of `merge` into `out`. A sweep's folder means all its jobs."""
    folders = []
    for name in listed("merge", config.merge):
        folder = check_folder(str(name), EVALUATION)
        found = [folder] if (folder / RECORD).is_file() else _jobs(folder)
        if not found:
            raise FileNotFoundError(f"merge: {folder} holds no {RECORD} with its {RESULTS}")
        folders += found
    out = Path(config.out).expanduser()
    if out.resolve() in [folder.resolve() for folder in folders]:
        raise ValueError(f"out={out} is one of the folders to merge; choose another")
    published = published_points(config.published)
    with new_folder(config) as folder:
        return _write_merged(folders, folder, config.x_axis, config.intervals, published)


def _write_merged(
    folders: Sequence[Path],
    out: Path,
    x_axis: str,
    intervals: bool,
    published: Sequence[PublishedPoint] = (),
) -> list[Row]:
    """Without `published` curves, it draws those that the folders stored."""
    rows, metrics = merged(folders)
    studies = [read_config(folder) for folder in folders]
    published = published or [it for study in studies for it in published_points(study.published)]
    write_results(out / RESULTS, rows)
    report(rows, out, metrics, x_axis, intervals, published, studies)
    return rows


def merged(folders: Sequence[Path]) -> tuple[list[Row], list[str]]:
    """The folders' rows and metrics. Settings that differ between folders are added to `case`."""
    records = [read_settings(folder) for folder in folders]
    # A checkpoint's file is named again under `schemes`, where it is compared.
    ignored = (*FREE, *_AXES, "checkpoint")
    differing = {key for key in _differing(records) if key.partition(".")[0] not in ignored}
    rows: dict[Point, Row] = {}
    for folder, record in zip(folders, records, strict=True):
        words = [
            f"{k.split('.')[-1]}={as_argument(v)}" for k, v in record.items() if k in differing
        ]
        if any(_loaded_differently(record, other, differing) for other in records):
            words.append(f"links={record[LINKS][:6]}")
        for row in read_results(folder / RESULTS):
            case = ", ".join(filter(None, [point_of(row).case, *words]))
            row = row | {"case": case}
            if (earlier := rows.get(point_of(row))) and _disagree(earlier, row):
                row["case"] = ", ".join(filter(None, [case, str(final(folder))]))
            known = {key: value for key, value in row.items() if value is not None}
            rows[point_of(row)] = rows.get(point_of(row), row) | known
    metrics = [name for record in records for name in listed("metrics", record.get("metrics"))]
    return list(rows.values()), list(dict.fromkeys(metrics))


class MergeJobs(Callback):
    """Has Hydra merge a sweep's jobs into its `out` when the last one ends."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        """Writes the merged results."""
        folder = Path(config.hydra.sweep.dir)
        with short_errors():
            if not _jobs(folder):
                print(f"The jobs wrote outside {final(folder)}; merge=[DIR,DIR] joins them")
            if jobs := [job for job in _jobs(folder) if read_settings(job)["study"] == "sweep"]:
                _write_merged(jobs, folder, config.x_axis, config.intervals)


def _jobs(folder: Path) -> list[Path]:
    return [job for job in job_folders(folder) if (job / RESULTS).exists()]


def _differing(records: Sequence[Settings]) -> set[str]:
    """The keys that have more than one value among the records that have them."""
    first: Settings = {}
    differing = set()
    for record in records:
        for key, value in record.items():
            if value != first.setdefault(key, value):
                differing.add(key)
    return differing


def _loaded_differently(one: Settings, other: Settings, differing: set[str]) -> bool:
    """Whether two runs with the same settings got different links from their channel file."""
    keys = differing | {key for key in one | other if key.startswith("cases.")}
    same_settings = all(one.get(key) == other.get(key) for key in keys)
    return same_settings and one.get(LINKS) != other.get(LINKS)


def _disagree(one: Row, other: Row) -> bool:
    """Whether two rows of one point have different numbers, as after a change to the code."""
    shared = [key for key in one if one[key] is not None and other.get(key) is not None]
    return any(str(one[key]) != str(other[key]) for key in shared)
