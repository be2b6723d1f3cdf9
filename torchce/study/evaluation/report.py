"""Everything that shows a sweep's rows: the printed table, the plots and TensorBoard's curves."""

from collections.abc import Sequence
from pathlib import Path

from torchce.study.evaluation.plots import plot_metric
from torchce.study.evaluation.tensorboard import write_curves
from torchce.study.folders import final
from torchce.study.scoring.results import RESULTS, Row
from torchce.study.scoring.tables import results_table

X_AXES = ("auto", "snr_db", "num_paths")


def report(rows: Sequence[Row], folder: Path, metrics: Sequence[str], x_axis: str) -> None:
    """Prints the table, and writes the plot of each metric and the curves into `folder`."""
    if x_axis == "auto":
        snrs = {row["snr_db"] for row in rows}
        counts = {(row["case"], row["num_paths"]) for row in rows}
        over_counts = len(snrs) == 1 and len(counts) > len({row["case"] for row in rows})
        x_axis = "num_paths" if over_counts else "snr_db"
    if any(row["num_paths"] is None for row in rows):
        x_axis = "snr_db"
    print(f"\n{results_table(rows, metrics)}\n", flush=True)
    plots = [name for metric in metrics for name in plot_metric(rows, metric, x_axis, folder)]
    write_curves(rows, x_axis, folder / "tensorboard")
    print(f"Wrote {', '.join([RESULTS, *plots])} and tensorboard/ in {final(folder)}")
