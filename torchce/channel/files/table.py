"""A plain table of paths, once its columns are found: units, gains and links."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchce.channel.files.columns import KEYS, Column, recognise
from torchce.channel.files.groups import node_pairs, number
from torchce.channel.files.options import UNITS, Options
from torchce.channel.files.rays import SCALE, Field, Rays, collect, from_decibels

_NEEDED = {
    "gain (or gain_re and gain_im, or power_db and phase_deg)": (
        {"gain"},
        {"real", "imag"},
        *({size, "phase"} for size in ("amplitude", "power", "loss")),
    ),
    "delay": ({"delay"},),
    "aod_az": ({"tx_azimuth"},),
    "aod_el (or aod_zenith)": ({"tx_elevation"}, {"tx_zenith"}),
    "aoa_az": ({"rx_azimuth"},),
    "aoa_el (or aoa_zenith)": ({"rx_elevation"}, {"rx_zenith"}),
}
_DECIBELS = {"db": 0, "dbm": -30}
_WATTS = {"linear": 1, "mw": 1e-3}


def check_columns(found: Mapping[str, Column], names: Sequence[str]) -> None:
    """Refuses a table that lacks a quantity."""
    missing = [
        name for name, ways in _NEEDED.items() if not any(way <= found.keys() for way in ways)
    ]
    if missing:
        shown = ", ".join(map(repr, names[:20])) + ", ..." * (len(names) > 20)
        raise ValueError(
            f"a table of paths needs {'; '.join(missing)}, but it has {shown or 'nothing'}; "
            "say what its names mean with columns={'its_name': 'delay_ns', ...}"
        )


def table_rays(
    format: str,
    found: Mapping[str, Column],
    values: Mapping[str, np.ndarray],
    names: Sequence[str],
    options: Options,
    lines: np.ndarray | None = None,
) -> Rays:
    """The rays of a table.

    Args:
        format: The format's name.
        found: The column for each role.
        values: For each role `[links, paths]`, or `[N]` with a row for each path.
        names: All the names in the file.
        options: The units that the names do not state.
        lines: The line of each row in a text file.
    """
    table = _Table(found, values, options, lines)
    gain = table.gain()
    if "mask" in values:
        gain = np.where(values["mask"] == 1, gain, 0)
    delay = table.field("delay", "delay_unit")
    ends = [(table.field(f"{end}_azimuth", "angle_unit"), table.tilt(end)) for end in ("tx", "rx")]
    link, links, groups = _links(values) if gain.ndim == 1 else (None, None, None)
    rays = collect(format, gain, delay, *ends, link=link, links=links, lines=lines, groups=groups)

    unknown = ", ".join(repr(n) for n in names if n.strip() and not recognise(n, options))
    notes = [f"not read: {unknown}"] * bool(unknown)
    warnings = list(rays.warnings)
    if gain.ndim == 1 and not values.keys() & set(KEYS):
        (warnings if unknown else notes).append(
            "no column numbers the links, so all rows are one link; if one does, name it with "
            "columns={'its_name': 'link'}"
        )
    angles = [field for end in ends for field in end]
    if len(rays.link) > 3 and all(
        field.unit == "deg" and not (abs(field.values) > 2 * math.pi).any() for field in angles
    ):
        warnings.append("every angle is under 6.3 degrees; check that they are not radians")
    if "phase" in found and (found["phase"].unit or options.angle_unit) == "rad":
        largest = np.nan_to_num(abs(values["phase"])).max(initial=0)
        if 30 < largest <= 360:
            warnings.append(f"phases reach {largest:.0f} radians; check that they are not degrees")
    if 0 < abs(rays.delay).max(initial=0) < 1e-11:
        warnings.append(f"every delay is under 0.01 ns; check that they are in {delay.unit}")
    return replace(rays, notes=tuple(notes), warnings=tuple(warnings))


def _links(values: Mapping[str, np.ndarray]) -> tuple[np.ndarray, int, np.ndarray | None]:
    """The link of each row, in ascending order of their labels, their number and their groups."""
    rows = len(values["delay"])
    link = np.zeros(rows, dtype=int)
    for key in KEYS:
        if key in values:
            rank = np.unique(values[key], return_inverse=True)[1]
            link = np.unique(link * rows + rank, return_inverse=True)[1]
    first = np.unique(link, return_index=True)[1]
    labels = {role: values[role][first] for role in (*KEYS[:3], "group") if role in values}
    if "group" in labels:
        groups = labels["group"]
    elif {"transmitter", "receiver"} <= labels.keys():
        groups = node_pairs(labels["transmitter"], labels["receiver"])
    elif "step" in values and labels:
        groups = number(np.stack([number(label) for label in labels.values()], -1))
    else:
        groups = None
    return link, len(first), groups


class _Table:
    """A table's quantities, each in the unit that its name or an option states."""

    def __init__(
        self,
        found: Mapping[str, Column],
        values: Mapping[str, np.ndarray],
        options: Options,
        lines: np.ndarray | None,
    ) -> None:
        self.found, self.values, self.options, self.lines = found, values, options, lines

    def unit(self, role: str, option: str, allowed: Sequence[str] = ()) -> str:
        column, choices = self.found[role], UNITS[option]
        unit = column.unit or getattr(self.options, option)
        if unit is None:
            raise ValueError(
                f"{column.name!r} states no unit; set {option} to one of "
                f"{', '.join(map(repr, choices))}, or end its name with one"
            )
        if unit not in (allowed or choices):
            raise ValueError(f"{column.name!r} cannot be in {unit}; use one of {choices}")
        return unit

    def field(self, role: str, option: str) -> Field:
        column = self.found[role]
        advice = "correct the unit in its name" if column.unit else f"check {option}"
        return Field(column.name, self.values[role], self.unit(role, option), advice=advice)

    def tilt(self, end: str) -> Field:
        if f"{end}_zenith" in self.found:
            return replace(self.field(f"{end}_zenith", "angle_unit"), zenith=True)
        field = self.field(f"{end}_elevation", "angle_unit")
        zenith = self.options.elevation_from == "zenith"
        hint = (
            "check elevation_from" if zenith else "set elevation_from='zenith' if 0 is straight up"
        )
        return replace(field, zenith=zenith, advice=f"{field.advice}, or {hint}")

    def gain(self) -> np.ndarray:
        values = self.values
        if "real" in values and "imag" in values:
            with np.errstate(invalid="ignore"):
                return self.real("real") + 1j * self.real("imag")
        if "gain" in values and self._is_whole_gain():
            return values["gain"]
        role = next(role for role in ("amplitude", "power", "loss", "gain") if role in values)
        if "phase" not in values:
            raise ValueError(
                f"{self.found[role].name!r} seems to be in decibels, and there is no phase; add "
                "a column phase_deg, or set gain_unit='linear' if these are real gains"
            )
        stated = self.found[role].unit or role != "amplitude"
        unit = self.unit(role, "gain_unit", (*_DECIBELS, *_WATTS)) if stated else "linear"
        size = self.real(role).astype(float)
        if unit in _WATTS:
            self._refuse(role, (size < 0) & (size != -1), "cannot be negative; is it in dB?")
            with np.errstate(divide="ignore"):
                decades = np.log10(size.clip(0) * _WATTS[unit])
            size = decades * (20 if role in ("amplitude", "gain") else 10)
        turn = self.unit("phase", "angle_unit")
        power = (-size if role == "loss" else size) + _DECIBELS.get(unit, 0)
        return from_decibels(power, self.real("phase") * np.float64(SCALE[turn]))

    def real(self, role: str) -> np.ndarray:
        self._refuse(role, abs(self.values[role].imag) > 0, "must be real")
        return self.values[role].real

    def _is_whole_gain(self) -> bool:
        """Whether `gain` holds the phase too. MATLAB saves a complex array as real if it can."""
        gain, unit = self.values["gain"], self.found["gain"].unit or self.options.gain_unit
        if gain.dtype.kind == "c" and self.found["gain"].unit not in _DECIBELS:
            return True
        stated = gain[np.isfinite(gain) & (gain != 0)]
        like_decibels = unit in _DECIBELS or (not unit and len(stated) and (stated < -1).all())
        return "phase" not in self.values and not like_decibels

    def _refuse(self, role: str, wrong: np.ndarray, why: str) -> None:
        if wrong.any():
            index = tuple(np.argwhere(wrong)[0].tolist())
            place = f"index {list(index)}" if self.lines is None else f"line {self.lines[index]}"
            value = self.values[role][index]
            raise ValueError(f"{place}: {self.found[role].name} is {value:g}, but it {why}")
