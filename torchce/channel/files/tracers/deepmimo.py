"""DeepMIMO v4: its scenario folders and its live data sets.

A link is a receiver, a transmitter and a snapshot. Those between base stations are left out, as in
`deepmimo.load`. Powers are in dBW, delays in seconds, and angles in degrees from the zenith. The
phases are those of the ray tracer that `params.json` names, which DeepMIMO stores unchanged.

`doppler` is in hertz, with our sign. DeepMIMO computes it from the velocities that are set on a
live data set, so a folder has it only if it was saved there like the other fields.
"""

import json
import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchce.channel.files import limits
from torchce.channel.files.arrays.containers import container, open_variables
from torchce.channel.files.arrays.variables import damaged
from torchce.channel.files.fields import Field, Gain, collect
from torchce.channel.files.groups import node_pairs
from torchce.channel.files.rays import Rays, join
from torchce.channel.files.report import naming
from torchce.checks import check_positive

FIELDS = ("power", "phase", "delay", "aod_az", "aod_el", "aoa_az", "aoa_el")
FILE = re.compile(rf"({'|'.join(FIELDS)}|doppler)_t(\d+)_tx(\d+)_r(\d+)\.(npz|mat|npy|npz\.npy)")
# Sionna's `paths.a` lacks the carrier's phase, and MATLAB's `PhaseShift` grows with the delay.
_CARRIER_PHASE = {"sionna": "missing", "matlab": "reversed", "insite": "included"}

# The transmitter's set, its index in that set, and the receivers' set.
Pair = tuple[int, ...]


def holds_scenario(folder: Path) -> bool:
    """Whether a folder, or one of its snapshots, holds DeepMIMO's files."""
    return any(_pairs(snapshot) for snapshot in _snapshots(folder))


def read_scenario(source: Path, doppler: bool) -> Rays:
    """Every pair of a scenario's folder, or the one pair that a file in it belongs to."""
    if match := FILE.fullmatch(source.name):
        pair = tuple(map(int, match.groups()[1:4]))
        pairs = [(pair, _pairs(source.parent)[pair])]
        folder, notes = source.parent, []
    else:
        folder, sets = source, _parameters(source).get("txrx_sets", {})
        with damaged("params.json"):
            stations = {entry.get("id") for entry in sets.values() if entry.get("is_tx")}
        everything = [item for at in _snapshots(source) for item in sorted(_pairs(at).items())]
        # As in `deepmimo.load`, links between base stations are left out.
        pairs = [item for item in everything if item[0][2] not in stations] or everything
        notes = (
            ["links between base stations were not read"] if len(pairs) < len(everything) else []
        )
    total = 0
    for pair, files in pairs:
        for field in FIELDS:
            if field not in files:
                name = "{}_t{:03}_tx{:03}_r{:03}".format(field, *pair)
                raise ValueError(f"the file {name} is missing, as .npz, .mat or .npy")
        total += max(_read(files[field], field, folder, size=True) for field in FIELDS)
    moving = doppler and all("doppler" in files for _, files in pairs)
    limits.check_paths(
        "the scenario", total, "give one transmitter's file, such as power_t001_tx000_r000.npz"
    )
    parts = []
    for _, files in pairs:
        arrays = {field: _read(files[field], field, folder) for field in _fields(moving)}
        with naming(files["power"].name.removeprefix("power_").partition(".")[0]):
            parts.append(_rays("DeepMIMO scenario", arrays))
    tracing = _parameters(folder).get("rt_params")
    return _join(parts, [pair for pair, _ in pairs], tracing).noting(*notes)


def is_dataset(source: Any) -> bool:
    """Whether an object is one of DeepMIMO's data sets, or a collection of them."""
    return all(np.ndim(_get(leaf, field)) == 2 for leaf in _leaves(source) for field in FIELDS)


def read_live(source: Any, doppler: bool) -> Rays:
    """The result of `deepmimo.load`."""
    parts, pairs = [], []
    for index, dataset in enumerate(_leaves(source)):
        found = {field: _get(dataset, field) for field in _fields(doppler)}
        arrays = {field: np.asarray(value) for field, value in found.items() if value is not None}
        parts.append(_rays("DeepMIMO data set", arrays))
        ids = _get(dataset, "txrx") or {"tx_set_id": -1, "tx_idx": index, "rx_set_id": 0}
        pairs.append(tuple(int(ids[key]) for key in ("tx_set_id", "tx_idx", "rx_set_id")))
    return _join(parts, pairs, _get(dataset, "rt_params"))


