"""The plot of one metric: a row of panels for each statistic, with the intervals as bands."""

import math
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchce.study.evaluation.axes import axis_title
from torchce.study.evaluation.figures import LEGEND, literal, new_figure, save, styles
from torchce.study.scoring.colours import lighter
from torchce.study.scoring.quantities import Quantity, shown_statistics
from torchce.study.scoring.results import Row, footnotes

_MOST_COLUMNS = 4
_DASHED = {"linestyle": "--", "markerfacecolor": "white"}


def plot_metric(
    rows: Sequence[Row], metric: str, x_axis: str, folder: Path, conditions: str
) -> list[str]:
    """Writes the plot and returns the names of its files. A metric with no curve gets none."""
    statistics = shown_statistics(rows, metric)
    if not statistics:
        return []
    rows = [row for row in rows if any(row.get(q.columns(s)[0]) is not None for q, s in statistics)]
    estimators, cases = {row["estimator"] for row in rows}, {row["case"] for row in rows}
    # With one estimator, it is the cases that are being compared.
    by_case = len(estimators) == 1 and len(cases) > 1 and x_axis != "case"
    key, label = ("case", "case") if by_case else ("estimator", "label")
    snrs = sorted({row["snr_db"] for row in rows})
    paired = snrs if x_axis == "num_paths" and len(snrs) == 2 else []
    panels: dict[str, dict] = defaultdict(lambda: defaultdict(list))
    for row in rows if x_axis == "case" else sorted(rows, key=lambda row: row[x_axis]):
        dashed = bool(paired) and row["snr_db"] == paired[0]
        panels[_title(row, x_axis, by_case, bool(paired))][row[key], dashed].append(row)
    titles = list(dict.fromkeys(_title(row, x_axis, by_case, bool(paired)) for row in rows))
    curve_styles = styles(row[key] for row in rows)
    for row in rows:
        if x_axis == "case":
            curve_styles[row[key]]["linestyle"] = "none"
        elif not row["trials"]:  # It is a published curve.
            curve_styles[row[key]] |= _DASHED

    # A single panel has its mean and median side by side.
    cells = [(each, title) for each in statistics for title in titles]
    columns = min(len(cells), 2) if len(titles) == 1 else min(len(titles), _MOST_COLUMNS)
    lines = math.ceil(len(cells) / columns)
    width = max(3.7 * columns, 7.4)
    caption = _caption(rows, conditions, width)
    height = (3.7 if x_axis == "case" else 2.9) * lines + 0.85 + 0.14 * len(caption)
    figure = new_figure(width, height)
    first: dict[str, Any] = {}
    for number, ((quantity, statistic), title) in enumerate(cells, 1):
        axes = figure.add_subplot(lines, columns, number, sharey=first.get(quantity.name))
        first.setdefault(quantity.name, axes)
        place = _case_places(axes, rows) if x_axis == "case" else _places(axes, rows, x_axis)
        for (name, dashed), curve in panels[title].items():
            style = _at_lower_snr(curve_styles[name]) if dashed else curve_styles[name]
            _draw(axes, [place[row[x_axis]] for row in curve], curve, quantity, statistic, style)
        _label(axes, quantity, statistic, title, x_axis)

    names = {row[key]: literal(row.get(label) or row[key]) for row in rows}
    entries = [(curve_styles[name], text) for name, text in names.items()]
    grey = {"color": "#4D4D4D", "marker": "o", "markersize": 4.5}
    for snr, style in zip(paired, (_at_lower_snr(grey), grey), strict=False):
        entries.append((style, f"{snr:g} dB"))
    handles = [axes.plot([], [], **style)[0] for style, _ in entries]
    texts = [text for _, text in entries]
    across = max(1, 56 * columns // (max(map(len, texts)) + 8))
    figure.legend(handles, texts, ncols=across, **LEGEND)
    figure.supxlabel(literal("\n".join(caption)), fontsize=8, color="0.3")
    return save(figure, folder, metric)


def _title(row: Row, x_axis: str, by_case: bool, paired: bool) -> str:
    parts = [] if by_case or x_axis == "case" else [literal(row["case"])]
    if x_axis != "snr_db" and not paired:
        parts.append(f"SNR {row['snr_db']:g} dB")
    if x_axis != "num_paths" and isinstance(row["num_paths"], int):
        parts.append(f"$L$ = {row['num_paths']}")
    return ", ".join(filter(None, parts))


def _case_places(axes: Any, rows: Sequence[Row]) -> dict[Any, float]:
    """The cases side by side, in their order."""
    cases = list(dict.fromkeys(row["case"] for row in rows))
    texts = [literal(case) for case in cases]
    axes.set_xticks(range(len(cases)), texts, rotation=40, ha="right", rotation_mode="anchor")
    return {case: place for place, case in enumerate(cases)}


def _places(axes: Any, rows: Sequence[Row], x_axis: str) -> dict[Any, float]:
    """Where each value stands on the axis. An infinite SNR gets a tick after the last."""
    values = sorted({row[x_axis] for row in rows})
    finite = [value for value in values if math.isfinite(value)] or [0]
    place = {value: value for value in finite}
    place[math.inf] = finite[-1] + max((finite[-1] - finite[0]) / 4, 1)
    # At most ten ticks, counted back from the last value.
    ticks = values[:: -math.ceil(len(values) / 10)]
    texts = [f"{tick:g}".replace("inf", "∞").replace("-", "\N{MINUS SIGN}") for tick in ticks]
    axes.set_xticks([place[tick] for tick in ticks], texts)
    return place


def _draw(
    axes: Any, x: list[float], curve: list[Row], quantity: Quantity, statistic: str, style: dict
) -> None:
    value, low, high = (
        [math.nan if row.get(column) is None else row[column] for row in curve]
        for column in quantity.columns(statistic)
    )
    axes.plot(x, value, **style)
    if len(x) > 1 and style.get("linestyle") != "none":
        axes.fill_between(x, low, high, color=style["color"], alpha=0.15, linewidth=0)
    else:
        axes.vlines(x, low, high, color=style["color"], alpha=0.4, linewidth=3)


def _label(axes: Any, quantity: Quantity, statistic: str, title: str, x_axis: str) -> None:
    axes.set(xlabel=axis_title(x_axis), ylabel=quantity.heading(statistic))
    axes.set_title(textwrap.fill(title, 40), fontsize=10)
    axes.yaxis.label.set_fontsize(9.5)
    axes.grid(alpha=0.3)
    if quantity.name == "spectral_efficiency_loss":
        axes.set_yscale("symlog", linthresh=0.1, linscale=1)
        axes.yaxis.set_major_formatter("{x:g}")
    elif quantity.name == "bit_error_rate":
        axes.set_yscale("log")
        axes.set_ylim(1e-6, 1)  # An exact rate falls far below what any link could measure.
    elif quantity.is_root and any(y > 0 for line in axes.lines for y in line.get_ydata()):
        axes.set_yscale("log")


def _caption(rows: Sequence[Row], conditions: str, inches: float) -> list[str]:
    """The lines beneath the plot."""
    trials = f"{max(row['trials'] for row in rows):,} trials per point"
    text = " ".join([conditions, f"{trials}, with 95% confidence intervals.", *footnotes(rows)])
    return textwrap.wrap(text, round(16 * inches), break_on_hyphens=False)


def _at_lower_snr(style: dict[str, Any]) -> dict[str, Any]:
    """The style of a scheme's curve at the lower of two SNRs."""
    return style | _DASHED | {"color": lighter(style["color"])}
