"""How the scores of a point's trials become the columns of its row."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchce.metrics.intervals import Interval, mean_interval, median_interval
from torchce.study.scoring.results import Row


@dataclass(frozen=True)
class Quantity:
    """A score that is reported as a mean and a median, each with its interval.

    Attributes:
        name: The score, and the stem of its columns.
        metric: The entry of `metrics` that plots it.
        title: For an axis.
        unit: The end of its columns' names. `"db"` is a power; `"deg"` and `"ns"` are the roots
            of mean squares.
        has_median: Whether tables and plots show its median beside its mean.
    """

    name: str
    metric: str
    title: str
    unit: str = ""
    has_median: bool = True

    @property
    def is_root(self) -> bool:
        """Whether the score is a square, whose root is reported."""
        return self.unit in ("deg", "ns")

    @property
    def format(self) -> str:
        """How a table writes its values."""
        if self.name == "bit_error_rate":
            return ".1e"
        return ".3g" if self.is_root else ".1f" if self.unit else ".3f"

    def heading(self, statistic: str) -> str:
        """The title of its `"mean"` or `"median"`."""
        word = "RMS" if self.is_root and statistic == "mean" else statistic.capitalize()
        return f"{word} {self.title}"

    def columns(self, statistic: str) -> list[str]:
        """The names of the `"mean"` or `"median"`, and of its lower and upper bound."""
        middle = "median" if statistic == "median" else ""
        parts = ((self.name, middle, end, self.unit) for end in ("", "low", "high"))
        return ["_".join(filter(None, each)) for each in parts]


QUANTITIES = (
    Quantity("nmse", "nmse", "NMSE (dB)", "db"),
    Quantity(
        "spectral_efficiency",
        "spectral_efficiency",
        "spectral efficiency (bit/s/Hz)",
        has_median=False,
    ),
    Quantity("spectral_efficiency_loss", "spectral_efficiency", "loss (bit/s/Hz)"),
    Quantity("beamforming_gain", "beamforming_gain", "beamforming gain (dB)", "db"),
    Quantity("bit_error_rate", "bit_error_rate", "bit error rate", has_median=False),
    Quantity("ud_angle_error", "parameters", "UD angle error (deg)", "deg"),
    Quantity("bs_angle_error", "parameters", "BS angle error (deg)", "deg"),
    Quantity("delay_error", "parameters", "delay error (ns)", "ns"),
)
STATISTICS = {"mean": mean_interval, "median": median_interval}
VALUE_COLUMNS = [each.columns(statistic)[0] for each in QUANTITIES for statistic in STATISTICS]


def shown_statistics(rows: Sequence[Row], *metrics: str) -> list[tuple[Quantity, str]]:
    """What of these metrics gets a panel or a table, as far as the rows have it."""
    return [
        (quantity, statistic)
        for quantity in QUANTITIES
        for statistic in STATISTICS
        if quantity.metric in metrics
        and (statistic == "mean" or quantity.has_median)
        and any(row.get(quantity.columns(statistic)[0]) is not None for row in rows)
    ]


def summarise(scores: dict[str, Tensor], links: Tensor | None) -> dict[str, float | None]:
    """The columns of one point. Trials with the same entry in `links` repeat one channel."""
    row: dict[str, float | None] = {}
    for quantity in QUANTITIES:
        if (values := scores.get(quantity.name)) is None:
            continue
        # A link on which no path was found has no error of its parameters.
        kept = ~values.isnan() if quantity.is_root else slice(None)
        if not len(values := values[kept]):
            continue
        for statistic, interval_of in STATISTICS.items():
            interval = interval_of(values, None if links is None else links[kept])
            if quantity.unit:
                interval = (
                    Interval(*map(math.sqrt, interval)) if quantity.is_root else interval.db()
                )
            bounds = [None if math.isnan(bound) else bound for bound in interval[1:]]
            row |= zip(quantity.columns(statistic), [interval.value, *bounds], strict=True)
    for name in ("paths_found", "count_exact", "feedback_bits"):
        if name in scores:
            row[name] = float(scores[name].mean())
    for name in ("downlink_snr", "uplink_snr"):
        if name in scores:
            row[f"{name}_db"] = float(10 * scores[name].mean().log10())
    if "seconds" in scores:
        row["seconds"] = float(scores["seconds"].median())
    return row
