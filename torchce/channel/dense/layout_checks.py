"""Checks that a channel is laid out as the system expects.

In a sum of a few plane waves, each entry can be linearly predicted from its neighbours along the
subcarriers and along each axis of an array. That fails if the entries are in the wrong order. So we
try every other order that fits the channel's shape, and warn if one of them makes the prediction
far better.
"""

import math
import warnings
from collections import Counter
from collections.abc import Iterator
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchce.channel.dense.content_checks import (
    LATE,
    not_a_response,
    subcarrier_warnings,
    timing_warnings,
)
from torchce.channel.dense.unused import without_unused
from torchce.checks import is_traced
from torchce.linalg.constants import on_device
from torchce.system import System

# A check reads this many links, and this many entries along each axis that it does not test.
_LINKS, _ENTRIES = 8, 6
# The highest order of linear prediction, and the relative error that counts as exact.
_MAX_ORDER, _EXACT = 8, 1e-6
# Another order is clearly the right one if it cuts the error by this factor.
_CLEAR_FACTOR = 30
_CHECKS_PER_SHAPE = 100
OPTIONS = "options of torchce.convert_dense"
_checks: WeakKeyDictionary[System, Counter[tuple[int, ...]]] = WeakKeyDictionary()


def warn_of_layout(channel: Any, system: System) -> None:
    """Warns if a dense tensor, or the delays of `Paths`, clearly contradict the system.

    For each system and shape, only the first 100 channels are checked, so that a training loop is
    not slowed down.
    """
    dense = isinstance(channel, Tensor)
    paths = all(hasattr(channel, name) for name in ("gain", "delay", "mask"))
    if is_traced() or not (dense or paths):
        return
    seen, shape = _checks.setdefault(system, Counter()), (channel if dense else channel.delay).shape
    seen[shape] += 1
    if seen[shape] > _CHECKS_PER_SHAPE:
        return
    if dense:
        warn_of_dense(layout_warnings(channel, system))
    elif _paths_are_late(channel, system):
        advice = "count each link's delays from its first arrival"
        warnings.warn(f"much of the {LATE}; {advice}", stacklevel=2)


def warn_of_dense(messages: list[str]) -> None:
    """Gives the messages of `layout_warnings` as warnings."""
    for text in messages:
        warnings.warn(f"a dense channel: {text} ({OPTIONS})", stacklevel=3)


@torch.no_grad()
def layout_warnings(dense: Tensor, system: System) -> list[str]:
    """The warnings for `[B, K, N_UD, N_BS]`. Each names the option of `convert_dense` to check."""
    if not len(given := first_links(dense, system)):
        return []
    sample = without_unused(given, system)
    if reason := next(_axis_order(sample, system), None) or not_a_response(sample, system):
        return [reason]
    # If the entries are in the wrong order, the power-delay profile means nothing.
    order = list(_entry_order(sample, system))
    return [*subcarrier_warnings(given, system), *(order or timing_warnings(sample, system))]


def first_links(dense: Tensor, system: System) -> Tensor:
    """The first few links that are not zero on the pilot subcarriers."""
    links = (dense[:, on_device(system.pilots, dense.device), 0, 0] != 0).any(1).nonzero()[:, 0]
    # A slice is not copied, which saves 21 MB a link at the paper's size.
    return dense[:_LINKS] if len(links) == len(dense) else dense[links[:_LINKS]]


def _axis_order(dense: Tensor, system: System) -> Iterator[str]:
    def ends(dense: Tensor) -> Tensor:
        return _array_error(dense, system.ud_array) + _array_error(dense.mT, system.bs_array)

    for order in ((2, 1, 3), (2, 3, 1), (3, 1, 2), (3, 2, 1)):
        other = dense.permute(0, *order)
        if other.shape == dense.shape:
            error, than = _subcarrier_error(other), _subcarrier_error(dense)
            # A line array may well be easier to predict than the band, but then loses as much.
            if _clearly_lower(error, than) and _clearly_lower(
                error + ends(other), than + ends(dense)
            ):
                yield f"its subcarriers seem to lie along axis {order[0]}; check layout and axes"
    alike = system.ud.antennas == system.bs.antennas and system.ud_array != system.bs_array
    if alike and _clearly_lower(ends(dense.mT), ends(dense)):
        yield "its axes for the UD and the BS seem to be swapped; check axes and transmitter"


