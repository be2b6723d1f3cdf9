"""Everything that shows a study's rows: the tables, the plots and TensorBoard's curves."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.figures import save
from torchce.study.evaluation.plots import plot_metric
from torchce.study.evaluation.record import new_folder, write_record
from torchce.study.evaluation.tensorboard import write_cards, write_curves
from torchce.study.runs.folders import final
from torchce.study.scoring.paper_tables import TABLES, write_tables
from torchce.study.scoring.results import RESULTS, Row, write_results
from torchce.study.scoring.tables import results_table, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

X_AXES = ("auto", "snr_db", "num_paths")


def report(
    rows: Sequence[Row], folder: Path, metrics: Sequence[str], x_axis: str, intervals: bool
) -> None:
    """Prints the table, and writes the tables, each metric's plot and the curves into `folder`."""
    if x_axis == "auto":
        snrs = {row["snr_db"] for row in rows}
        counts = {(row["case"], row["num_paths"]) for row in rows}
        over_counts = len(snrs) == 1 and len(counts) > len({row["case"] for row in rows})
        x_axis = "num_paths" if over_counts else "snr_db"
    if any(row["num_paths"] is None for row in rows):
        x_axis = "snr_db"
    print(f"\n{results_table(rows, metrics)}\n", flush=True)
    write_tables(rows, folder, metrics, x_axis, intervals)
    plots = [name for metric in metrics for name in plot_metric(rows, metric, x_axis, folder)]
    write_curves(rows, x_axis, folder / "tensorboard")
    write_cards(rows, metrics, x_axis, folder / "tensorboard")
    print(f"Wrote {', '.join([RESULTS, *TABLES, *plots])} and tensorboard/ in {final(folder)}")


def report_study(
    config: EvaluateConfig, rows: Sequence[Row], printed: Sequence[Row], figure: "Figure"
) -> None:
    """Writes the rows and the figure of a study that is no sweep, and prints some of the rows."""
    with new_folder(config) as folder:
        write_record(asdict(config), folder)
        write_results(folder / RESULTS, rows)
        files = save(figure, folder, config.study)
    print(table(printed))
    print(f"\nWrote {', '.join([RESULTS, *files])} in {final(folder)}")
