"""Everything that shows a study's rows: the tables, the plots and TensorBoard's curves."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchce.study.evaluation.axes import along
from torchce.study.evaluation.cases import chosen_cases
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.figures import save
from torchce.study.evaluation.plots import plot_metric
from torchce.study.evaluation.published import PublishedPoint, published_rows
from torchce.study.evaluation.record import new_folder, write_record
from torchce.study.evaluation.tensorboard import write_cards, write_curves
from torchce.study.runs.folders import final
from torchce.study.scoring.conditions import describe_conditions
from torchce.study.scoring.paper_tables import TABLES, write_tables
from torchce.study.scoring.results import RESULTS, Row, write_results
from torchce.study.scoring.tables import results_table, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def report(
    rows: Sequence[Row],
    folder: Path,
    metrics: Sequence[str],
    x_axis: str,
    intervals: bool,
    published: Sequence[PublishedPoint],
    studies: Sequence[EvaluateConfig],
) -> None:
    """Prints the table, and writes the tables, each metric's plot and the curves into `folder`.

    The captions state the conditions of `studies`, the configs that the rows came from.
    """
    conditions = describe_conditions([case for study in studies for case in _cases(study)])
    shown, x_axis = along(rows, x_axis)
    beside = published_rows(published, rows, shown, x_axis)
    shown += beside
    print(f"\n{results_table([*rows, *beside], metrics)}\n", flush=True)
    if published and not beside:
        print("No published curve has this study's settings, metric and x axis, so none is drawn")
    write_tables(shown, folder, metrics, x_axis, intervals, conditions)
    plots = [
        name
        for metric in metrics
        for name in plot_metric(shown, metric, x_axis, folder, conditions)
    ]
    step = "snr_db" if x_axis == "case" else x_axis  # TensorBoard's axis is a number.
    write_curves(shown, step, folder / "tensorboard")
    write_cards(shown, metrics, step, folder / "tensorboard")
    print(f"Wrote {', '.join([RESULTS, *TABLES, *plots])} and tensorboard/ in {final(folder)}")


def _cases(config: EvaluateConfig) -> Iterator[EvaluateConfig]:
    for case in chosen_cases(config).values():
        if case.study == "tracking" and case.channel.file is None:
            moving: dict[str, Any] = {"speed": case.tracking.speed}
            case = replace(case, channel=replace(case.channel, **moving))
        yield case


def report_study(
    config: EvaluateConfig, rows: Sequence[Row], printed: Sequence[Row], figure: "Figure"
) -> None:
    """Writes the rows and the figure of `study=beams` or `complexity`, and prints `printed`."""
    with new_folder(config) as folder:
        write_record(asdict(config), folder)
        write_results(folder / RESULTS, rows)
        files = save(figure, folder, config.study)
    print(table(printed))
    print(f"\nWrote {', '.join([RESULTS, *files])} in {final(folder)}")
