"""An evaluation's curves for TensorBoard, as images and as scalars with a run for each curve."""

import math
import re
import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from torchce.study.evaluation.axes import axis_title
from torchce.study.evaluation.figures import styles
from torchce.study.scoring.quantities import VALUE_COLUMNS, shown_statistics
from torchce.study.scoring.results import Row

_GROUPS = {"median": "1_median", "mean": "2_mean"}


def write_curves(rows: Sequence[Row], x_axis: str, folder: Path) -> None:
    """Replaces the curves in `folder`. The step is the value on the axis."""
    from torchce.study.runs.events import EventFile  # A slow import, which workers skip.

    rows = _along(rows, x_axis)
    # Steps are integers.
    values = {row[x_axis] for row in rows}
    scale = 1 if all(value % 1 == 0 for value in values) else 1000
    while scale < 10**9 and len({round(value * scale) for value in values}) < len(values):
        scale *= 1000
    section = f"against_{x_axis}" if scale == 1 else f"against_{x_axis}_times_{scale}"
    runs = defaultdict(list)
    for row in rows:
        runs[row["estimator"], row["case"], _fixed_settings(row, x_axis)].append(row)

    shutil.rmtree(folder, ignore_errors=True)
    for number, (parts, curve) in enumerate(runs.items()):
        name = re.sub(r"[^\w=,+-]+", "_", ",".join(filter(None, parts)))[:60]
        run = folder / name if not (folder / name).exists() else folder / f"{name},{number}"
        events = EventFile(run)
        for row in curve:
            for column in (*VALUE_COLUMNS, "paths_found", "count_exact"):
                if row.get(column) is not None:
                    events.scalar(f"{section}/{column}", row[column], round(row[x_axis] * scale))


def write_cards(rows: Sequence[Row], metrics: Sequence[str], x_axis: str, folder: Path) -> None:
    """Adds the run `plots`, with an image for each statistic and panel. TensorBoard opens them."""
    from torchce.study.runs.events import EventFile
    from torchce.study.scoring.cards import card

    rows, events = _along(rows, x_axis), EventFile(folder / "plots")
    curve_styles = styles(row["estimator"] for row in rows)
    for quantity, statistic in shown_statistics(rows, "nmse", *metrics):
        column = quantity.columns(statistic)[0]
        panels: dict[str, dict[str, list[Row]]] = defaultdict(lambda: defaultdict(list))
        for row in rows:
            if row.get(column) is not None:
                tag = ",".join(
                    filter(None, (quantity.name, row["case"], _fixed_settings(row, x_axis)))
                )
                panels[tag][row["estimator"]].append(row)
        for tag, panel in panels.items():
            curves = [
                (name, [row[x_axis] for row in it], [row[column] for row in it], curve_styles[name])
                for name, it in panel.items()
            ]
            picture = card(curves, axis_title(x_axis), quantity.heading(statistic))
            events.figure(f"{_GROUPS[statistic]}/{tag}", picture, 0)


def _fixed_settings(row: Row, x_axis: str) -> str:
    """The settings that are constant along a row's curve."""
    keys = (key for key in ("num_paths", "snr_db") if key != x_axis and row[key] is not None)
    return ",".join(f"{key}={row[key]:g}" for key in keys)


def _along(rows: Sequence[Row], x_axis: str) -> list[Row]:
    """The rows that have a place on the axis, in its order."""
    return sorted((row for row in rows if math.isfinite(row[x_axis])), key=lambda row: row[x_axis])
