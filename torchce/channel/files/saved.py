"""torchce's own file format, which stores `Paths` exactly.

Version 2 adds Doppler shifts and ranges. Paths with neither are written as version 1. An older
release thus opens every file that it can read completely, and refuses the others.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchce.atomic_write import new_file
from torchce.channel.files import limits
from torchce.channel.files.arrays.variables import Variable
from torchce.channel.files.groups import merge
from torchce.channel.files.options import Options
from torchce.channel.files.report import Report
from torchce.channel.paths import OPTIONAL_FIELDS, Paths, tensors_of
from torchce.checks import check_shape
from torchce.system import System

VERSION_KEY, VERSION = "torchce_paths_version", 2
_KINDS = {"gain": "c", "delay": "f", "ud": "f", "bs": "f", "mask": "b"}


def save_paths(
    file: str | os.PathLike, paths: Paths, *, groups: Tensor | None = None, overwrite: bool = False
) -> None:
    """Writes `paths` as a NumPy `.npz` archive that `load_paths` reads back bit for bit.

    The file is written atomically, and no suffix is added to its name.

    Args:
        file: The file to write. Missing folders are created.
        paths: The links, on any device.
        groups: An integer for each link. Links with the same one stay on the same side of a split
            into training and test data. The report of `read_links` has such `groups`.
        overwrite: Whether to replace a file that exists.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System()
        >>> paths = torchce.sample_paths(system, 4)
        >>> torchce.save_paths("links.npz", paths)
        >>> torch.equal(torchce.load_paths("links.npz", system).gain, paths.gain)
        True
    """
    if not isinstance(paths, Paths):
        raise TypeError(f"save_paths(file, paths) needs Paths second, got {type(paths).__name__}")
    limits.check_paths("paths", paths.gain.numel())
    paths.cleared()  # Refuses NaN or infinity in a path.
    arrays: dict[str, Any] = {name: it.numpy(force=True) for name, it in tensors_of(paths).items()}
    arrays[VERSION_KEY] = VERSION if arrays.keys() & OPTIONAL_FIELDS.keys() else 1
    if groups is not None:
        groups = torch.as_tensor(groups)
        check_shape("groups", groups, batch=len(paths))
        if groups.is_floating_point() or groups.is_complex():
            raise TypeError(f"groups must be integers, got {groups.dtype}")
        arrays["groups"] = groups.long().numpy(force=True)

    with new_file(Path(file).expanduser(), overwrite) as stream:
        np.savez_compressed(stream, **arrays)


def read_saved(
    variables: Sequence[Variable], source: str, system: System, options: Options
) -> tuple[Paths, Report]:
    """What `save_paths` wrote, with nothing rescaled or dropped."""
    named = {variable.name: variable for variable in variables}
    if (version := named[VERSION_KEY].read("iu").tolist()) not in (1, VERSION):
        raise ValueError(
            f"it has format version {version}, and this torchce reads 1 to {VERSION}; upgrade it"
        )
    if missing := [name for name in _KINDS if name not in named]:
        raise ValueError(f"it lacks the arrays {', '.join(missing)}")
    shape = named["gain"].shape
    kinds = _KINDS | {name: "f" for name in OPTIONAL_FIELDS if version > 1 and name in named}
    for name in kinds:
        wanted = (*shape, 2) if name in ("ud", "bs") else shape
        if len(shape) != 2 or named[name].shape != wanted:
            raise ValueError(
                f"{name!r} has shape {list(named[name].shape)}, which does not fit a gain of "
                f"[links, paths] = {list(shape)}"
            )
    named["gain"].check_size()
    # The limit counts paths, of which `ud` and `bs` hold two numbers each.
    arrays = {name: Variable(name, shape, named[name].load).read(kinds[name]) for name in kinds}
    native = {name: a.astype(a.dtype.newbyteorder("="), copy=False) for name, a in arrays.items()}
    paths = Paths(**{name: torch.from_numpy(array) for name, array in native.items()})
    groups = named["groups"].read("iu") if "groups" in named else None
    if groups is not None and groups.shape != shape[:1]:
        raise ValueError(f"'groups' has shape {list(groups.shape)} for {shape[0]} links")

    clear = paths.cleared()
    features = (torch.view_as_real(clear.gain), clear.delay[..., None], clear.ud, clear.bs)
    fingerprints = torch.cat([feature.sum(1, dtype=torch.float64) for feature in features], -1)
    late = int((clear.delay > system.max_delay).sum())
    warning = f"{late:,} paths lie past the cyclic prefix of {system.max_delay * 1e9:.4g} ns"
    return paths, Report(
        source,
        "saved paths",
        links_read=len(paths),
        paths_read=int(paths.mask.sum()),
        links=torch.arange(len(paths)),
        groups=torch.from_numpy(merge(fingerprints.numpy(), groups)),
        warnings=((warning,) if late else ()) + options.unused("saved paths", *kinds),
    )
