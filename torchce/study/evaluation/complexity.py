"""Operation counts against the number of paths and the size of the arrays (Fig. 9)."""

from dataclasses import asdict
from typing import Any

from torchce.checks import check_integer
from torchce.metrics.complexity import closed_loop_cost, omp_cost, swomp_cost
from torchce.receivers.esprit.needs import downlink_problem, uplink_problem
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.figures import LEGEND, literal, new_figure, styles
from torchce.study.evaluation.plan import chosen_counts, chosen_sizes
from torchce.study.evaluation.report import report_study
from torchce.study.scoring.results import Row
from torchce.study.settings.schema import build_system
from torchce.system import System

_COSTS = {"closed_loop": closed_loop_cost, "swomp": swomp_cost, "omp": omp_cost}


def run_complexity(config: EvaluateConfig) -> list[Row]:
    """Tables I and II at each of `num_paths`, and at `array_paths` for each of `array_sizes`."""
    system, fixed = build_system(config.system), check_integer("array_paths", config.array_paths)
    settings = [("num_paths", system, count) for count in sorted(chosen_counts(config))]
    for size in sorted(chosen_sizes(config)):
        arrays: dict[str, Any] = {"bs_array": (size, size), "ud_array": (size, size)}
        square = System(**asdict(config.system) | arrays)
        settings.append(("bs_antennas", square, fixed))
    rows: list[Row] = []
    for panel, each, count in settings:
        for problem in (downlink_problem, uplink_problem):
            problem(each).check_paths("num_paths", count)
        for name, formula in _COSTS.items():
            cost = formula(each, count)
            point = {"estimator": name, "num_paths": count, "bs_antennas": each.bs.antennas}
            columns = ("overhead", "operations", "storage", "feedback_bits")
            rows.append({"panel": panel} | point | {key: getattr(cost, key) for key in columns})

    figure, curve_styles = new_figure(7.4, 3.6), styles(_COSTS)
    left, right = figure.subplots(1, 2, sharey=True)
    for axes, panel in ((left, "num_paths"), (right, "bs_antennas")):
        for name, style in curve_styles.items():
            curve = [row for row in rows if (row["panel"], row["estimator"]) == (panel, name)]
            x, y = ([row[key] for row in curve] for key in (panel, "operations"))
            axes.semilogy(x, y, label=literal(config.schemes[name].label or name), **style)
        axes.grid(alpha=0.3)
        axes.xaxis.get_major_locator().set_params(integer=True)
    left.set(xlabel="Number of paths $L$", ylabel="Operations")
    left.set_title(f"{system.bs.antennas} antennas, {system.overhead} symbols", fontsize=10)
    right.set_xlabel("Antennas at each end")
    right.set_title(f"$L$ = {fixed}, {system.overhead} symbols", fontsize=10)
    figure.legend(handles=left.lines, ncols=3, **LEGEND)
    report_study(config, rows, rows, figure)
    return rows