def _fields(doppler: bool) -> tuple[str, ...]:
    return (*FIELDS, "doppler") if doppler else FIELDS


def _leaves(source: Any) -> Iterator[Any]:
    children = getattr(source, "__dict__", {}).get("datasets")
    if not children:
        yield source
    for child in children or ():
        yield from _leaves(child)


def _get(dataset: Any, name: str) -> Any:
    try:
        return getattr(dataset, name)
    except (AttributeError, KeyError):
        return None


def _rays(format: str, arrays: Mapping[str, np.ndarray]) -> Rays:
    arrays = {name: np.atleast_2d(value) for name, value in arrays.items()}
    if "doppler" in arrays and arrays["doppler"].ndim == 2:
        # DeepMIMO's shifts leave out the last columns where those only pad.
        padding = max(arrays["power"].shape[1] - arrays["doppler"].shape[1], 0)
        shifts = arrays["doppler"].astype(float)
        arrays["doppler"] = np.pad(shifts, [(0, 0), (0, padding)], constant_values=np.nan)
    for name, value in arrays.items():
        if value.ndim != 2 or value.shape != arrays["power"].shape:
            raise ValueError(
                f"{name} has shape {list(value.shape)} and power {list(arrays['power'].shape)}, "
                "but both must be [receivers, paths]"
            )
    departure, arrival = (
        (Field(az, arrays[az], "deg"), Field(el, arrays[el], "deg", zenith=True))
        for az, el in (("aod_az", "aod_el"), ("aoa_az", "aoa_el"))
    )
    gain = Gain.from_decibels(arrays["power"], np.radians(arrays["phase"], dtype=float))
    doppler = Field("doppler", arrays["doppler"], "hz") if "doppler" in arrays else None
    return collect(format, gain, Field("delay", arrays["delay"], "s"), departure, arrival, doppler)


def _join(parts: Sequence[Rays], pairs: Sequence[Pair], tracing: Any) -> Rays:
    """All pairs, under the ray tracer's settings. The snapshots of one link share a group."""
    sizes = [part.links for part in parts]
    ids = np.repeat(np.array(pairs), sizes, 0)
    receivers = np.stack([ids[:, 2], np.concatenate([np.arange(size) for size in sizes])], -1)
    with damaged("rt_params"):
        tracer, frequency = ((tracing or {}).get(key) for key in ("raytracer_name", "frequency"))
        stated = (state for name, state in _CARRIER_PHASE.items() if name in str(tracer).lower())
        return replace(
            join(parts),
            groups=node_pairs(ids[:, :2], receivers),
            carrier_phase=next(stated, None),
            carrier_frequency=check_positive("frequency", frequency) if frequency else None,
        )


def _snapshots(folder: Path) -> list[Path]:
    return [folder] if _pairs(folder) else sorted(at for at in folder.iterdir() if at.is_dir())


def _pairs(folder: Path) -> dict[Pair, dict[str, Path]]:
    pairs: dict[Pair, dict[str, Path]] = defaultdict(dict)
    # In this order .mat wins over the other endings, as in DeepMIMO's own loader.
    for file in sorted(folder.iterdir(), key=lambda at: (at.suffix == ".mat", at.suffix)):
        if match := FILE.fullmatch(file.name):
            pairs[tuple(map(int, match.groups()[1:4]))][match[1]] = file
    return pairs


def _parameters(folder: Path) -> dict[str, Any]:
    """The `params.json` of a scenario or of its first snapshot, if there is one."""
    for at in (folder, *_snapshots(folder)[:1]):
        if (at / "params.json").is_file():
            with damaged("params.json"):
                return dict(json.loads((at / "params.json").read_bytes()))
    return {}


def _read(file: Path, field: str, folder: Path, size: bool = False) -> Any:
    """A field's values, or only their number."""
    with naming(file.relative_to(folder)):
        if (kind := container(file)) is None:
            raise ValueError("it is not a NumPy or MATLAB file")
        with open_variables(file, kind) as variables:
            for variable in variables:
                if variable.name == field or len(variables) == 1:
                    return math.prod(variable.shape) if size else variable.read("iuf")
        raise ValueError(f"it holds no array named {field!r}")
