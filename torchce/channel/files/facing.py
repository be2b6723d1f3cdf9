"""Which way the two arrays face, and how each of them sees the paths."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from torchce.channel.files import geometry
from torchce.channel.files.groups import number
from torchce.channel.files.options import Options
from torchce.channel.files.rays import Rays

# A path in the plane of a panel stays in front of it when its angles are rounded to single.
_GRAZING = -1e-6


class View(NamedTuple):
    """One array's view of the paths.

    Attributes:
        end: `"bs"` or `"ud"`.
        orientation: A name, or (yaw, pitch, roll) for each link, or `None` if nobody states it.
        direction: A unit vector along each path, in the array's frame, `[N, 3]`.
    """

    end: str
    orientation: str | np.ndarray | None
    direction: np.ndarray

    @property
    def behind(self) -> np.ndarray:
        """Which paths lie behind the panel."""
        return self.direction[:, 0] < _GRAZING

    @property
    def turned(self) -> bool:
        """Whether the array has a fixed orientation other than +x."""
        if isinstance(self.orientation, np.ndarray):
            return bool(self.orientation.any())
        return self.orientation in ("up", "down")

    def __str__(self) -> str:
        orientation = (0, 0, 0) if self.orientation is None else self.orientation
        return f"the {self.end.upper()} {geometry.describe(orientation)}"


def view(rays: Rays, strongest: np.ndarray, options: Options, end: str) -> View:
    """The view of one end. `strongest` is the index of each link's strongest path."""
    sends = options.transmitter == end
    angles = rays.departure if sends else rays.arrival
    stated = getattr(options, f"{end}_orientation")
    if stated is None:
        stated = rays.tx_orientation if sends else rays.rx_orientation
    towards = np.zeros((rays.links, 2))
    towards[rays.link[strongest]] = angles[strongest]
    node = None if rays.nodes is None else number(rays.nodes[:, 0 if sends else 1])
    orientation = (0, 0, 0) if stated is None else stated
    rotations = geometry.orient(f"{end}_orientation", orientation, towards, node)
    named = stated is None or isinstance(stated, str)
    direction = geometry.local_direction(angles, rotations, rays.link)
    return View(end, stated if named else rotations, direction)


def advice(rays: Rays, views: Sequence[View]) -> str:
    """What to do about paths that lie behind a panel."""
    unstated = " and ".join(f"{it.end}_orientation" for it in views if it.orientation is None)
    if rays.local_angles:
        return "turn the arrays in the ray tracer, or set keep_behind=True"
    if unstated:
        return f"set {unstated} to {geometry.CHOICES}, or keep_behind=True"
    return "check bs_orientation and ud_orientation, or set keep_behind=True"


def orientation_warnings(
    rays: Rays, views: Sequence[View], strongest: np.ndarray, options: Options
) -> Iterator[str]:
    """Warnings of an array that is turned twice, or that looks away from most links."""
    for it in views:
        if rays.local_angles and it.turned:
            yield (
                f"its angles are already in each array's own frame, and {it.end}_orientation "
                "turned them again; leave it out unless the ray tracer's array faced +x"
            )
    assumed = [it for it in views if it.orientation is None and not options.keep_behind]
    for blamed in (assumed, views):
        lost = int(np.any([it.behind[strongest] for it in blamed], 0).sum())
        if 2 * lost > len(strongest):
            fact = f"the strongest path of {lost:,} of {len(strongest):,} links lies behind a panel"
            if blamed is assumed and not rays.local_angles:
                yield (
                    f"it does not say which way the arrays face, and if they face +x, {fact}; "
                    f"{advice(rays, views)}. A UAV above its users has bs_orientation='down' and "
                    "ud_orientation='up'"
                )
            else:
                yield f"{fact}; {advice(rays, views)}"
            return
