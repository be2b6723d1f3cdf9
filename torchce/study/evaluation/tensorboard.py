"""Curves for TensorBoard: as pictures, and as scalars with a run for each, so that they overlay."""

import math
import re
import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from torchce.study.evaluation.figures import styles
from torchce.study.evaluation.plots import AXIS_TITLES
from torchce.study.scoring.quantities import QUANTITIES, STATISTICS, shown_statistics
from torchce.study.scoring.results import Row

_OTHER = {"snr_db": "num_paths", "num_paths": "snr_db"}
_GROUPS = {"median": "1_median", "mean": "2_mean"}


def write_curves(rows: Sequence[Row], x_axis: str, folder: Path) -> None:
    """Replaces the curves in `folder`. The step is the SNR or the number of paths."""
    from torchce.study.runs.events import EventFile  # Slow, and no use to a worker.

    other, rows = _OTHER[x_axis], _along(rows, x_axis)
    # Steps are integers.
    scale = 1 if all(row[x_axis] % 1 == 0 for row in rows) else 1000
    section = f"against_{x_axis}" if scale == 1 else f"against_{x_axis}_times_{scale}"
    runs = defaultdict(list)
    for row in rows:
        runs[row["estimator"], row["case"], row[other]].append(row)
    columns = [each.columns(statistic)[0] for each in QUANTITIES for statistic in STATISTICS]

    shutil.rmtree(folder, ignore_errors=True)
    for number, ((estimator, case, value), curve) in enumerate(runs.items()):
        parts = (estimator, case, "" if value is None else f"{other}={value:g}")
        name = re.sub(r"[^\w=,+-]+", "_", ",".join(filter(None, parts)))[:60]
        run = folder / name if not (folder / name).exists() else folder / f"{name},{number}"
        events = EventFile(run)
        for row in curve:
            for column in (*columns, "paths_found", "count_exact"):
                if row.get(column) is not None:
                    events.scalar(f"{section}/{column}", row[column], round(row[x_axis] * scale))


def write_cards(rows: Sequence[Row], metrics: Sequence[str], x_axis: str, folder: Path) -> None:
    """Adds the run `plots`, with a picture for each statistic and panel. They come first."""
    from torchce.study.runs.events import EventFile
    from torchce.study.scoring.cards import card

    other, rows, events = _OTHER[x_axis], _along(rows, x_axis), EventFile(folder / "plots")
    curve_styles = styles(row["estimator"] for row in rows)
    for quantity, statistic in shown_statistics(rows, "nmse", *metrics):
        column = quantity.columns(statistic)[0]
        panels: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for row in rows:
            if row.get(column) is not None:
                setting = "" if row[other] is None else f"{other}={row[other]:g}"
                tag = ",".join(filter(None, (quantity.name, row["case"], setting)))
                panels[tag][row["estimator"]].append(row)
        for tag, panel in panels.items():
            curves = [
                (name, [row[x_axis] for row in it], [row[column] for row in it], curve_styles[name])
                for name, it in panel.items()
            ]
            picture = card(curves, AXIS_TITLES[x_axis], quantity.heading(statistic))
            events.figure(f"{_GROUPS[statistic]}/{tag}", picture, 0)


def _along(rows: Sequence[Row], x_axis: str) -> list[Row]:
    """The rows that have a place on the axis, in its order."""
    return sorted((row for row in rows if math.isfinite(row[x_axis])), key=lambda row: row[x_axis])
