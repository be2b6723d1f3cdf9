"""Scores in decibels, and the table of the final test."""

import csv
import io
from pathlib import Path
from typing import Any

from torch import Tensor

from torchce.metrics.intervals import mean_interval, median_interval
from torchce.saving import new_file
from torchce.study.training.config import LEARNED
from torchce.study.training.trials import Scores

Row = dict[str, Any]


def median_db(scores: Scores) -> list[float]:
    """The median NMSE at each SNR."""
    return (10 * scores.metrics["nmse"].quantile(0.5, 1).log10()).tolist()


def mean_db(scores: Scores) -> list[float]:
    """The mean NMSE at each SNR."""
    return (10 * scores.metrics["nmse"].mean(1).log10()).tolist()


def summarise(scores: dict[str, Scores], groups: Tensor | None) -> list[Row]:
    """A row for each SNR and scheme, with 95% intervals and the learned scheme's gain over it."""
    rows = []
    for point, learned in enumerate(median_db(scores[LEARNED])):
        for name, each in scores.items():
            values = {metric: value[point] for metric, value in each.metrics.items()}
            row = {"estimator": name, "snr_db": each.snr_db[point], "trials": len(values["nmse"])}
            for column, interval in (("nmse", mean_interval), ("nmse_median", median_interval)):
                names = (f"{column}_db", f"{column}_low_db", f"{column}_high_db")
                row |= zip(names, interval(values["nmse"], groups).db(), strict=True)
            row["gain_db"] = median_db(each)[point] - learned
            others = (metric for metric in values if metric not in ("loss", "nmse"))
            rows.append(row | {metric: float(values[metric].mean()) for metric in others})
    return rows


def write_rows(rows: list[Row], file: Path) -> None:
    """The rows as CSV."""
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    with new_file(file, overwrite=True) as stream:
        stream.write(text.getvalue().encode())


def format_rows(rows: list[Row]) -> str:
    """The rows as a table for the terminal."""

    def cells(row: Row) -> dict[str, str]:
        def interval(column: str) -> str:
            value, low, high = (row[f"{column}{part}_db"] for part in ("", "_low", "_high"))
            return f"{value:.1f} [{low:.1f}, {high:.1f}]"

        shown = {
            "SNR (dB)": f"{row['snr_db']:g}",
            "estimator": row["estimator"],
            "median NMSE (dB)": interval("nmse_median"),
            "mean NMSE (dB)": interval("nmse"),
            "gain (dB)": "" if row["estimator"] == LEARNED else f"{row['gain_db']:+.2f}",
            "paths found": f"{row['paths_found']:.2f}",
        }
        if "spectral_efficiency" in row:
            shown["bit/s/Hz"] = f"{row['spectral_efficiency']:.3f}"
        return shown

    lines = [list(cells(rows[0])), *(list(cells(row).values()) for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.rjust, line, widths)) for line in lines)
