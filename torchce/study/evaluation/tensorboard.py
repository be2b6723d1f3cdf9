"""Curves for TensorBoard: a run for each curve and a tag for each column, so that they overlay."""

import math
import re
import shutil
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from torchce.study.scoring.quantities import QUANTITIES, STATISTICS
from torchce.study.scoring.results import Row


def write_curves(rows: Sequence[Row], x_axis: str, folder: Path, plots: Sequence[Path]) -> None:
    """Replaces the curves in `folder`. The step is the SNR or the number of paths."""
    from torchce.study.events import EventFile  # Slow, and no use to a worker.

    other = "num_paths" if x_axis == "snr_db" else "snr_db"
    rows = sorted((row for row in rows if math.isfinite(row[x_axis])), key=lambda row: row[x_axis])
    # Steps are integers.
    scale = 1 if all(row[x_axis] % 1 == 0 for row in rows) else 1000
    section = f"against_{x_axis}" + "_times_1000" * (scale > 1)
    runs = defaultdict(list)
    for row in rows:
        runs[row["estimator"], row["case"], row[other]].append(row)
    columns = [each.columns(statistic)[0] for each in QUANTITIES for statistic in STATISTICS]

    shutil.rmtree(folder, ignore_errors=True)
    events = EventFile(folder / "plots")
    for plot in plots:
        events.image(f"0_plots/{plot.stem}", plot.read_bytes())
    for number, ((estimator, case, value), curve) in enumerate(runs.items()):
        parts = (estimator, case, "" if value is None else f"{other}={value:g}")
        name = re.sub(r"[^\w=,+-]+", "_", ",".join(filter(None, parts)))[:60]
        run = folder / name if not (folder / name).exists() else folder / f"{name},{number}"
        events = EventFile(run)
        for row in curve:
            for column in (*columns, "paths_found", "count_exact"):
                if row.get(column) is not None:
                    events.scalar(f"{section}/{column}", row[column], round(row[x_axis] * scale))
