"""From a file's fields to `Rays`: padding is removed, and units are converted and checked.

Padding is a gain of 0, a delay of -1, or NaN in both. In decibels it is also zeros for the delay
and all angles, beside a power of 0 or one 40 dB outside the file's range. A path that lacks only
some of its values is dropped with a warning.

Impossible are a delay above 1 s, an azimuth beyond 360 degrees either way, an elevation beyond 90,
and a zenith angle outside 0 to 180.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from torchce.channel.files.rays import Rays

SCALE = {"s": 1, "ms": 1e-3, "us": 1e-6, "ns": 1e-9, "ps": 1e-12, "rad": 1, "deg": math.pi / 180}
SCALE |= {"hz": 1, "khz": 1e3}
# Longer than the way to a geostationary satellite and back.
_LONGEST_DELAY = 1.0
# Room for an angle that was rounded, such as 1.571 or 6.3.
_SLACK = 0.02
# An amplitude that stands 40 dB apart from those of all of a file's paths is not one of them.
_APART = 100


@dataclass(frozen=True)
class Field:
    """A delay, an angle or a Doppler shift of every path, as the file has it.

    Attributes:
        name: The file's name for it.
        values: `[N]`, or `[links, paths]` with padding.
        unit: A key of `SCALE`.
        zenith: Whether this is an angle from the zenith.
        advice: What to do if the values do not fit the unit.
    """

    name: str
    values: np.ndarray
    unit: str
    zenith: bool = False
    advice: str = "check the file's units"


@dataclass(frozen=True)
class Gain:
    """The complex gain of every path.

    Attributes:
        values: `[N]`, or `[links, paths]` with padding.
        zero: The gain that a 0 in the file stands for, which is not 0 if the file has decibels.
    """

    values: np.ndarray
    zero: float = 0.0

    @staticmethod
    def from_decibels(power: np.ndarray, phase: np.ndarray, offset_db: float = 0) -> "Gain":
        """`10^((power + offset_db) / 20) exp(j phase)`, with the phase in radians."""
        with np.errstate(all="ignore"):
            size = 10 ** ((power.astype(float) + offset_db) / 20)
            values = np.where(size == 0, 0, size * np.exp(1j * phase.astype(float)))
        return Gain(values, 10 ** (offset_db / 20))


def collect(
    format: str,
    gain: Gain,
    delay: Field,
    departure: tuple[Field, Field],
    arrival: tuple[Field, Field],
    doppler: Field | None = None,
    *,
    link: np.ndarray | None = None,
    links: int = 0,
    lines: np.ndarray | None = None,
) -> Rays:
    """Removes the padding, converts the units and refuses values that they make impossible.

    Args:
        format: The format's name.
        gain: `[links, paths]`, or `[N]` together with `link` and `links`.
        delay: Shaped like the gain. A delay of -1 or NaN pads, as does a gain of 0 or NaN.
        departure: Azimuth and elevation.
        arrival: Azimuth and elevation.
        doppler: The Doppler shifts, if they are read.
        link: The link of each path, in any order.
        links: The number of links.
        lines: The line of each path in a text file, for messages.
    """
    geometry, values = (delay, *departure, *arrival), gain.values
    fields = geometry if doppler is None else (*geometry, doppler)
    _check_fields(fields, values.shape)
    no_gain, no_delay = np.isnan(values), np.isnan(delay.values)
    padding = (values == 0) | (delay.values == -1) | (no_gain & (no_delay | (delay.values == 0)))
    finite = np.all([np.isfinite(values), *(np.isfinite(field.values) for field in fields)], 0)
    index, partial = np.flatnonzero(finite & ~padding), np.flatnonzero(~finite & ~padding)
    if link is None:
        links, link = len(values), index // max(values.shape[1], 1)
    else:
        index = index[np.argsort(link[index], kind="stable")]
        link = link[index]

    def place(entry: int) -> str:
        position = [int(i) for i in np.unravel_index(entry, values.shape)]
        return f"index {position}" if lines is None else f"line {lines[entry]}"

    unfilled, doubtful = _unfilled(gain, geometry, index, link)
    warnings = [
        f"{place(entry)}: {_lacking(fields, entry)} is missing or infinite; every such path was "
        "dropped"
        for entry in partial[:1]
    ] + [
        f"{place(entry)}: every value is 0, which was read as a path of 0 dB; if it is padding, "
        "give it a delay of NaN"
        for entry in index[doubtful][:1]
    ]
    notes = [f"{unfilled.sum():,} entries with no delay and no angle were read as padding"]
    index, link = index[~unfilled], link[~unfilled]

    def angles(azimuth: Field, elevation: Field) -> np.ndarray:
        low, high = (0, math.pi) if elevation.zenith else (-math.pi / 2, math.pi / 2)
        around = _convert(azimuth, index, -2 * math.pi, 2 * math.pi, place)
        up = _convert(elevation, index, low, high, place)
        return np.stack([around, math.pi / 2 - up if elevation.zenith else up], -1)

    return Rays(
        format,
        links,
        link,
        values.reshape(-1)[index].astype(complex),
        _convert(delay, index, -_LONGEST_DELAY, _LONGEST_DELAY, place),
        angles(*departure),
        angles(*arrival),
        None if doppler is None else _convert(doppler, index, -math.inf, math.inf, place),
        incomplete=len(partial),
        notes=tuple(notes if unfilled.any() else ()),
        warnings=tuple(warnings),
    )


def _check_fields(fields: Sequence[Field], shape: tuple[int, ...]) -> None:
    for field in fields:
        if field.values.shape != shape:
            raise ValueError(
                f"{field.name} has shape {list(field.values.shape)} but the gains have "
                f"{list(shape)}; every field needs one value for each path"
            )
        if np.iscomplexobj(field.values) and (abs(field.values.imag) > 0).any():
            raise ValueError(f"{field.name} must be real, but it holds complex numbers")


def _unfilled(
    gain: Gain, fields: Sequence[Field], index: np.ndarray, link: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which of the entries `index` only pad a file in decibels, and which others may.

    Decibels have no number for "no path", so such a file is padded with 0 or, say, -999, beside
    zeros for the delay and the angles. But a link of relative powers may open with a true path
    of 0 dB on both boresights.
    """
    blank = np.all([field.values.reshape(-1)[index] == 0 for field in fields], 0) & (gain.zero > 0)
    if not blank.any():
        return blank, blank
    values = gain.values.reshape(-1)[index]
    zero, first = blank & np.isclose(values, gain.zero, 1e-9, 0), np.diff(link, prepend=-1) > 0
    size = abs(values)
    usual = size if blank.all() else size[~blank]
    apart = (size > usual.max() * _APART) | (size < usual.min() / _APART)
    unfilled = (blank & apart) | (zero & ~first)
    return unfilled, zero & ~unfilled


def _lacking(fields: Sequence[Field], entry: int) -> str:
    return next((f.name for f in fields if not np.isfinite(f.values.flat[entry])), "the gain")


def _convert(
    field: Field, index: np.ndarray, low: float, high: float, place: Callable[[int], str]
) -> np.ndarray:
    """The entries `index` in seconds or radians, which must lie from `low` to `high`."""
    scale, slack = SCALE[field.unit], _SLACK if field.unit in ("rad", "deg") else 0
    values = field.values.reshape(-1)[index].real.astype(float) * scale
    wrong = np.flatnonzero((values < low - slack) | (values > high + slack))
    if len(wrong):
        raise ValueError(
            f"{place(index[wrong[0]])}: {field.name} is {values[wrong[0]] / scale:g} {field.unit}, "
            f"but {'a zenith angle' if field.zenith else 'it'} must lie from {low / scale:.4g} to "
            f"{high / scale:.4g} {field.unit}; {field.advice}"
        )
    return values
