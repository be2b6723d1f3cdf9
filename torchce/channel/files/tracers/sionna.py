"""Sionna RT's paths: its live object, and its fields saved as arrays.

A link is a row, or a receiver and a transmitter. Fields are `[links, paths]` or keep Sionna's axes,
with or without the batch axis of versions before 1; the first antennas and the first time step are
then read. Delays are in seconds, and angles in radians from the zenith. `doppler` is in hertz, and
turns a gain by `exp(2j pi doppler t)`, as ours does.

`cir()` holds the carrier's phase, and the pair `paths.a` does not. That pair, joined into complex
numbers, looks like `cir()` without its time axis, so it is taken to hold it, with a warning.

Traced with the same half-wavelength arrays and loaded with `normalize=False, keep_behind=True`, the
paths give Sionna's own `cfr`, apart from the order of the antennas and the first arrival's delay.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from torchce.channel.files.arrays.array_table import POSES, read_array_table
from torchce.channel.files.arrays.variables import Variable, from_mapping
from torchce.channel.files.carrier import is_real
from torchce.channel.files.options import Options
from torchce.channel.files.rays import Rays

_GEOMETRY = ("tau", "theta_t", "phi_t", "theta_r", "phi_r")
FIELDS = {"a", *_GEOMETRY}
_EXPORT = "Sionna RT export"
_UNSURE = (
    "its gains may be Sionna's paths.a, which lacks the carrier's phase; set "
    "carrier_phase='missing' if so, or carrier_phase='included' if they come from paths.cir()"
)


def read_export(variables: Sequence[Variable], options: Options, matlab: bool = False) -> Rays:
    """Sionna's fields, each `[links, paths]` or with the axes that Sionna gives them."""
    named = {variable.name.lower(): variable for variable in variables}
    if len(named["tau"].shape) <= 2:
        rays = read_array_table(_EXPORT, variables, _with_units(options), matlab)
        unsure = _lacks_carrier(rays)
    else:
        for name in FIELDS:
            named[name].check_size()
        wanted = ("a", *_real_fields(options), "valid", "mask", *POSES)
        arrays = {name: named[name].read() for name in wanted if name in named}
        rays, unsure = _read_axes(arrays, options)
    return rays.warning(_UNSURE) if unsure and options.carrier_phase is None else rays


def read_live(paths: Any, options: Options) -> Rays:
    """The result of Sionna's `PathSolver`."""
    arrays = {name: np.asarray(getattr(paths, name).numpy()) for name in _real_fields(options)}
    # Only `cir` gives the carrier's phase, and it shifts the delays unless it is told not to.
    arrays["a"] = np.asarray(paths.cir(normalize_delays=False, out_type="numpy")[0])
    antennas = _corner(paths.rx_array), _corner(paths.tx_array)
    rays = _by_link("Sionna RT paths", arrays, *antennas, options)
    return replace(rays, carrier_phase="included")


def _real_fields(options: Options) -> tuple[str, ...]:
    return (*_GEOMETRY, "doppler") if options.doppler else _GEOMETRY


def _with_units(options: Options) -> Options:
    return replace(
        options,
        angle_unit=options.angle_unit or "rad",
        delay_unit=options.delay_unit or "s",
        gain_unit=options.gain_unit or "linear",
    )


def _lacks_carrier(rays: Rays) -> bool:
    """Whether many first arrivals have a real gain, which is rare with the carrier's phase."""
    first = rays.gain[rays.first_by(rays.delay)]
    return 4 * is_real(first).sum() > len(first)


def _read_axes(arrays: dict[str, np.ndarray], options: Options) -> tuple[Rays, bool]:
    """The rays of fields with Sionna's axes, and whether those leave the carrier's phase open.

    `paths.cir()` has a last axis for time. `paths.a` has none, and is a pair (real, imaginary).
    Before version 1, the two had the same axes, and every field had a batch axis in front.
    """
    a, batched = arrays["a"], arrays["tau"].ndim in (4, 6)
    pair = not batched and a.dtype.kind != "c" and a.ndim == 6 and len(a) == 2
    if pair:
        arrays["a"] = a[0] + 1j * a[1]
    if batched:
        for name in arrays.keys() - {*POSES}:
            shape = arrays[name].shape
            arrays[name] = arrays[name].reshape(math.prod(shape[:2]), *shape[2:])
    rays, shape = _by_link(_EXPORT, arrays, 0, 0, options), arrays["a"].shape
    if len(shape) >= 5 and shape[1] * shape[3] > 1:
        rays = rays.noting("gains are those between the first antennas in the file")
    if pair:
        return replace(rays, carrier_phase="missing"), False
    return rays, batched or len(shape) == 5 or (len(shape) == 3 and _lacks_carrier(rays))


def _corner(array: Any) -> int:
    """The antenna that `Paths` counts first, at the bottom left; Sionna starts at the top left."""
    positions = array.normalized_positions
    return int(np.argmin(np.asarray(positions.y) + np.asarray(positions.z)))


def _by_link(
    format: str, arrays: dict[str, np.ndarray], rx: int, tx: int, options: Options
) -> Rays:
    """The rays at one antenna of each end and the first time step, receiver by receiver."""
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
    receiver, transmitter = np.indices(shape[:2]).reshape(2, -1)
    for name in arrays.keys() & {*POSES}:
        node, count = (receiver, shape[0]) if name.startswith("rx") else (transmitter, shape[1])
        each = arrays[name].shape in ((count, 3), (count, 3, 1))
        links[name] = arrays[name][node] if each else arrays[name]
    fixed = replace(_with_units(options), link_axis=0)
    rays = read_array_table(format, list(from_mapping(links)), fixed)
    return replace(rays, nodes=np.stack([transmitter, receiver], -1).astype(str))
