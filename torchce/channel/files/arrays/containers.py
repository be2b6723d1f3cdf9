"""Opens NumPy, MATLAB and HDF5 files as named arrays, and never unpickles anything."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np

from torchce.channel.files import limits
from torchce.channel.files.arrays import hdf5, matlab
from torchce.channel.files.arrays.variables import Unreadable, Variable, damaged

_HDF5 = b"\x89HDF\r\n\x1a\n"
_FOREIGN = {
    (b"\x80\2", b"\x80\3", b"\x80\4", b"\x80\5"): "a pickle, which could run code; use np.savez",
    (b"\x1f\x8b", b"\xfd7zXZ", b"7z\xbc\xaf", b"\x28\xb5\x2f\xfd"): "compressed; unpack it",
    (b"PAR1", b"\xd0\xcf\x11\xe0"): "a Parquet or Excel file; save it as CSV",
}
_FOREIGN_ZIP = {
    "data.pkl": "a PyTorch file, which could run code; use np.savez or save_paths",
    "workbook.xml": "an Excel workbook; save it as CSV",
    "params.json": "a zipped DeepMIMO scenario; unpack it",
}


def container(file: Path) -> str | None:
    """Which kind of array file this is by its first bytes, or `None` if it may be text."""
    with file.open("rb") as stream:
        start = stream.read(520)
    if not start:
        raise ValueError("the file is empty")
    if start.startswith((b"PK\3\4", b"PK\5\6")):
        return "npz"
    if start.startswith(b"\x93NUMPY"):
        return "npy"
    if start.startswith(_HDF5):
        return "HDF5"
    if start.startswith(b"MATLAB 7.3 MAT") or start[512:] == _HDF5:
        return "MATLAB v7.3"
    if start.startswith(b"MATLAB 5.0 MAT") or start[124:128] in (b"\0\1IM", b"\1\0MI"):
        return "MATLAB"
    for marks, what in _FOREIGN.items():
        if start.startswith(marks):
            raise ValueError(f"by its first bytes it is {what}")
    return None


@contextmanager
def open_variables(file: Path, kind: str) -> Iterator[list[Variable]]:
    """The arrays of a file of the `kind` that `container` found. Only headers are read."""
    with ExitStack() as stack:
        with damaged(f"the {kind} file, which ends at byte {file.stat().st_size:,},"):
            if kind == "npz":
                variables = _members(stack.enter_context(zipfile.ZipFile(file)))
            elif kind == "npy":
                variables = [_npy(file.stem, lambda: file.open("rb"), file.stat().st_size)]
            elif kind == "MATLAB":
                variables = matlab.variables(file)
            else:
                variables = hdf5.variables(file, stack, transposed=kind != "HDF5")
        yield variables


def _members(archive: zipfile.ZipFile) -> list[Variable]:
    members = archive.infolist()
    for member in members:
        if what := _FOREIGN_ZIP.get(member.filename.rpartition("/")[2]):
            raise Unreadable(f"it holds {member.filename}, so it is {what}")
    return [
        _npy(member.filename.removesuffix(".npy"), partial(archive.open, member), member.file_size)
        for member in members
        if member.filename.endswith(".npy")
    ]


def _npy(name: str, opener: Callable[[], IO[bytes]], size: int) -> Variable:
    formats = np.lib.format
    with opener() as stream:
        old = formats.read_magic(stream) == (1, 0)
        shape, _, dtype = (
            formats.read_array_header_1_0(stream) if old else formats.read_array_header_2_0(stream)
        )
        left = size - stream.tell()

    def load() -> np.ndarray:
        if dtype.hasobject:
            raise Unreadable(
                f"{name!r} holds pickled Python objects, which could run code; save plain arrays, "
                "and pad links of different lengths with NaN"
            )
        needed = math.prod(shape) * dtype.itemsize
        if needed > left:
            raise Unreadable(f"{name!r} is cut off after {left:,} of its {needed:,} bytes")
        limits.check_bytes(repr(name), needed)
        with opener() as stream:
            return formats.read_array(stream, allow_pickle=False)

    return Variable(name, shape, load)
