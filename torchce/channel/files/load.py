"""`load_paths`: a channel file, or a ray tracer's object, as `Paths`."""

import logging
import os
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import torch

from torchce.channel.files import formats, saved
from torchce.channel.files.arrays.containers import container, open_variables
from torchce.channel.files.carrier import to_baseband
from torchce.channel.files.conversion import rays_to_paths
from torchce.channel.files.geometry import Orientation
from torchce.channel.files.options import Options
from torchce.channel.files.report import Report, naming
from torchce.channel.files.tracers import deepmimo
from torchce.channel.paths import Paths
from torchce.system import System, check_system

_SAMPLE = Path(__file__).parent / "sample" / "uav_etoile_30ghz.npz"
_log = logging.getLogger(__name__)


def load_paths(
    file: str | os.PathLike | Any,
    system: System,
    *,
    bs_orientation: Orientation | None = None,
    ud_orientation: Orientation | None = None,
    transmitter: str = "bs",
    bs_nodes: int | str | Sequence[int | str] | None = None,
    carrier_phase: str | None = None,
    keep_behind: bool = False,
    normalize: bool = True,
    max_paths: int | None = None,
    doppler: bool = False,
    angle_unit: str | None = None,
    delay_unit: str | None = None,
    gain_unit: str | None = None,
    elevation_from: str = "horizon",
    columns: Mapping[str, str | None] | Sequence[str | None] | None = None,
    link_axis: int | None = None,
    decimal: str | None = None,
    dtype: torch.dtype | None = None,
) -> Paths:
    """Reads ray-traced links as `Paths` on the CPU, and logs what was read and dropped.

    Paths that lie behind an array or outside the cyclic prefix are dropped, and so are links that
    have no path left. The prefix starts at a link's first arrival. If that would lose most of the
    link's power, it starts where it keeps the most. A file that `save_paths` wrote is returned
    unchanged.

    Args:
        file: The name of a Sionna RT export, a DeepMIMO v4 folder, NIST Q-D output, a `<ue>` table,
            a plain table (text, NumPy, MATLAB or HDF5) or a file of `save_paths`. `"sample"` reads
            the links that ship with the package. You may also pass Sionna RT's `Paths` object, a
            DeepMIMO data set, or a mapping of named arrays.
        system: The link, which gives the cyclic prefix and the carrier frequency. If it has a
            `min_range`, each line of sight becomes a spherical wave.
        bs_orientation: (yaw, pitch, roll) in radians, where a positive pitch tilts the array down.
            Give one triple for all links, one for each link, or one for each BS. It may also be
            `"up"`, `"down"`, or `"strongest"` to face each link's strongest path. `None` takes the
            file's orientation. If the file has none, the array faces +x, with a warning if most
            links then lie behind it.
        ud_orientation: The same for the UD.
        transmitter: Whether the file's angles of departure belong to the `"bs"` or the `"ud"`.
        bs_nodes: The nodes that are base stations, if the file names each link's transmitter and
            receiver. Only the links between one of these and a user are kept, and only in one
            direction.
        carrier_phase: Whether the file's phases include the carrier's phase, `-2 pi f_c delay`.
            With `"included"` they are kept, and with `"missing"` it is added. With `"reversed"`
            they increase with the delay, and are negated. `None` follows what the file states, or
            else what is usual for its format.
        keep_behind: Whether to keep the paths behind an array. They have the same steering vectors
            as their mirror images in front of it.
        normalize: Whether to scale each link so that `sum |gain|^2 = 1`.
        max_paths: If given, only this many of each link's strongest paths are kept.
        doppler: Whether to read the paths' Doppler shifts, which the file must then have.
        angle_unit: The unit of a plain table's angles and phases, where their names state none:
            `"deg"` or `"rad"`.
        delay_unit: The same for delays: `"s"`, `"ms"`, `"us"`, `"ns"` or `"ps"`.
        gain_unit: The same for a power or a real gain: `"db"`, `"dbw"`, `"dbm"`, `"linear"`, `"w"`
            or `"mw"`.
        elevation_from: Whether a plain table's elevations are measured from the `"horizon"` or the
            `"zenith"`.
        columns: New names for a plain table's columns, as in `{"t": "delay_ns", "notes": None}`,
            where `None` leaves a column out. For a table without a header, give a list of names.
        link_axis: The axis of a table's arrays that runs over the links. By default it is 0, and a
            vector is read as the paths of one link.
        decimal: The decimal mark, `"."` or `","`, for a text table whose numbers contain both.
        dtype: `torch.complex64` or `torch.complex128`. `None` is single precision, except that a
            file of `save_paths` keeps its own.

    Returns:
        The links that have a path left, in the file's order. Links with fewer paths than the
        maximum are padded with masked ones.

    Raises:
        ValueError: If the file cannot be read. The message names the file, the place and the cause.

    Examples:
        >>> import torchce
        >>> paths = torchce.load_paths("sample", torchce.System())
        >>> len(paths)
        283
    """
    arguments = locals()
    options = {field.name: arguments[field.name] for field in fields(Options)}
    paths, report = read_links(file, system, dtype=dtype, **options)
    _log.log(logging.WARNING if report.warnings else logging.INFO, "%s", report)
    return paths


def read_links(
    file: str | os.PathLike | Any,
    system: System,
    *,
    dtype: torch.dtype | None = None,
    **options: Any,
) -> tuple[Paths, Report]:
    """Like `load_paths`, with the same options, but returns the report instead of logging it.

    Returns:
        The paths, and a report of what was read and dropped. `str(report)` gives it as text.

    Examples:
        >>> import torchce
        >>> from torchce.channel.files import read_links
        >>> paths, report = read_links("sample", torchce.System())
        >>> report.format, report.links_read, len(paths)
        ('Sionna RT export', 300, 283)
    """
    known = [field.name for field in fields(Options)]
    if unknown := [name for name in options if name not in known]:
        raise TypeError(f"there is no option {unknown[0]!r}; the options are {', '.join(known)}")
    check_system(system)
    if dtype not in (None, torch.complex64, torch.complex128):
        raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {dtype!r}")
    chosen = Options(**options)
    named = isinstance(file, str | os.PathLike)
    source = str(file) if named else f"the {type(file).__name__} object"
    with naming(source):
        if not named:
            rays = formats.read_object(file, chosen)
        elif (path := _locate(file)).is_dir():
            rays = formats.read_folder(path, chosen)
        elif deepmimo.FILE.fullmatch(path.name):
            rays = formats.read_scenario(path, chosen)
        elif (kind := container(path)) is None:
            rays = formats.read_text(path, chosen)
        else:
            with open_variables(path, kind) as variables:
                if any(variable.name == saved.VERSION_KEY for variable in variables):
                    paths, report = saved.read_saved(variables, source, system, chosen)
                    return paths.to(dtype or paths.dtype), report
                rays = formats.read_arrays(variables, kind, chosen)
        rays = to_baseband(rays, system, chosen)
        return rays_to_paths(rays, source, system, chosen, dtype or torch.complex64)


def _locate(file: str | os.PathLike) -> Path:
    path = Path(file).expanduser()
    if os.fspath(file) == "sample" and not path.is_file():
        return path if path.is_dir() and formats.knows_folder(path) else _SAMPLE
    if not os.fspath(file) or not path.exists():
        raise FileNotFoundError(f"{file}: there is no such file or folder (in {Path.cwd()})")
    if not path.is_file() and not path.is_dir():
        raise ValueError("it is a pipe or a device; save its contents to a file")
    if path.name == "params.json" and deepmimo.holds_scenario(path.parent):
        return path.parent
    return path
