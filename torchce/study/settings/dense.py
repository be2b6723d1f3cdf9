"""A file of dense channels, in any layout, saved by NumPy, MATLAB or HDF5."""

import hashlib
import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchce.channel.dense.layout import convert_dense
from torchce.channel.dense.layout_checks import OPTIONS
from torchce.channel.files import Report, limits
from torchce.channel.files.arrays.containers import container, open_variables
from torchce.channel.files.arrays.variables import damaged
from torchce.channel.files.columns import missing, recognise
from torchce.channel.files.groups import number
from torchce.channel.files.options import Options
from torchce.channel.files.report import naming
from torchce.study.settings.schema import ChannelConfig
from torchce.system import System


class _DenseReport(Report):
    def __str__(self) -> str:
        kept = (
            f"{self.source} ({self.format}): kept {len(self.links):,} of {self.links_read:,} links"
        )
        return "\n  ".join([kept, *super().__str__().split("\n  ")[1:]])


def dense_name(config: ChannelConfig) -> str | None:
    """The dense array in the file: `channel.dense`, `H` or its only array. `None` for paths."""
    path = Path(str(config.file)).expanduser()
    if config.dense is not None or config.columns is not None or not path.is_file():
        return config.dense
    with naming(config.file):
        if (kind := container(path)) is None:
            return None
        with open_variables(path, kind) as variables:
            shapes = {variable.name: variable.shape for variable in variables}
        declared = config.layout != "torchce" or config.axes is not None
        if len(shapes.get("H", ())) >= (2 if declared else 3):
            return "H"
        fitting = [name for name, shape in shapes.items() if _is_dense(shape, declared)]
        if fitting and len(shapes) == 1:
            return fitting[0]
        roles = {column.role for name in shapes if (column := recognise(name, Options()))}
        if fitting and missing(roles):
            keys = " or ".join(f"channel.dense={name}" for name in fitting)
            table = f"; as a table of paths it lacks {'; '.join(missing(roles))}" if roles else ""
            raise ValueError(f"if it holds dense channels, name their array with {keys}{table}")
    return None


def _is_dense(shape: tuple[int, ...], declared: bool) -> bool:
    if declared:
        return len(shape) > 1 and math.prod(shape) > 1
    # A table `[links, paths, columns]` has three axes too, but few columns.
    return len(shape) > 3 or (len(shape) == 3 and min(shape[1:]) >= 16)


def read_dense(
    file: str, name: str, system: System, dtype: torch.dtype, options: Mapping[str, Any]
) -> tuple[Tensor, Report]:
    """The links that carry power, and the account of the file. Copies of a link share a group.

    `options` are those of `convert_dense`.
    """
    with naming(file):
        array = _read(Path(file).expanduser(), name)
        with naming(name), warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")  # They go into the report.
            dense = convert_dense(array, system, **options)
    del array
    links = torch.stack([link.any() for link in dense]).nonzero()[:, 0]
    if not len(links):
        raise ValueError(f"{file}: every entry of {name} is 0")
    digests = [hashlib.sha256(dense[link].numpy().data).hexdigest() for link in links]
    messages = [str(each.message).replace(OPTIONS, "keys under channel") for each in caught]
    scaled = "each link is scaled to a mean power of 1 an entry"
    report = _DenseReport(
        source=file,
        format="dense channels",
        links_read=len(dense),
        paths_read=0,
        links=links,
        groups=torch.from_numpy(number(np.array(digests))),
        dropped_links={"with no power": len(dense) - len(links)},
        notes=(scaled,) if options["normalize"] else (),
        warnings=tuple(messages),
    )
    return (dense if len(links) == len(dense) else dense[links]).to(dtype), report


def _read(file: Path, name: str) -> np.ndarray:
    if (kind := container(file)) is None:
        raise ValueError("dense channels must be in a NumPy, MATLAB or HDF5 file")
    with open_variables(file, kind) as variables:
        arrays = {variable.name: variable for variable in variables}
        if name not in arrays:
            raise ValueError(f"it has no array {name!r} for channel.dense, only {list(arrays)}")
        limits.check_bytes(name, 8 * math.prod(arrays[name].shape))
        with damaged(repr(name)):
            array = arrays[name].load()
    if array.dtype.kind not in "fciu":
        raise ValueError(f"{name} must hold numbers, got {array.dtype}")
    return array
