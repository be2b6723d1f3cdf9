"""Sionna RT's paths: its live object, and its fields saved as arrays."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchce.channel.files.arrays.array_table import POSES, read_array_table
from torchce.channel.files.arrays.variables import Variable, in_memory
from torchce.channel.files.options import Options
from torchce.channel.files.rays import Rays

_GEOMETRY = ("tau", "theta_t", "phi_t", "theta_r", "phi_r")
FIELDS = {"a", *_GEOMETRY}


def read_export(
    variables: Sequence[Variable], options: Options, carrier: float, matlab: bool = False
) -> Rays:
    """Sionna's fields, each `[links, paths]` or with the axes that Sionna gives them."""
    named = {variable.name.lower(): variable for variable in variables}
    options = replace(
        options, angle_unit=options.angle_unit or "rad", delay_unit=options.delay_unit or "s"
    )
    if len(named["tau"].shape) <= 2:
        return read_array_table("Sionna RT export", variables, options, matlab)
    for name in FIELDS:
        named[name].check_size()
    arrays = {name: named[name].read() for name in (*FIELDS, "valid", *POSES) if name in named}
    a, notes = arrays["a"], []
    raw = a.dtype.kind != "c" and a.ndim == 6 and len(a) == 2
    arrays["a"] = a[0] + 1j * a[1] if raw else a
    if arrays["a"].ndim >= 5 and arrays["a"].shape[1] * arrays["a"].shape[3] > 1:
        notes.append("gains are those between the first antennas in the file")
    links = _by_link(arrays, 0, 0)
    if raw:
        notes.append(f"'a' lacks the carrier's phase, which was added for {carrier / 1e9:g} GHz")
        links["a"] = links["a"] * np.exp(-2j * math.pi * carrier * links["tau"].astype(float))
    rays = read_array_table(
        "Sionna RT export", [in_memory(*item) for item in links.items()], options
    )
    return replace(rays, notes=(*notes, *rays.notes))


def read_live(paths: Any, options: Options) -> Rays:
    """The result of Sionna's `PathSolver`."""
    arrays = {name: np.asarray(getattr(paths, name).numpy()) for name in _GEOMETRY}
    # Only `cir` gives the carrier's phase, and it shifts the delays unless it is told not to.
    arrays["a"] = np.asarray(paths.cir(normalize_delays=False, out_type="numpy")[0])
    links = _by_link(arrays, _corner(paths.rx_array), _corner(paths.tx_array))
    fixed = replace(options, angle_unit="rad", delay_unit="s", link_axis=0)
    return read_array_table("Sionna RT paths", [in_memory(*item) for item in links.items()], fixed)


def _corner(array: Any) -> int:
    """The antenna that `Paths` counts first, at the bottom left; Sionna starts at the top left."""
    positions = array.normalized_positions
    return int(np.argmin(np.asarray(positions.y) + np.asarray(positions.z)))


def _by_link(arrays: dict[str, np.ndarray], rx: int, tx: int) -> dict[str, np.ndarray]:
    """`[links, paths]` at one antenna of each end and the first time step, receiver by receiver."""
    links = {}
    for name in ("tau", *sorted(arrays.keys() - {"tau", *POSES})):
        value = arrays[name]
        if value.ndim == 6 and name == "a":
            value = value[..., 0]
        if value.ndim == 5:
            value = value[:, rx, :, tx]
        if name == "tau":
            shape = value.shape
        if value.ndim != 3 or value.shape != shape:
            raise ValueError(
                f"{name!r} has shape {list(arrays[name].shape)}, but every field must be "
                "[receivers, transmitters, paths] or [receivers, antennas, transmitters, "
                f"antennas, paths], and 'tau' is {list(arrays['tau'].shape)}"
            )
        links[name] = value.reshape(shape[0] * shape[1], shape[2])
    for name in arrays.keys() & set(POSES):
        receiver, value = name.startswith("rx"), arrays[name]
        if value.shape == (shape[0] if receiver else shape[1], 3):
            value = np.broadcast_to(value[:, None] if receiver else value, (*shape[:2], 3))
            value = value.reshape(-1, 3)
        links[name] = value
    return links
