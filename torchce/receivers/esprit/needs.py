"""What ESPRIT needs of a link, and how many paths it can identify there."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from torchce.receivers.esprit.band import even_subcarriers
from torchce.receivers.esprit.smoothing import window_sizes
from torchce.system import System

_INSTEAD = "the full aperture, NOMP and AdaptiveEstimator have no such need"


def identifiable_paths(sizes: Sequence[int], smoothing: Sequence[int], snapshots: int) -> int:
    """The most paths that unitary ESPRIT resolves on a grid of `sizes` under `smoothing`."""
    window = window_sizes(sizes, smoothing)
    equations = min(math.prod(window) // size * (size - 1) for size in window)
    return min(equations, 2 * snapshots * math.prod(smoothing))


@dataclass(frozen=True)
class Problem:
    """The grid that one end runs ESPRIT on: subcarriers at the BS, then vertical and horizontal.

    An axis along which the array has one antenna is left out.
    """

    end: str
    sizes: tuple[int, ...]
    smoothing: tuple[int, ...]
    snapshots: int

    @property
    def most_paths(self) -> int:
        return identifiable_paths(self.sizes, self.smoothing, self.snapshots)

    def check_paths(self, name: str, count: int) -> None:
        """Refuses more paths than this end can identify."""
        if count > self.most_paths:
            raise ValueError(
                f"{name}={count} is more paths than can be identified: ESPRIT at the {self.end} "
                f"resolves at most {self.most_paths}; lower it, or use a larger sub-array; "
                f"{_INSTEAD}"
            )


def downlink_problem(system: System) -> Problem:
    """The UD's: its sub-array, with every symbol of every pilot subcarrier as a snapshot."""
    if system.ud.antennas == 1:
        raise ValueError(
            "ESPRIT counts the paths by their directions at the UD, so it needs more than the one "
            f"antenna of ud_array={system.ud_array}; {_INSTEAD}"
        )
    sizes, smoothing = _array_axes(system, "ud", "downlink_smoothing")
    return Problem("UD", sizes, smoothing, len(system.pilots) * system.downlink_symbols)


def uplink_problem(system: System) -> Problem:
    """The BS's: evenly spaced subcarriers and its sub-array, with the symbols as snapshots."""
    sizes, smoothing = _array_axes(system, "bs", "uplink_smoothing")
    subcarriers = len(even_subcarriers(system))
    shifts = system.subcarrier_smoothing or subcarriers // 2
    if shifts >= subcarriers:
        raise ValueError(
            f"subcarrier_smoothing={shifts} must be smaller than the {subcarriers} evenly spaced "
            "subcarriers among pilot_subcarriers; None is half of them"
        )
    return Problem("BS", (subcarriers, *sizes), (shifts, *smoothing), system.uplink_symbols)


def _array_axes(system: System, name: str, setting: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The sub-array's sizes and their smoothing along the axes that the array has."""
    end, smoothing = getattr(system, name), getattr(system, setting)
    axes = end.axes[::-1]
    if any(end.sub_array[axis] == 1 for axis in axes):
        raise ValueError(
            f"ESPRIT needs two antennas of {name}_sub_array={end.sub_array} along each axis of "
            f"{name}_array={end.array}, to see a direction; {_INSTEAD}"
        )
    if any(smoothing[axis] >= end.sub_array[axis] for axis in axes):
        raise ValueError(
            f"{setting}={smoothing} must be smaller than {name}_sub_array={end.sub_array} along "
            f"each axis, to leave ESPRIT two antennas; {_INSTEAD}"
        )
    return tuple(end.sub_array[axis] for axis in axes), tuple(smoothing[axis] for axis in axes)
