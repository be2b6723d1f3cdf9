"""What a table's column, or an array file's variable, holds according to its name."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

from torchce.channel.files.options import Options
from torchce.checks import abridged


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
    hz="hz hertz",
    khz="khz",
)
_ROLES = _lookup(
    link="link channel sample realization realisation",
    receiver="rx receiver ue ud user",
    transmitter="tx transmitter bs",
    step="step timestep snapshot frame",
    group="group groups",
    mask="mask valid",
    path="path ray mpc",
    gain="gain gains a alpha complexgain gaincomplex coefficient",
    real="re real gainre gainreal realgain regain are areal alphare alphareal",
    imag="im imag gainim gainimag imaggain imgain aim aimag alphaim alphaimag gainimaginary",
    amplitude="amplitude amp magnitude mag gainabs absgain gainmagnitude",
    power="power pwr receivedpower rxpower",
    loss="loss pathloss",
    phase="phase gainphase",
    delay="delay delays tau toa timeofarrival propagationdelay",
    doppler="doppler dopplers dopplershift dopplerfrequency dopplerfreq fd",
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
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z][a-z]|I[dD]$|d?D?B)")
_ENDING = re.compile(r"(?i)(?<=\w\w)(?=(id|idx|index|[mnpu]s|deg|rad|db[mw]?|mw|linear|k?hz)$)")
# Words in the names of columns that are not read: of those that vary from path to path, and of
# those that count a simulation's runs.
_OF_PATHS = re.compile(
    "(n|num|is)?(path|ray|mpc|tap|cluster|los|bounce|reflect|diffract|scatter|interaction|order"
    "|type|material|doppler|length|xpr|power|gain|phase|delay|note|comment)"
)
_OF_RUNS = re.compile(
    "drop|scen|episode|trial|run|seed|iter|batch|time|slot|freq|carrier|position|loc|site|cell|ap$"
)
_NEEDED = {
    "gain (or gain_re and gain_im, or power_db and phase_deg)": (
        {"gain"},
        {"real", "imag"},
        *({size} for size in ("amplitude", "power", "loss")),
    ),
    "delay": ({"delay"},),
    "aod_az": ({"tx_azimuth"},),
    "aod_el (or aod_zenith)": ({"tx_elevation"}, {"tx_zenith"}),
    "aoa_az": ({"rx_azimuth"},),
    "aoa_el (or aoa_zenith)": ({"rx_elevation"}, {"rx_zenith"}),
    "a phase (phase_deg or phase_rad)": ({"phase"}, {"gain"}, {"real", "imag"}),
}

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
    meant = _renamed(name, options) or ""
    # Later tries split camel case, which the first must not ("AoD" and "dB" are one word each),
    # and then what camel case becomes in capitals.
    for text in (meant, _CAMEL_CASE.sub(" ", meant), _ENDING.sub(" ", meant)):
        parts = [word for word in words(text) if word not in _FILLERS]
        unit = _UNITS[parts.pop()] if len(parts) > 1 and parts[-1] in _UNITS else None
        role = _role("".join(parts), options.transmitter)
        if role == "doppler" and not options.doppler:
            return None
        # "Rx (dBm)" is no receiver's label.
        if role and not (role in LABELS and unit not in (None, "s", "ms", "us", "ns", "ps")):
            return Column(name, role, unit)
    return None


def assign(names: Iterable[str], options: Options) -> dict[str, Column]:
    """The column for each role. Only by `options.columns` can several number the links."""
    found: dict[str, Column] = {}
    for name in names:
        column = recognise(name, options)
        if column is None or column.role == "path":
            continue
        earlier = found.setdefault(column.role, column)
        if earlier is column:
            continue
        if earlier.name == name:
            raise ValueError(f"the name {name!r} appears twice; remove one of the two")
        if column.role not in KEYS or all(_renamed(n, options) == n for n in (name, earlier.name)):
            raise ValueError(
                f"{earlier.name!r} and {name!r} both give the {column.role.replace('_', ' ')}; "
                f"leave one out with columns={{{name!r}: None}}"
            )
        found[f"{column.role} {name}"] = column
    return found


def missing(roles: Collection[str]) -> list[str]:
    """The quantities that a table with these roles lacks."""
    return [name for name, ways in _NEEDED.items() if not any(way <= {*roles} for way in ways)]


def check_columns(found: Mapping[str, Column], names: Sequence[str]) -> None:
    """Refuses a table that lacks a quantity."""
    if lacking := missing(found):
        shown = abridged([repr(name) for name in names], 20)
        raise ValueError(
            f"a table of paths needs {'; '.join(lacking)}, but it has {shown or 'nothing'}; "
            "add what it lacks, or say what its names mean with columns={'its_name': 'delay_ns'}"
        )


def unread(names: Iterable[str], found: Mapping[str, Column], options: Options) -> list[str]:
    """The names that have no role, apart from those that `options.columns` leaves out."""
    read = {column.name for column in found.values()}
    return [name for name in names if name not in read and words(_renamed(name, options) or "")]


def numbers_paths(name: str) -> bool:
    """Whether a column counts the paths, as `path_id` does."""
    return (column := recognise(name, Options())) is not None and column.role == "path"


def describes_paths(name: str) -> bool:
    """Whether a column's name says that it varies from path to path, as `n_bounces` does."""
    return any(_OF_PATHS.match(word) for word in words(name))


def names_runs(name: str) -> bool:
    """Whether a column's name says that it counts a simulation's runs, as `drop` does."""
    return any(_OF_RUNS.match(word) for word in words(name))


def _renamed(name: str, options: Options) -> str | None:
    if not isinstance(options.columns, Mapping):
        return name
    renamed = {tuple(words(str(old))): new for old, new in options.columns.items()}
    return renamed.get(tuple(words(name)), name)


def _role(stem: str, transmitter: str) -> str | None:
    if stem in _ANGLES:
        end, axis = _ANGLES[stem]
        if end in ("bs", "ud"):
            end = "tx" if end == transmitter else "rx"
        return f"{end}_{axis}"
    role = _ROLES.get(stem.removeprefix("path"))
    return _ROLES.get(stem) or (None if role in LABELS else role)