def _entry_order(dense: Tensor, system: System) -> Iterator[str]:
    if _clearly_lower(_subcarrier_error(dense, from_fft=True), _subcarrier_error(dense)):
        yield "its subcarriers seem not to ascend in frequency; check subcarrier_order ('fft'?)"
    for name, end, array in (("UD", dense, system.ud_array), ("BS", dense.mT, system.bs_array)):
        # By columns, a square array is only mirrored and a line is the same.
        if array[0] == array[1] or min(array) == 1:
            continue
        if _clearly_lower(_array_error(end, array, by_columns=True), _array_error(end, array)):
            yield (
                f"the {name}'s antennas seem not to be numbered row by row; check antenna_order "
                f"('columns'?), and that {name.lower()}_array={array} is (horizontal, vertical)"
            )


@torch.no_grad()
def _paths_are_late(paths: Any, system: System) -> bool:
    """Whether most links have most of their power past the prefix."""
    power = paths.gain.abs().square().where(paths.mask, 0)
    late = power.where(paths.delay > system.max_delay + 1 / system.bandwidth, 0)
    return bool((2 * late.sum(1) > power.sum(1)).sum() * 2 > len(power))


def _clearly_lower(error: Tensor, than: Tensor) -> bool:
    """Whether the median link's error is far lower at some prediction order, and higher at none.

    An error counts as higher only if it is more than twice as large.
    """
    # Deterministic CUDA refuses `median` along an axis.
    gain = (than - error).quantile(0.5, 0, interpolation="lower")
    return bool(gain.max() > math.log(_CLEAR_FACTOR) and gain.min() > -math.log(2))


def _subcarrier_error(dense: Tensor, from_fft: bool = False) -> Tensor:
    rows = _thinned(dense, 2, 3).flatten(2).mT
    return _prediction_error(torch.fft.fftshift(rows, 2) if from_fft else rows)


def _array_error(dense: Tensor, array: tuple[int, int], by_columns: bool = False) -> Tensor:
    """The error along both axes of the array whose antennas are axis 2."""
    antennas = _thinned(dense, 1, 3).mT.flatten(1, 2)
    grid = antennas.unflatten(2, array).mT if by_columns else antennas.unflatten(2, array[::-1])
    return _prediction_error(grid.flatten(1, 2)) + _prediction_error(grid.mT.flatten(1, 2))


def _thinned(dense: Tensor, *axes: int) -> Tensor:
    """A few entries along each of `axes`. An odd step does not stay in one column of an array."""
    for axis in axes:
        step = max(dense.shape[axis] // _ENTRIES, 1) | 1
        dense = dense.movedim(axis, 0)[::step].movedim(0, axis)
    return dense


def _prediction_error(rows: Tensor) -> Tensor:
    """The logarithm of the relative error of linear prediction along `[links, rows, entries]`.

    Returns:
        `[links, 8]`, for predictions from 1 to 8 neighbours, as far as the rows are long enough.
        It is NaN, and so less than no other, where too few neighbours are not null.
    """
    most = min(_MAX_ORDER, rows.shape[2] // 2, rows[0].numel() // 8)
    runs = rows.to(torch.complex128).unfold(2, most + 1, 1).flatten(1, 2)
    whole = (runs != 0).all(2, keepdim=True)  # A null subcarrier predicts nothing.
    gram = runs.mH @ (runs * whole)
    identity = torch.eye(most + 1, dtype=gram.dtype, device=gram.device)
    power = gram.diagonal(0, 1, 2).real.mean(1)[:, None, None]
    gram = torch.where(power > 0, gram / power, identity) + _EXACT * identity
    # Entry p of a Cholesky factor's diagonal is what the p entries before it leave unexplained.
    errors = torch.linalg.cholesky_ex(gram).L.diagonal(0, 1, 2).real.square()
    errors = errors.where(whole.sum(1) > 2 * most, math.nan)
    return errors[:, [min(order, most) for order in range(1, _MAX_ORDER + 1)]].log()
