"""What every reader returns: paths in the scene's frame, before any array is placed."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

# Longer than the way to a geostationary satellite and back.
_LONGEST_DELAY = 1.0
# Room for an angle that was rounded, such as 1.571 or 6.3.
_SLACK = 0.02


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
        groups: An integer for each link, shared by those between the same two nodes.
        tx_orientation: The transmitter's orientation, if the source states it.
        rx_orientation: The receiver's.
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
    groups: np.ndarray | None = None
    tx_orientation: Any = None
    rx_orientation: Any = None
    incomplete: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Field:
    """One quantity of every path, as the file has it.

    Attributes:
        name: The file's name for it.
        values: `[N]`, or `[links, paths]` with padding.
        unit: A key of `SCALE`.
        zenith: Whether this is an angle from the zenith.
        advice: What to do if the unit turns out to be wrong.
    """

    name: str
    values: np.ndarray
    unit: str
    zenith: bool = False
    advice: str = "check the file's units"


SCALE = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "rad": 1, "deg": math.pi / 180}


def from_decibels(power: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """The complex gain of a power in decibels and a phase in radians. NaN stays NaN."""
    with np.errstate(all="ignore"):
        size = 10 ** (power.astype(float) / 20)
        return np.where(size == 0, 0, size * np.exp(1j * phase.astype(float)))


def collect(
    format: str,
    gain: np.ndarray,
    delay: Field,
    departure: tuple[Field, Field],
    arrival: tuple[Field, Field],
    *,
    link: np.ndarray | None = None,
    links: int | None = None,
    lines: np.ndarray | None = None,
    **known: Any,
) -> Rays:
    """Removes the padding, converts the units and refuses values that they make impossible.

    Args:
        format: The format's name.
        gain: `[links, paths]`, or `[N]` together with `link` and `links`.
        delay: Shaped like `gain`. A delay of -1 or NaN pads, as does a gain of 0 or NaN.
        departure: Azimuth and elevation.
        arrival: Azimuth and elevation.
        link: The link of each path, in any order.
        links: The number of links.
        lines: The line of each path in a text file, for messages.
        known: Further attributes of `Rays`.
    """
    fields = (delay, *departure, *arrival)
    for field in fields:
        if field.values.shape != gain.shape:
            raise ValueError(
                f"{field.name} has shape {list(field.values.shape)} but the gains have "
                f"{list(gain.shape)}; every field needs one value for each path"
            )
        if np.iscomplexobj(field.values) and (abs(field.values.imag) > 0).any():
            raise ValueError(f"{field.name} must be real, but it holds complex numbers")
    no_gain, no_delay = (gain == 0) | np.isnan(gain), (delay.values == -1) | np.isnan(delay.values)
    whole = ~no_gain & ~no_delay & np.isfinite(gain)
    for field in fields:
        whole &= np.isfinite(field.values)
    padding = (gain == 0) | (delay.values == -1) | (no_gain & (no_delay | (delay.values == 0)))
    index, partial = np.flatnonzero(whole), np.flatnonzero(~whole & ~padding)
    warnings = tuple(_describe(int(path), fields, lines) for path in partial[:1])
    if link is None or links is None:
        links, link = len(gain), index // max(gain.shape[1], 1)
    else:
        index = index[np.argsort(link[index], kind="stable")]
        link = link[index]

    def place(path: int) -> str:
        return f"link {link[path]}" if lines is None else f"line {lines[index[path]]}"

    def angles(azimuth: Field, elevation: Field) -> np.ndarray:
        low, high = (0, math.pi) if elevation.zenith else (-math.pi / 2, math.pi / 2)
        around = _convert(azimuth, index, -2 * math.pi - _SLACK, 2 * math.pi + _SLACK, place)
        up = _convert(elevation, index, low - _SLACK, high + _SLACK, place)
        return np.stack([around, math.pi / 2 - up if elevation.zenith else up], -1)

    return Rays(
        format,
        links,
        link,
        gain.reshape(-1)[index].astype(complex),
        _convert(delay, index, -_LONGEST_DELAY, _LONGEST_DELAY, place),
        angles(*departure),
        angles(*arrival),
        incomplete=len(partial),
        warnings=warnings,
        **known,
    )


def join(parts: Sequence[Rays], groups: np.ndarray) -> Rays:
    """The links of several sources, one source after another."""
    starts = np.cumsum([0, *(part.links for part in parts)])
    gain, delay, departure, arrival = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("gain", "delay", "departure", "arrival")
    )
    return Rays(
        parts[0].format,
        int(starts[-1]),
        np.concatenate([part.link + start for part, start in zip(parts, starts, strict=False)]),
        gain,
        delay,
        departure,
        arrival,
        groups=groups,
        incomplete=sum(part.incomplete for part in parts),
        warnings=tuple(text for part in parts for text in part.warnings)[:5],
    )


def _describe(path: int, fields: Sequence[Field], lines: np.ndarray | None) -> str:
    """Where the first incomplete path is, and what it lacks."""
    index = [int(i) for i in np.unravel_index(path, fields[0].values.shape)]
    place = f"index {index}" if lines is None else f"line {lines[path]}"
    name = next((f.name for f in fields if not np.isfinite(f.values.flat[path])), "the gain")
    return f"{place}: {name} is missing or infinite; every such path was dropped"


def _convert(
    field: Field, index: np.ndarray, low: float, high: float, place: Callable[[int], str]
) -> np.ndarray:
    scale = SCALE[field.unit]
    values = field.values.reshape(-1)[index].real.astype(float) * scale
    wrong = np.flatnonzero((values < low) | (values > high))
    if len(wrong):
        kind = "a zenith angle" if field.zenith else "it"
        slack = _SLACK if field.unit in ("rad", "deg") else 0
        raise ValueError(
            f"{place(wrong[0])}: {field.name} is {values[wrong[0]] / scale:g} {field.unit}, but "
            f"{kind} must lie from {(low + slack) / scale:.4g} to {(high - slack) / scale:.4g} "
            f"{field.unit}; {field.advice}"
        )
    return values
