"""HDF5 files, among them those of MATLAB's version 7.3, which reverses the axes."""

import math
from collections.abc import Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from torchce.channel.files import limits
from torchce.channel.files.arrays.matlab import NESTED, OBJECT
from torchce.channel.files.arrays.variables import (
    Unreadable,
    Variable,
    in_memory,
    inside,
    pad,
    unreadable,
)

_ELSEWHERE = "keeps its values in other files, which are not opened"


def variables(file: Path, stack: ExitStack, transposed: bool) -> list[Variable]:
    """The data sets at any depth. `stack` keeps the file open until they are read."""
    try:
        import h5py
    except ImportError:
        raise ImportError(
            f"{file} is a MATLAB v7.3 or HDF5 file, which needs h5py: pip install h5py"
        ) from None
    return list(_Reader(h5py, stack.enter_context(h5py.File(file, "r")), transposed).visit())


class _Reader:
    """An open file, with the module `h5py`, which is imported only when it is needed."""

    def __init__(self, h5py: Any, root: Any, transposed: bool) -> None:
        self.h5py, self.root, self.transposed = h5py, root, transposed
        self.seen = {root}

    def visit(self, group: Any = None) -> Iterator[Variable]:
        group = self.root if group is None else group
        for name in group:
            linked = not isinstance(group.get(name, getlink=True), self.h5py.HardLink)
            if name.startswith("#") or linked:
                continue
            item = group[name]
            if _is_object(item):
                yield unreadable(name, OBJECT)
            elif isinstance(item, self.h5py.Dataset):
                yield self.variable(name, item)
            elif isinstance(item, self.h5py.Group) and item not in self.seen:
                self.seen.add(item)
                yield from inside(name, self.visit(item))

    def variable(self, name: str, data: Any) -> Variable:
        if data.external or data.is_virtual:
            return unreadable(name, _ELSEWHERE)
        filled = self.h5py.check_ref_dtype(data.dtype) and data.size and data[(0,) * data.ndim]
        if filled and (why := self.fault(self.root[filled])):
            return unreadable(name, why)
        shape = tuple(data.shape or ())[:: -1 if self.transposed else 1]
        return Variable(
            name, shape[:1] if _is_text(data) else shape, partial(self.load, name, data)
        )

    def fault(self, cell: Any) -> str | None:
        """Why what a cell holds cannot be read, if it cannot."""
        if _is_object(cell):
            return OBJECT
        if isinstance(cell, self.h5py.Group):
            return NESTED
        return _ELSEWHERE if cell.external or cell.is_virtual else None

    def load(self, name: str, data: Any, in_cell: bool = False) -> np.ndarray:
        limits.check_bytes(repr(name), data.nbytes)
        if data.attrs.get("MATLAB_empty"):
            return np.zeros((0, 0))
        values = np.asarray(data[()]).T if self.transposed else np.asarray(data[()])
        if self.h5py.check_ref_dtype(data.dtype) and not in_cell:
            cells = [self.root[reference] for reference in values.flat]
            if why := next(filter(None, map(self.fault, cells)), None):
                raise Unreadable(f"{name!r} {why}")
            limits.check_paths(repr(name), sum(math.prod(cell.shape) for cell in cells))
            return pad(name, [self.load(name, cell, in_cell=True) for cell in cells])
        if _is_text(data):
            return np.array(["".join(map(chr, row)) for row in np.atleast_2d(values)])
        if values.dtype.names == ("real", "imag"):
            with np.errstate(invalid="ignore"):
                return values["real"] + 1j * values["imag"]
        return in_memory(name, values).load()


def _class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _is_text(data: Any) -> bool:
    """Whether a data set has a row of character codes for each text."""
    return _class(data) == "char"


def _is_object(item: Any) -> bool:
    return "MATLAB_object_decode" in item.attrs or _class(item) in (
        "table",
        "string",
        "categorical",
    )
