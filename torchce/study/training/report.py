"""Scores in decibels, and the rows of the final test."""

from torch import Tensor

from torchce.study.evaluation.quantities import summarise
from torchce.study.evaluation.results import Row
from torchce.study.evaluation.tables import table
from torchce.study.training.config import LEARNED
from torchce.study.training.trials import Scores


def median_db(scores: Scores) -> list[float]:
    """The median NMSE at each SNR."""
    return (10 * scores.metrics["nmse"].quantile(0.5, 1).log10()).tolist()


def mean_db(scores: Scores) -> list[float]:
    """The mean NMSE at each SNR."""
    return (10 * scores.metrics["nmse"].mean(1).log10()).tolist()


def result_rows(scores: dict[str, Scores], groups: Tensor | None) -> list[Row]:
    """A row for each SNR and scheme, with how much lower the learned scheme's median NMSE is."""
    rows = []
    for point, learned in enumerate(median_db(scores[LEARNED])):
        for name, each in scores.items():
            values = {metric: value[point] for metric, value in each.metrics.items()}
            gain = None if name == LEARNED else median_db(each)[point] - learned
            row = {"estimator": name, "snr_db": each.snr_db[point], "trials": len(values["nmse"])}
            rows.append(row | summarise(values, groups) | {"gain_db": gain})
    return rows


def result_table(rows: list[Row]) -> str:
    """The main columns, for the terminal."""

    def with_interval(row: Row, stem: str) -> str:
        value, low, high = (row[f"{stem}{end}_db"] for end in ("", "_low", "_high"))
        return f"{value:.1f}" if low is None else f"{value:.1f} [{low:.1f}, {high:.1f}]"

    return table(
        [
            {
                "estimator": row["estimator"],
                "snr_db": row["snr_db"],
                "nmse_db": with_interval(row, "nmse"),
                "nmse_median_db": with_interval(row, "nmse_median"),
                "gain_db": None if row["gain_db"] is None else f"{row['gain_db']:+.2f}",
                "spectral_efficiency": row.get("spectral_efficiency"),
                "paths_found": row["paths_found"],
            }
            for row in rows
        ]
    )
