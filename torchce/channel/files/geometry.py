"""From directions in the scene to directions as an array sees them (3GPP TR 38.901, 7.1)."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

Orientation = str | Sequence[float] | Sequence[Sequence[float]] | np.ndarray

_NAMED = {"up": (0, -math.pi / 2, 0), "down": (0, math.pi / 2, 0)}
CHOICES = "(yaw, pitch, roll) in radians, 'up', 'down' or 'strongest'"


def orient(
    name: str, orientation: Any, strongest: np.ndarray, node: np.ndarray | None = None
) -> np.ndarray:
    """(yaw, pitch, roll) for each link, `[links, 3]`.

    Args:
        name: The option's name, for messages.
        orientation: One triple, a triple for each link or for each node, or a name.
        strongest: (azimuth, elevation) of each link's strongest path, `[links, 2]`.
        node: The node at this end of each link, counted from 0, `[links]`.
    """
    links = len(strongest)
    if isinstance(orientation, str) and orientation == "strongest":
        return np.stack([strongest[:, 0], -strongest[:, 1], np.zeros(links)], -1)
    try:
        named = _NAMED[orientation] if isinstance(orientation, str) else orientation
        angles = np.asarray(named, dtype=float)
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{name} must be {CHOICES}, got {orientation!r}") from None
    if angles.shape[-2:] == (3, 1):  # As Sionna RT's devices give it.
        angles = angles[..., 0]
    if node is not None and angles.shape == (node.max() + 1, 3):
        angles = angles[node]
    if angles.shape not in ((3,), (1, 3), (links, 3)):
        raise ValueError(
            f"{name} must be {CHOICES}, or a triple for each of the {links:,} links, "
            f"got shape {list(angles.shape)}"
        )
    wrong = angles[~(abs(angles) <= 2 * math.pi + 0.02)]
    if len(wrong):
        raise ValueError(f"{name} is in radians, at most 2 pi in size, but it holds {wrong[0]:g}")
    return np.broadcast_to(angles, (links, 3))


def local_direction(angles: np.ndarray, orientation: np.ndarray, link: np.ndarray) -> np.ndarray:
    """Unit vectors `[N, 3]` in the array's frame: boresight, horizontal axis, vertical axis.

    The array is turned by `R = R_z(yaw) R_y(pitch) R_x(roll)`, so it sees `u` as `R^T u`.
    """
    yaw, pitch, roll = orientation.T
    azimuth, level = angles[:, 0] - yaw[link], np.cos(angles[:, 1])
    x, y, z = level * np.cos(azimuth), level * np.sin(azimuth), np.sin(angles[:, 1])
    cos, sin = np.cos(pitch)[link], np.sin(pitch)[link]
    x, z = cos * x - sin * z, sin * x + cos * z
    cos, sin = np.cos(roll)[link], np.sin(roll)[link]
    return np.stack([x, cos * y + sin * z, cos * z - sin * y], -1)


def describe(orientation: Any) -> str:
    """An orientation in words."""
    if isinstance(orientation, str):
        return "faces " + ("the strongest path" if orientation == "strongest" else orientation)
    angles = np.asarray(orientation, dtype=float).reshape(-1, 3)
    if (angles != angles[0]).any():
        return "has an orientation for each link"
    return "has yaw {:.4g}, pitch {:.4g} and roll {:.4g} degrees".format(*np.degrees(angles[0]))
