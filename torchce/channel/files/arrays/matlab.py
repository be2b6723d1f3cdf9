"""MATLAB files up to version 7. A struct gives its fields, a cell array a link for each cell.

Struct arrays and cell arrays are read row by row.
"""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from torchce.channel.files import limits
from torchce.channel.files.arrays.variables import (
    Unreadable,
    Variable,
    in_memory,
    inside,
    unreadable,
)

_HEADER, _COMPRESSED = 128, 15
OBJECT = (
    "is a MATLAB table or another object, which only MATLAB can read; save a table with "
    "writetable, and strings or categories with cellstr"
)
NESTED = (
    "holds structs nested in cells or in a struct array; make it one struct array whose fields "
    "are the vectors of a link"
)


def variables(file: Path) -> list[Variable]:
    """The variables of a file up to version 7."""
    limits.check_bytes("its data", _unpacked_size(file))

    def load(name: str) -> np.ndarray:
        return io.loadmat(file, variable_names=[name], appendmat=False)[name]

    def numbers(name: str) -> np.ndarray:
        return in_memory(name, load(name)).load()

    try:
        listed = io.whosmat(file, appendmat=False)
    except TypeError:
        # SciPy cannot list a file that holds an object, but it can load each variable.
        with file.open("rb") as stream:
            parts = io.matlab.varmats_from_mat(stream)
        loaded = [item for _, part in parts for item in io.loadmat(part).items()]
        return [it for item in loaded if not item[0].startswith("__") for it in _unpack(*item)]
    found: list[Variable] = []
    for name, shape, kind in listed:
        variable = Variable(name, shape, partial(numbers, name))
        if kind in ("struct", "cell", "object", "opaque"):
            variable.check_size()
            found += _unpack(name, load(name))
        elif not name.startswith("__"):
            found.append(variable)
    return found


def _unpack(name: str, value: Any) -> Iterator[Variable]:
    """A loaded variable, or the fields of a struct, at any depth."""
    if isinstance(value, io.matlab.MatlabOpaque | io.matlab.MatlabObject):
        # SciPy calls an object at the top level "None", and keeps its name in its first field.
        yield unreadable(value.item()[0].decode() if name == "None" else name, OBJECT)
    elif value.dtype.names:
        for field in value.dtype.names:
            content = value[field].item() if value.size == 1 else value[field]
            yield from inside(name, _unpack(field, content))
    elif value.dtype == object and any(np.asarray(cell).dtype.names for cell in value.flat):
        objects = any(isinstance(cell, io.matlab.MatlabOpaque) for cell in value.flat)
        yield unreadable(name, OBJECT if objects else NESTED)
    else:
        yield in_memory(name, value)


def _unpacked_size(file: Path) -> int:
    """The bytes of all variables, from the tag that each begins with."""
    total, end = 0, file.stat().st_size
    with file.open("rb") as stream:
        header = stream.read(_HEADER)
        tag = struct.Struct("<II" if header.endswith(b"IM") else ">II")
        start = _HEADER
        while start != end:
            kind, size = tag.unpack(stream.read(tag.size)) if start + tag.size <= end else (0, 0)
            if start + tag.size + size > end:
                raise Unreadable(f"it is cut off at byte {end:,}, in a variable or the header")
            start += tag.size + size
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(stream.read(1024), tag.size))[1]
            total += size
            stream.seek(start)
    return total
