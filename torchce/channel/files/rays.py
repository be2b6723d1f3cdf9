"""What every reader returns: paths in the scene's frame, before any array is placed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Rays:
    """The paths of all links, one after another, so that a long link pads no other.

    Attributes:
        format: The format's name, for the report.
        links: The number of links, those without a path included.
        link: The link of each path, `[N]`, ascending.
        gain: Complex, `[N]`.
        delay: In seconds, `[N]`.
        departure: (azimuth, elevation from the horizon) at the transmitter in radians, `[N, 2]`.
        arrival: The same at the receiver, pointing back along the path.
        doppler: In hertz, `[N]`, if it was asked for. A path that shortens has a positive one.
        separation: From each link's transmitter to its receiver in metres, `[links, 3]`, if known.
        groups: An integer for each link, shared by those between the same two nodes.
        nodes: The names of each link's transmitter and receiver, `[links, 2]`.
        all_pairs: Whether the source pairs nodes without regard to which is a BS.
        tx_orientation: The transmitter's orientation, if the source states it.
        rx_orientation: The receiver's.
        local_angles: Whether the angles are in each array's own frame instead of the scene's.
        carrier_phase: Whether `gain` holds the carrier's phase, in the words of that option.
            `None` where neither the source nor its format says.
        reflects_by_pi: Whether a reflection adds just pi to the phase, as in NIST's model.
        carrier_frequency: In hertz, if the source states it.
        incomplete: Paths that were left out because a value was missing or infinite.
        notes: How the file was understood, for the report.
        warnings: What the user should check.
    """

    format: str
    links: int
    link: np.ndarray
    gain: np.ndarray
    delay: np.ndarray
    departure: np.ndarray
    arrival: np.ndarray
    doppler: np.ndarray | None = None
    separation: np.ndarray | None = None
    groups: np.ndarray | None = None
    nodes: np.ndarray | None = None
    all_pairs: bool = False
    tx_orientation: Any = None
    rx_orientation: Any = None
    local_angles: bool = False
    carrier_phase: str | None = None
    reflects_by_pi: bool = False
    carrier_frequency: float | None = None
    incomplete: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()

    def noting(self, *notes: str) -> "Rays":
        """The same rays with more notes."""
        return replace(self, notes=self.notes + notes)

    def warning(self, *warnings: str) -> "Rays":
        """The same rays with more warnings."""
        return replace(self, warnings=self.warnings + warnings)

    def first_by(self, key: np.ndarray) -> np.ndarray:
        """For each link that has paths, the index of its path with the least `key`."""
        by_link_then_key = np.lexsort((key, self.link))
        link_starts = np.flatnonzero(np.diff(self.link, prepend=-1))
        return by_link_then_key[link_starts]


def join(parts: Sequence[Rays]) -> Rays:
    """The links of several sources, one source after another."""
    starts = np.cumsum([0, *(part.links for part in parts)])
    gain, delay, departure, arrival = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("gain", "delay", "departure", "arrival")
    )
    shifts = [part.doppler for part in parts if part.doppler is not None]
    return Rays(
        parts[0].format,
        int(starts[-1]),
        np.concatenate([part.link + start for part, start in zip(parts, starts, strict=False)]),
        gain,
        delay,
        departure,
        arrival,
        np.concatenate(shifts) if len(shifts) == len(parts) else None,
        incomplete=sum(part.incomplete for part in parts),
        warnings=tuple(dict.fromkeys(text for part in parts for text in part.warnings))[:5],
    )
