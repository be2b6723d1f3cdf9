"""What a table's column, or an array file's variable, holds according to its name."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from torchce.channel.files.options import Options


def _lookup(**spellings: str) -> dict[str, str]:
    return {word: meaning for meaning, words in spellings.items() for word in words.split()}


_UNITS = _lookup(
    s="s sec secs second seconds",
    ms="ms msec milliseconds",
    us="us usec microseconds",
    ns="ns nsec nanoseconds",
    ps="ps psec picoseconds",
    deg="deg degs degree degrees",
    rad="rad rads radian radians",
    db="db dbw",
    dbm="dbm",
    linear="linear lin w watt watts",
    mw="mw",
)
_ROLES = _lookup(
    link="link channel sample realization realisation",
    receiver="rx receiver ue ud user",
    transmitter="tx transmitter bs",
    step="step timestep snapshot frame",
    group="group groups",
    mask="mask valid",
    path="path ray",
    gain="gain gains a alpha complexgain gaincomplex coefficient",
    real="re real gainre gainreal realgain regain are areal alphare alphareal",
    imag="im imag gainim gainimag imaggain imgain aim aimag alphaim alphaimag gainimaginary",
    amplitude="amplitude amp magnitude mag gainabs absgain gainmagnitude",
    power="power pwr receivedpower rxpower",
    loss="loss pathloss",
    phase="phase gainphase",
    delay="delay delays tau toa timeofarrival propagationdelay",
    tx_azimuth="aod phit",
    tx_elevation="eod",
    tx_zenith="zod thetat",
    rx_azimuth="aoa phir",
    rx_elevation="eoa",
    rx_zenith="zoa thetar",
)
_ENDS = _lookup(tx="aod dod departure tx", rx="aoa doa arrival rx", bs="bs", ud="ud ue")
_AXES = _lookup(azimuth="az azi azim azimuth", elevation="el elev elevation", zenith="zen zenith")
_ANGLES = {
    name: (end, axis)
    for first, end in _ENDS.items()
    for second, axis in _AXES.items()
    for name in (first + second, second + first)
}
_FILLERS = {"id", "idx", "index", "no", "number", "angle", "of", "in"}

KEYS = ("link", "transmitter", "receiver", "step")
LABELS = (*KEYS, "group")


class Column(NamedTuple):
    """A name in the file, what it holds and the unit that it states."""

    name: str
    role: str
    unit: str | None


def words(name: str) -> list[str]:
    """The words of a name in lower case, whatever separates them."""
    text = unicodedata.normalize("NFKC", name.replace("\u00ba", "\u00b0")).casefold()
    return re.findall(r"[^\W_]+", text.replace("\u00b0", " deg ").replace("\u03bc", "u"))


def is_unit(text: str) -> bool:
    """Whether a cell holds a unit or nothing, as those in a row of units do."""
    return all(word in _UNITS for word in words(text))


def recognise(name: str, options: Options) -> Column | None:
    """The meaning of one name, after the renaming that `options.columns` asks for."""
    meant: str | None = name
    if isinstance(options.columns, Mapping):
        renamed = {tuple(words(str(old))): new for old, new in options.columns.items()}
        meant = renamed.get(tuple(words(name)), name)
    # A second try splits camel case, which the first must not: "AoD" and "dB" are one word each.
    for text in (meant or "", re.sub(r"(?<=[a-z])(?=[A-Z][a-z]|I[dD]$|d?D?B)", " ", meant or "")):
        parts = [word for word in words(text) if word not in _FILLERS]
        unit = _UNITS[parts.pop()] if len(parts) > 1 and parts[-1] in _UNITS else None
        if role := _role("".join(parts), options.transmitter):
            return Column(name, role, unit)
    return None


def assign(names: Iterable[str], options: Options) -> dict[str, Column]:
    """The column for each role. Refuses two for one role."""
    found: dict[str, Column] = {}
    for name in names:
        column = recognise(name, options)
        if column is None or column.role == "path":
            continue
        if column.role in found and found[column.role].name == name:
            raise ValueError(f"the name {name!r} appears twice; remove one of the two")
        if column.role in found:
            raise ValueError(
                f"{found[column.role].name!r} and {name!r} both give the "
                f"{column.role.replace('_', ' ')}; leave one out with columns={{{name!r}: None}}"
            )
        found[column.role] = column
    return found


def _role(stem: str, transmitter: str) -> str | None:
    if stem in _ANGLES:
        end, axis = _ANGLES[stem]
        if end in ("bs", "ud"):
            end = "tx" if end == transmitter else "rx"
        return f"{end}_{axis}"
    role = _ROLES.get(stem.removeprefix("path"))
    return _ROLES.get(stem) or (None if role in LABELS else role)
