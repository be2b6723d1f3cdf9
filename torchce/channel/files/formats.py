"""Recognises a source's format by what it holds, and hands it to its reader."""

import re
from collections.abc import Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from torchce.channel.files.arrays.array_table import read_array_table
from torchce.channel.files.arrays.structs import one_table
from torchce.channel.files.arrays.variables import Variable, from_mapping
from torchce.channel.files.options import RAY_OPTIONS, Options
from torchce.channel.files.rays import Rays
from torchce.channel.files.text import delimited
from torchce.channel.files.text.decoding import Text
from torchce.channel.files.tracers import deepmimo, nist, sionna
from torchce.checks import abridged

# More lines than the paths of any one link, so that the first `<ue>` is among them.
_LOOK_AHEAD = 10_000


def read_object(source: Any, options: Options) -> Rays:
    """A ray tracer's live object, or a mapping of named arrays."""
    if deepmimo.is_dataset(source):
        return _fixed(deepmimo.read_live(source, options.doppler), options)
    if isinstance(source, Mapping):
        return read_arrays(list(from_mapping(source)), "arrays", options)
    if hasattr(source, "cir") and hasattr(source, "theta_t"):
        return _fixed(sionna.read_live(source, options.only(*RAY_OPTIONS)), options)
    raise TypeError(
        "file must be the name of a file or folder, Sionna RT's Paths, a DeepMIMO data set or a "
        f"mapping of named arrays, got {type(source).__name__}"
    )


def knows_folder(folder: Path) -> bool:
    """Whether `read_folder` finds links in a folder."""
    return bool(nist.find_output(folder)) or deepmimo.holds_scenario(folder)


def read_folder(folder: Path, options: Options) -> Rays:
    """A DeepMIMO scenario, or a run of NIST's model."""
    if files := nist.find_output(folder):
        return _fixed(nist.read_output(files, files[0].suffix == ".json"), options)
    if deepmimo.holds_scenario(folder):
        return read_scenario(folder, options)
    held = sorted(entry.name for entry in folder.iterdir())
    raise ValueError(
        "this folder is neither a DeepMIMO v4 scenario, with files such as "
        "power_t001_tx000_r000.npz, nor NIST Q-D output; give one file. It holds "
        + (abridged(held, 8) or "nothing")
    )


def read_scenario(source: Path, options: Options) -> Rays:
    """A DeepMIMO scenario's folder, or one of its files."""
    return _fixed(deepmimo.read_scenario(source, options.doppler), options)


def read_arrays(variables: Sequence[Variable], kind: str, options: Options) -> Rays:
    """Sionna's fields, or a plain table."""
    variables, matlab = one_table(variables, options), kind.startswith("MATLAB")
    if {variable.name.lower() for variable in variables} >= sionna.FIELDS:
        return sionna.read_export(variables, options, matlab)
    return read_array_table(f"table, {kind}", variables, options, matlab)


def read_text(file: Path, options: Options) -> Rays:
    """NIST's two formats, a `<ue>` table, or a plain table."""
    text = Text(file)
    first = [line for _, line in islice(text, 2)]
    if not first:
        raise ValueError("the file holds only blank lines")
    if re.match(r"\s*(\[\s*)?(\{|$)", first[0]):
        return _fixed(nist.read_output([file], as_json=True), options)
    if any(delimited.UE_MARK.fullmatch(line) for _, line in islice(text, _LOOK_AHEAD)):
        return delimited.read_ue_table(text, options)
    counted = first[0].strip(nist.SEPARATORS).isdecimal() and not re.search(
        "[a-df-zA-DF-Z]{4}", first[-1]
    )
    if counted and options.columns is None:
        return _fixed(nist.read_output([file], as_json=False), options)
    return delimited.read_csv(text, options)


def _fixed(rays: Rays, options: Options) -> Rays:
    """Warns of options for plain tables, since this format fixes its own names and units."""
    return rays.warning(*options.unused(rays.format, *RAY_OPTIONS))
