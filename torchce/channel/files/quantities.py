"""A plain table's gains, delays and angles, each in the unit that its name or an option states."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from torchce.channel.files.columns import Column
from torchce.channel.files.fields import SCALE, Field, Gain
from torchce.channel.files.options import UNITS, Options
from torchce.channel.files.rays import Rays

_DECIBELS = {"db": 0, "dbw": 0, "dbm": -30}
_WATTS = {"linear": 1, "w": 1, "mw": 1e-3}
_SIZES = ("amplitude", "power", "loss", "gain")


@dataclass(frozen=True)
class Quantities:
    """The columns of a table that describe its paths.

    Attributes:
        found: The column for each role.
        values: The values for each role.
        options: The units that the names do not state.
        lines: The line of each row in a text file, for messages.
    """

    found: Mapping[str, Column]
    values: Mapping[str, np.ndarray]
    options: Options
    lines: np.ndarray | None

    def gain(self) -> Gain:
        """The complex gains, however the table writes them, with 0 where its mask says so."""
        gain = self._unmasked_gain()
        if "mask" not in self.values:
            return gain
        return Gain(np.where(self.values["mask"] == 1, gain.values, 0))

    def delay(self) -> Field:
        """The delays."""
        return self._field("delay", "delay_unit")

    def direction(self, end: str) -> tuple[Field, Field]:
        """The azimuth, and the elevation or zenith angle, at the end `"tx"` or `"rx"`."""
        azimuth = self._field(f"{end}_azimuth", "angle_unit")
        if f"{end}_zenith" in self.found:
            tilt, zenith = self._field(f"{end}_zenith", "angle_unit"), True
            renamed = {tilt.name: f"{'aod' if end == 'tx' else 'aoa'}_el_{tilt.unit}"}
            hint = f"if it is an elevation from the horizon, set columns={renamed}"
        else:
            tilt = self._field(f"{end}_elevation", "angle_unit")
            zenith = self.options.elevation_from == "zenith"
            other, level = ("horizon", "level") if zenith else ("zenith", "straight up")
            hint = f"if 0 is {level}, set elevation_from={other!r}"
        return azimuth, replace(tilt, zenith=zenith, advice=f"{hint}, or else {tilt.advice}")

    def doppler(self) -> Field | None:
        """The Doppler shifts, if they are read. They are in hertz unless their name says kHz."""
        if "doppler" not in self.values:
            return None
        name, _, unit = self.found["doppler"]
        if unit not in (None, "hz", "khz"):
            raise ValueError(f"{name!r} is in {unit}, but a Doppler shift must be in Hz or kHz")
        return Field(name, self.values["doppler"], unit or "hz")

    def unit_warnings(self, rays: Rays) -> Iterator[str]:
        """Warnings of values that are possible in their units, but far likelier in others."""
        angles = [*self.direction("tx"), *self.direction("rx")]
        if len(rays.link) > 3 and all(
            field.unit == "deg" and not (abs(field.values) > 2 * math.pi).any() for field in angles
        ):
            yield "every angle is under 6.3 degrees; check that they are not radians"
        if 0 < abs(rays.delay).max(initial=0) < 1e-11:
            yield f"every delay is under 0.01 ns; check that they are in {self.delay().unit}"
        if "phase" in self.found:
            phases, unit = abs(self._stated("phase")), self._stated_unit("phase", "angle_unit")
            if unit == "rad" and 30 < phases.max(initial=0) <= 360:
                yield f"phases reach {phases.max():.0f} radians; check that they are not degrees"
            if unit == "deg" and len(phases) > 3 and phases.max() <= 2 * math.pi:
                yield "every phase is under 6.3 degrees; check that they are not radians"
        role = self._size_role()
        if role and len(sizes := self._stated(role)):
            name, unit = self.found[role].name, self._stated_unit(role, "gain_unit")
            if unit is None and (abs(sizes).max() > 1 or (len(sizes) > 1 and sizes.max() < 0)):
                yield (
                    f"{name!r} states no unit and runs from {sizes.min():g} to {sizes.max():g}; it "
                    "was read as an amplitude. Set gain_unit='linear' if it is one, or else 'db'"
                )
            if unit in _DECIBELS and sizes.min() > 0 and sizes.max() < 0.01:
                yield f"{name!r} is always between 0 and 0.01 dB; check that it is not linear"
            if unit in _DECIBELS and role == "loss" and sizes.max() < 0:
                yield f"{name!r} is a loss, but negative; if it is a gain, name it power_db"

    def _size_role(self) -> str | None:
        """The column of real numbers that holds the gains' size, unless the gains are complex."""
        if {"real", "imag"} <= self.values.keys():
            return None
        if "gain" in self.values:
            if self.values["gain"].dtype.kind == "c" and self.found["gain"].unit not in _DECIBELS:
                return None
            if "phase" not in self.values:
                return "gain"
        return next(role for role in _SIZES if role in self.values)

    def _unmasked_gain(self) -> Gain:
        role = self._size_role()
        if role is None and {"real", "imag"} <= self.values.keys():
            with np.errstate(invalid="ignore"):
                return Gain(self._real("real") + 1j * self._real("imag"))
        if role is None:
            return Gain(self.values["gain"])
        if "phase" not in self.values:
            return self._real_gain()
        plain = role == "amplitude" and not self._stated_unit(role, "gain_unit")
        unit = "linear" if plain else self._unit(role, "gain_unit")
        phase = self._real("phase") * np.float64(SCALE[self._unit("phase", "angle_unit")])
        size, sign = self._real(role).astype(float), -1 if role == "loss" else 1
        if unit in _DECIBELS:
            return Gain.from_decibels(sign * size, phase, _DECIBELS[unit])
        negative = (size < 0) & (size != -1)
        self._refuse(role, negative, "cannot be negative; if it is in dB, set gain_unit='db'")
        with np.errstate(all="ignore"):
            size = size.clip(0) * _WATTS[unit]
            amplitude = size if role in ("amplitude", "gain") else size ** (sign / 2)
            return Gain(np.where(size == 0, 0, amplitude * np.exp(1j * phase)))

    def _real_gain(self) -> Gain:
        """A real `gain` with no phase column. MATLAB drops imaginary parts that are all zero."""
        sizes, unit = self._stated("gain"), self._stated_unit("gain", "gain_unit")
        if unit in _DECIBELS or (not unit and len(sizes) and sizes.min() < -1 and sizes.max() < 0):
            raise ValueError(
                f"{self.found['gain'].name!r} seems to be in decibels, and there is no phase; add "
                "a column phase_deg, or set gain_unit='linear' if these are real gains"
            )
        return Gain(self.values["gain"])

    def _stated(self, role: str) -> np.ndarray:
        """The distinct values of a column, without 0 and what pads."""
        values = self.values[role].real
        exists = (self.values["delay"] != -1) & (self.values.get("mask", 1) == 1)
        return np.unique(values[exists & np.isfinite(values) & (values != 0)]).astype(float)

    def _stated_unit(self, role: str, option: str) -> str | None:
        return self.found[role].unit or getattr(self.options, option)

    def _unit(self, role: str, option: str) -> str:
        name, unit = self.found[role].name, self._stated_unit(role, option)
        choices = ", ".join(map(repr, UNITS[option]))
        if unit is None:
            raise ValueError(
                f"{name!r} states no unit; set {option} to one of {choices}, or end its name "
                "with one"
            )
        if unit not in UNITS[option]:
            raise ValueError(f"{name!r} cannot be in {unit}; use one of {choices}")
        return unit

    def _field(self, role: str, option: str) -> Field:
        column = self.found[role]
        advice = "correct the unit in its name" if column.unit else f"check {option}"
        return Field(column.name, self.values[role], self._unit(role, option), advice=advice)

    def _real(self, role: str) -> np.ndarray:
        self._refuse(role, abs(self.values[role].imag) > 0, "must be real")
        return self.values[role].real

    def _refuse(self, role: str, wrong: np.ndarray, why: str) -> None:
        if wrong.any():
            index = tuple(np.argwhere(wrong)[0].tolist())
            place = f"index {list(index)}" if self.lines is None else f"line {self.lines[index]}"
            value = self.values[role][index]
            raise ValueError(f"{place}: {self.found[role].name} is {value:g}, but it {why}")
