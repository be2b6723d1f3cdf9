"""A file of dense channels, `H [B, K, N_UD, N_BS]`, saved by NumPy, MATLAB or HDF5."""

import hashlib
import math
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchce.channel.factors import as_dense
from torchce.channel.files import Report, limits
from torchce.channel.files.arrays.containers import container, open_variables
from torchce.channel.files.arrays.variables import damaged
from torchce.channel.files.groups import number
from torchce.channel.files.report import naming
from torchce.system import System


class _DenseReport(Report):
    def __str__(self) -> str:
        kept = (
            f"{self.source} ({self.format}): kept {len(self.links):,} of {self.links_read:,} links"
        )
        return "\n  ".join([kept, *super().__str__().split("\n  ")[1:]])


def dense_name(file: str, name: str | None) -> str | None:
    """The dense array in `file`: `name`, or else `H` or its only array, or `None` for paths."""
    path = Path(file).expanduser()
    if name is not None or not path.is_file():
        return name
    with naming(file):
        if (kind := container(path)) is None:
            return None
        with open_variables(path, kind) as variables:
            alone = len(variables) == 1
            for each in variables:
                if (each.name == "H" and len(each.shape) >= 3) or (alone and _is_dense(each.shape)):
                    return each.name
    return None


def _is_dense(shape: tuple[int, ...]) -> bool:
    # A table `[links, paths, columns]` has three axes too, but few columns.
    return len(shape) > 3 or (len(shape) == 3 and min(shape[1:]) >= 16)


def read_dense(
    file: str, name: str, system: System, normalize: bool, dtype: torch.dtype
) -> tuple[Tensor, Report]:
    """The links that carry power, and the account of the file. Copies of a link share a group."""
    with naming(file):
        dense = _read(Path(file).expanduser(), name, system)
    # One link at a time, so that double precision never holds the whole file.
    size = torch.stack([link.to(torch.complex128).norm() for link in dense])
    links = size.nonzero()[:, 0]
    if not len(links):
        raise ValueError(f"{file}: every entry of {name} is 0")
    digests = [hashlib.sha256(dense[link].numpy().data).hexdigest() for link in links]
    if normalize:
        scale = math.sqrt(dense[0].numel()) / size.where(size > 0, 1)
        dense *= scale.to(dense.real.dtype)[:, None, None, None]
    report = _DenseReport(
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
    if (kind := container(file)) is None:
        raise ValueError("dense channels must be in a NumPy, MATLAB or HDF5 file")
    with open_variables(file, kind) as variables:
        arrays = {variable.name: variable for variable in variables}
        if name not in arrays:
            raise ValueError(f"it has no array {name!r} for channel.dense, only {list(arrays)}")
        shape = tuple(arrays[name].shape)
        link = (system.subcarriers, system.ud.antennas, system.bs.antennas)
        if shape != link and (shape[1:] != link or not shape[0]):
            raise ValueError(
                f"{name} has shape {list(shape)}, but dense channels need [links, subcarriers="
                f"{link[0]}, ud_antennas={link[1]}, bs_antennas={link[2]}]; reorder its axes, or "
                "set system.subcarriers, system.ud_array and system.bs_array"
            )
        limits.check_bytes(name, 8 * math.prod(shape))
        with damaged(repr(name)):
            array = arrays[name].load()
    if array.dtype.kind not in "fciu":
        raise ValueError(f"{name} must hold numbers, got {array.dtype}")
    return as_dense(array.reshape(-1, *link), system)
