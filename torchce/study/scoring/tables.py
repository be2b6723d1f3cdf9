"""Rows as a table for the terminal."""

from collections.abc import Sequence
from typing import Any

from torchce.study.scoring.quantities import QUANTITIES, Quantity
from torchce.study.scoring.results import Row, remarks

_PLAIN = {
    "parameters": ("count_exact",),
    "cost": (
        "feedback_bits",
        "storage",
        "operations",
        "downlink_snr_db",
        "uplink_snr_db",
        "seconds",
    ),
}


def results_table(rows: Sequence[Row], metrics: Sequence[str]) -> str:
    """The main columns of each metric, followed by the notes on the schemes."""
    shown = []
    for row in rows:
        line = {key: row[key] for key in ("estimator", "case", "num_paths", "snr_db", "trials")}
        line |= {"trials": row["trials"] or None, "overhead": row.get("overhead")}
        for quantity in (each for each in QUANTITIES if each.metric in metrics):
            for statistic in ("mean", "median") if quantity.unit else ("mean",):
                line[quantity.columns(statistic)[0]] = _cell(row, quantity, statistic)
        line["gain_db"] = None if row.get("gain_db") is None else f"{row['gain_db']:+.2f}"
        plain = ["paths_found", *(key for metric in metrics for key in _PLAIN.get(metric, ()))]
        shown.append(line | {key: row.get(key) for key in plain})
    notes = dict.fromkeys(f"{row['estimator']}: {row['note']}" for row in rows if row.get("note"))
    brackets = any("[" in str(cell) for line in shown for cell in list(line.values())[2:])
    legend = ["[ ] is the 95% confidence interval"] if brackets else []
    return "\n".join([table(shown), *legend, *notes, *remarks(rows)])


def table(rows: Sequence[Row]) -> str:
    """Aligned columns under their names, without those that are empty."""
    columns = []
    for name in rows[0]:
        cells = [_text(row[name]) for row in rows]
        if any(cells):
            width = max(map(len, [name, *cells]))
            pad = str.ljust if name in ("estimator", "case", "panel") else str.rjust
            columns.append([pad(cell, width) for cell in (name, *cells)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*columns, strict=True))


def _cell(row: Row, quantity: Quantity, statistic: str) -> str:
    value, low, high = (row.get(column) for column in quantity.columns(statistic))
    if value is None:
        return ""
    form = quantity.format
    if low is None or high is None or quantity.is_root:
        return f"{value:{form}}"
    return f"{value:{form}} [{low:{form}}, {high:{form}}]"


def _text(value: Any) -> str:
    if isinstance(value, float | int):
        return f"{value:g}" if value % 1 == 0 and abs(value) < 1e6 else f"{value:.3g}"
    return "" if value is None else str(value)
