"""The results of several folders, such as a launcher's jobs, as one table and one plot."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from torchce.study.command import briefly
from torchce.study.evaluation.config import EvaluateConfig, listed, spelt
from torchce.study.evaluation.plan import Point, point_of
from torchce.study.evaluation.record import FREE, OUTPUTS, RECORD, flatten, read_record
from torchce.study.evaluation.report import report
from torchce.study.evaluation.results import RESULTS, Row, read_results, write_results
from torchce.study.folders import check_folder, claim_folder

# Keys whose values the rows already tell apart.
_AXES = ("estimators", "add", "snr_db", "num_paths", "cases", "metrics", "contents")


def run_merge(config: EvaluateConfig) -> list[Row]:
    """Merges the folders of `merge` into `out`. A sweep's folder stands for its jobs."""
    folders = []
    for name in listed("merge", config.merge):
        folder = check_folder(str(name), "evaluate")
        found = [folder] if (folder / RECORD).is_file() else _jobs(folder)
        if not found:
            raise FileNotFoundError(f"merge: {folder} holds no {RECORD} with its {RESULTS}")
        folders += found
    out = Path(config.out).expanduser()
    if out.resolve() in [folder.resolve() for folder in folders]:
        raise ValueError(f"out={out} is one of the folders to merge; choose another")
    rows, metrics = merged(folders)
    write_results(claim_folder(out, "evaluate", OUTPUTS, config.overwrite) / RESULTS, rows)
    report(rows, out, metrics, config.x_axis)
    return rows


def merged(folders: Sequence[Path]) -> tuple[list[Row], list[str]]:
    """Every row and metric. Settings in which the folders differ go into each row's `case`."""
    records = [read_record(folder) for folder in folders]
    settings = [
        {k: v for k, v in flatten(record).items() if k.split(".")[0] not in (*FREE, *_AXES)}
        for record in records
    ]
    rows: dict[Point, Row] = {}
    for folder, own in zip(folders, settings, strict=True):
        differing = {k: v for k, v in own.items() if any(it.get(k, v) != v for it in settings)}
        differing.pop("checkpoint", None)  # Its scheme repeats it.
        words = [f"{key.split('.')[-1]}={spelt(value)}" for key, value in differing.items()]
        for row in read_results(folder / RESULTS):
            case = ", ".join(filter(None, [point_of(row).case, *words]))
            row = row | {"case": case}
            if (earlier := rows.get(point_of(row))) and _disagree(earlier, row):
                row["case"] = ", ".join(filter(None, [case, str(folder)]))
            known = {key: value for key, value in row.items() if value is not None}
            rows[point_of(row)] = rows.get(point_of(row), row) | known
    metrics = [name for record in records for name in listed("metrics", record.get("metrics"))]
    return list(rows.values()), list(dict.fromkeys(metrics))


class MergeJobs(Callback):
    """Has Hydra merge a sweep's jobs into its `out` when the last one ends."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        """Refuses a folder with results that are not a sweep's. Each job guards its own."""
        folder = Path(config.hydra.sweep.dir)
        with briefly():
            if config.overwrite:
                for job in _jobs(folder):
                    claim_folder(job, "evaluate", OUTPUTS, overwrite=True)
            is_sweep = (folder / "multirun.yaml").exists() and not (folder / RECORD).exists()
            if folder.exists() and (config.overwrite or not is_sweep):
                claim_folder(folder, "evaluate", OUTPUTS, config.overwrite)
        print(f"Launching the jobs. If interrupted, carry on with out={folder}", flush=True)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        """Writes the merged results."""
        folder = Path(config.hydra.sweep.dir)
        with briefly():
            if jobs := [job for job in _jobs(folder) if read_record(job)["study"] == "sweep"]:
                rows, metrics = merged(jobs)
                write_results(folder / RESULTS, rows)
                report(rows, folder, metrics, config.x_axis)


def _jobs(folder: Path) -> list[Path]:
    jobs = [file.parent for file in folder.glob(f"*/{RESULTS}") if file.parent.name.isdecimal()]
    return sorted(jobs, key=lambda job: int(job.name))


def _disagree(one: Row, other: Row) -> bool:
    """Whether two rows of one point have different numbers, as after a change to the code."""
    shared = [key for key in one if one[key] is not None and other.get(key) is not None]
    return any(str(one[key]) != str(other[key]) for key in shared)
