"""A file of dense channels, `H [B, K, N_UD, N_BS]`, as `.npy`, `.npz` or `.mat`."""

import hashlib
import math
import zipfile
from pathlib import Path

import numpy as np
import scipy.io
import torch
from torch import Tensor

from torchce.channel.factors import as_dense
from torchce.channel.files import Report, limits
from torchce.channel.files.groups import number
from torchce.system import System

_DAMAGED = (ValueError, OSError, EOFError, zipfile.BadZipFile, scipy.io.matlab.MatReadError)


def dense_name(file: str, name: str | None) -> str | None:
    """The dense array in `file`: `name`, or else `H` or its only array, or `None` for paths."""
    if name is not None:
        return name
    try:
        shapes = _shapes(Path(file))
    except (*_DAMAGED, ImportError):
        return None  # The reader of paths says what is wrong with the file.
    candidates = [key for key, shape in shapes.items() if len(shape) >= 3]
    return next((key for key in candidates if key == "H" or len(shapes) == 1), None)


def read_dense(
    file: str, name: str, system: System, normalize: bool, dtype: torch.dtype
) -> tuple[Tensor, Report]:
    """The links that carry power, and the account of the file. Copies of a link share a group."""
    try:
        dense = _read(Path(file), name, system)
    except _DAMAGED as error:
        raise ValueError(f"{file}: {error}") from None
    # One link at a time, so that double precision never holds the whole file.
    size = torch.stack([link.to(torch.complex128).norm() for link in dense])
    links = size.nonzero()[:, 0]
    if not len(links):
        raise ValueError(f"{file}: every entry of {name} is 0")
    digests = [hashlib.sha256(dense[link].numpy()).hexdigest() for link in links]
    if normalize:
        scale = math.sqrt(dense[0].numel()) / size.where(size > 0, 1)
        dense *= scale.to(dense.real.dtype)[:, None, None, None]
    report = Report(
        source=file,
        format="dense channels",
        links_read=len(dense),
        paths_read=0,
        links=links,
        groups=torch.from_numpy(number(np.array(digests))),
        dropped_links={"with no power": len(dense) - len(links)},
        notes=("each link is scaled to a mean power of 1 an entry",) if normalize else (),
    )
    return (dense if len(links) == len(dense) else dense[links]).to(dtype), report


def _read(file: Path, name: str, system: System) -> Tensor:
    shapes = _shapes(file)
    if name not in shapes:
        raise ValueError(f"it has no array {name!r} for channel.dense, only {sorted(shapes)}")
    link = (system.subcarriers, system.ud.antennas, system.bs.antennas)
    if shapes[name] != link and (shapes[name][1:] != link or not shapes[name][0]):
        raise ValueError(
            f"{name} has shape {list(shapes[name])}, but the system needs [links, subcarriers="
            f"{link[0]}, ud_antennas={link[1]}, bs_antennas={link[2]}]; reorder its axes, or set "
            "system.subcarriers, system.ud_array and system.bs_array"
        )
    limits.check_bytes(name, 8 * math.prod(shapes[name]))
    array = _array(file, name)
    if array.dtype.kind not in "fciu":
        raise ValueError(f"{name} must hold numbers, got {array.dtype}")
    return as_dense(array.reshape(-1, *link), system)


def _shapes(file: Path) -> dict[str, tuple[int, ...]]:
    """The shape of each array, from the headers alone."""
    suffix = file.suffix.lower()
    if suffix == ".npy":
        return {"H": np.load(file, mmap_mode="r").shape}
    if suffix == ".npz":
        shapes = {}
        with zipfile.ZipFile(file) as archive:
            for member in archive.namelist():
                with archive.open(member) as stream:
                    first = np.lib.format.read_magic(stream) == (1, 0)
                    header = getattr(np.lib.format, f"read_array_header_{1 if first else 2}_0")
                    shapes[member.removesuffix(".npy")] = header(stream)[0]
        return shapes
    if suffix != ".mat":
        raise ValueError("dense channels must be in a .npy, .npz or .mat file")
    if not _is_hdf5(file):
        return {name: shape for name, shape, _ in scipy.io.whosmat(str(file))}
    import h5py

    with h5py.File(file) as arrays:
        stored = [key for key in arrays if isinstance(arrays.get(key, getlink=True), h5py.HardLink)]
        return {key: getattr(arrays[key], "shape", ())[::-1] for key in stored}


def _array(file: Path, name: str) -> np.ndarray:
    if file.suffix.lower() == ".npy":
        return np.load(file, mmap_mode="r")
    if file.suffix.lower() == ".npz":
        with np.load(file) as arrays:
            return arrays[name]
    if not _is_hdf5(file):
        return scipy.io.loadmat(str(file), variable_names=[name])[name]
    import h5py

    with h5py.File(file) as arrays:
        array = arrays[name][()].T  # MATLAB stores its axes in reverse.
    return array["real"] + 1j * array["imag"] if array.dtype.names == ("real", "imag") else array


def _is_hdf5(file: Path) -> bool:
    return scipy.io.matlab.matfile_version(str(file))[0] == 2
