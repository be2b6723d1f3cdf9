"""The arrays of MATLAB files. A struct gives its fields, and a cell array a link for each cell."""

import math
import struct
import zlib
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import io

from torchce.channel.files import limits
from torchce.channel.files.arrays.variables import Unreadable, Variable, in_memory, pad

_HEADER, _COMPRESSED = 128, 15
_OBJECT = (
    "it holds a MATLAB table or another object, which only MATLAB can read; save it with "
    "writetable, or as the struct of table2struct(t, 'ToScalar', true)"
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
        # SciPy cannot list a file that holds an object, but it can load the rest.
        loaded = io.loadmat(file, appendmat=False).items()
        listed = [
            (name, value.shape, "struct" if value.dtype.names else "array")
            for name, value in loaded
            if type(value) is np.ndarray and not name.startswith("__")
        ]
        if not listed:
            raise Unreadable(_OBJECT) from None
    found = []
    for name, shape, kind in listed:
        variable = Variable(name, shape, partial(numbers, name))
        if kind == "struct":
            variable.check_size()
            record = load(name)
            for field in record.dtype.names or ():
                found.append(
                    in_memory(field, record[field].item() if record.size == 1 else record[field])
                )
        else:
            found.append(variable)
    return found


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


def hdf5_variables(file: Path, stack: ExitStack, transposed: bool) -> list[Variable]:
    """The data sets of an HDF5 file. MATLAB's version 7.3 is one, with its axes reversed."""
    try:
        import h5py
    except ImportError:
        raise ImportError(
            f"{file} is a MATLAB v7.3 or HDF5 file, which needs h5py: pip install h5py"
        ) from None
    root = stack.enter_context(h5py.File(file, "r"))

    def load(data: Any, name: str, nested: bool = False) -> np.ndarray:
        if data.external or data.is_virtual:
            raise Unreadable(f"{name!r} keeps its values in other files, which are not opened")
        limits.check_bytes(repr(name), data.nbytes)
        if data.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        values = np.asarray(data[()])
        if h5py.check_ref_dtype(data.dtype) and not nested:
            cells = [root[reference] for reference in values.flat]
            limits.check_paths(repr(name), sum(math.prod(cell.shape) for cell in cells))
            return pad(name, [load(cell, name, nested=True) for cell in cells])
        if values.dtype.names == ("real", "imag"):
            with np.errstate(invalid="ignore"):
                values = values["real"] + 1j * values["imag"]
        return values.T if transposed else values

    def visit(group: Any, depth: int) -> list[Variable]:
        found = []
        for name in group:
            if name.startswith("#") or not isinstance(group.get(name, getlink=True), h5py.HardLink):
                continue
            item = group[name]
            if isinstance(item, h5py.Group):
                found += visit(item, depth - 1) if depth else []
            elif isinstance(item, h5py.Dataset) and "MATLAB_object_decode" not in item.attrs:
                shape = tuple(item.shape or ())[:: -1 if transposed else 1]
                found.append(Variable(name, shape, partial(load, item, name)))
        return found

    found = visit(root, 1)
    if not found and "#subsystem#" in root:
        raise Unreadable(_OBJECT)
    return found
