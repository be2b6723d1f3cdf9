"""The mean and the median of trials, with 95% confidence intervals."""

import math
from typing import NamedTuple

import torch
from scipy.special import bdtr, stdtrit
from torch import Tensor

_TAIL = 0.025
_RESAMPLES = 1000
# Past this many values, resampling sums of values gives the same interval for less work.
_MAX_VALUES = 2048


class Interval(NamedTuple):
    """An estimate and its 95% confidence interval. The limits are NaN with too few trials."""

    value: float
    low: float
    high: float

    def db(self) -> "Interval":
        """The same powers in decibels."""
        return Interval(*(-math.inf if x <= 0 else 10 * math.log10(x) for x in self))


def mean_interval(values: Tensor, groups: Tensor | None = None) -> Interval:
    """The mean, with the interval of a seeded percentile bootstrap that is widened by Student's t.

    A few failed trials dominate a mean NMSE, so the interval is asymmetric. It cannot account for
    failures that are too rare to have occurred in these trials.

    Args:
        values: One for each trial, `[N]`.
        groups: Integers `[N]`. Trials that share one, as repeats of a link do, are not independent
            and are resampled together.
    """
    values, groups, count = _prepare(values, groups)
    mean = float(values.mean())
    if count < 2 or not math.isfinite(mean):
        return Interval(mean, math.nan, math.nan)
    bins = min(count, _MAX_VALUES)
    sums, sizes = (groups.remainder(bins).bincount(each, bins) for each in (values, None))
    generator = torch.Generator("cpu").manual_seed(0)
    picks = torch.randint(bins, (_RESAMPLES, bins), generator=generator, device="cpu")
    means = (sums[picks].sum(1) / sizes[picks].sum(1)).sort().values
    # The plain percentiles are too narrow for few trials.
    reach = math.sqrt(bins / (bins - 1)) * stdtrit(bins - 1, 1 - _TAIL)
    cut = int(_RESAMPLES * math.erfc(reach / math.sqrt(2)) / 2)
    return Interval(mean, min(float(means[cut]), mean), max(float(means[-1 - cut]), mean))


def median_interval(values: Tensor, groups: Tensor | None = None) -> Interval:
    """The median, with a distribution-free interval between two order statistics.

    The interval needs at least six trials. With `groups`, as in `mean_interval`, each group counts
    as one trial.
    """
    values, _, count = _prepare(values, groups)
    ordered, size = values.sort().values, len(values)
    median = float(ordered[(size - 1) // 2] + ordered[size // 2]) / 2
    if values.isnan().any():
        return Interval(math.nan, math.nan, math.nan)
    outside = int((bdtr(range(count), count, 0.5) <= _TAIL).sum())
    if not outside:
        return Interval(median, math.nan, math.nan)
    cut = (outside - 1) * size // count
    return Interval(median, float(ordered[cut]), float(ordered[-1 - cut]))


def _prepare(values: Tensor, groups: Tensor | None) -> tuple[Tensor, Tensor, int]:
    if values.ndim != 1 or not len(values):
        raise ValueError(f"values must have shape [trials >= 1], got {list(values.shape)}")
    values = values.detach().to("cpu", torch.float64)
    if groups is None:
        return values, torch.arange(len(values), device="cpu"), len(values)
    distinct, groups = groups.cpu().unique(return_inverse=True)
    return values, groups, len(distinct)
