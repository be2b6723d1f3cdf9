"""Random links of the clustered delay line models (3GPP TR 38.901, 7.7.1)."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import numpy as np
import torch
from torch import Tensor

from torchce.channel.files.geometry import Orientation
from torchce.channel.models.cdl_antennas import ELEMENTS, array_axes, view
from torchce.channel.models.cdl_tables import DELAY_LINES, RAY_OFFSETS, DelayLine
from torchce.channel.models.scene import (
    chosen_device,
    doppler_shifts,
    random_velocity,
    range_span,
    uniform_ranges,
    unit_vectors,
)
from torchce.channel.paths import Paths
from torchce.channel.steering import phasor
from torchce.checks import check_choice, check_integer, check_size
from torchce.random_numbers import Draw
from torchce.system import System, check_system

_RAYS = 2 * len(RAY_OFFSETS)
_DELAY_SPREAD = 10e-9


def sample_cdl(
    system: System,
    batch: int,
    model: str = "A",
    *,
    delay_spread: float | None = _DELAY_SPREAD,
    generator: torch.Generator | None = None,
    bs_orientation: Orientation | None = None,
    ud_orientation: Orientation | None = None,
    bs_element: str = "38.901",
    ud_element: str = "isotropic",
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
    speed: float = 0.0,
    ranges: Sequence[float] | None = None,
) -> Paths:
    """Draws links of CDL-A to CDL-E (3GPP TR 38.901, 7.7.1), each with `sum |gain|^2 = 1`.

    A cluster of power `P` has 20 rays, each with the gain

        sqrt(P / 20) F_UD^T [[a, b / sqrt(XPR)], [c / sqrt(XPR), d]] F_BS

    Here `F` is the field pattern of a vertically polarised element in the ray's direction, and
    `XPR` is the cross-polarisation ratio. `a` to `d` have unit modulus and uniform phases.

    The line of sight of CDL-D and CDL-E is the first path, and the rays follow cluster by cluster.
    Rays that lie behind an array are kept. Rays that arrive after the cyclic prefix are kept too,
    with a warning.

    Args:
        system: The link, which gives the cyclic prefix and the wavelength.
        batch: The number of links.
        model: `"A"`, `"B"` or `"C"` without a line of sight, `"D"` or `"E"` with one.
        delay_spread: The RMS delay spread in seconds, before the element patterns are applied.
            `None` selects the default.
        generator: The source of randomness.
        bs_orientation: (yaw, pitch, roll) in radians, for all links or for each link. A positive
            pitch tilts the array down. It may also be `"up"`, `"down"`, `"strongest"` to face the
            strongest cluster, or `"random"` for a uniformly random rotation of each link's array.
            `None` faces +x.
        ud_orientation: The same for the UD. `None` faces -x, towards the BS.
        bs_element: The element pattern: `"isotropic"`, or `"38.901"` for the standard's pattern
            with a beamwidth of 65 degrees.
        ud_element: The same for the UD.
        dtype: `torch.complex64` or `torch.complex128`.
        device: The device of the result. By default it is the generator's.
        speed: The UD's speed in m/s. A ray that arrives from the unit vector `u` has the Doppler
            shift `u . v / wavelength`. As in Sionna, the azimuth and the zenith angle of the
            velocity `v` are drawn uniformly for each link.
        ranges: As in `sample_paths`. This extends the standard, which has plane waves only. The
            rays of a cluster have the same ranges, and a line of sight has the same range at the BS
            and the UD.

    Returns:
        `Paths` of `batch` links, with a path for each ray.

    Examples:
        >>> import torchce
        >>> torchce.sample_cdl(torchce.System(), 2, "C", ud_orientation="random").num_paths
        tensor([480, 480])
    """
    check_system(system)
    check_choice("model", model, DELAY_LINES)
    check_choice("bs_element", bs_element, ELEMENTS)
    check_choice("ud_element", ud_element, ELEMENTS)
    table = DELAY_LINES[model]
    spread = _DELAY_SPREAD if delay_spread is None else delay_spread
    if isinstance(spread, bool) or not isinstance(spread, Real) or not 0 <= spread < math.inf:
        raise ValueError(f"delay_spread must be a finite time of 0 s or more, got {spread!r}")
    draw = Draw(check_integer("batch", batch), dtype, chosen_device(device, generator), generator)
    clusters = len(table.rows) - table.line_of_sight
    check_size(f"CDL-{model}", batch=batch, rays=clusters * _RAYS, numbers_a_ray=16)

    _, _, aod, aoa, zod, zoa = np.radians(max(table.rows, key=lambda row: row[1]))
    bs_orientation = (0, 0, 0) if bs_orientation is None else bs_orientation
    ud_orientation = (math.pi, 0, 0) if ud_orientation is None else ud_orientation
    bs_axes = array_axes("bs_orientation", bs_orientation, np.array([aod, math.pi / 2 - zod]), draw)
    ud_axes = array_axes("ud_orientation", ud_orientation, np.array([aoa, math.pi / 2 - zoa]), draw)
    _warn_of_late_rays(model, spread, system)

    delay, angles, coupling = _rays(table, draw)
    aod, aoa, zod, zoa = angles.unbind(-1)
    bs, bs_field = view(aod, zod, bs_axes, bs_element)
    ud, ud_field = view(aoa, zoa, ud_axes, ud_element)
    gain = (ud_field[..., :, None] * coupling * bs_field[..., None, :]).sum((-2, -1))
    gain = gain / torch.linalg.vector_norm(gain, dim=1, keepdim=True)
    arrivals = unit_vectors(torch.stack([aoa, math.pi / 2 - zoa], -1))
    doppler = doppler_shifts(arrivals, random_velocity(speed, draw, horizontal=False), system)
    # `H` holds the conjugate of the BS's response, hence its sign.
    paths = Paths(gain, spread * delay, math.pi * ud, -math.pi * bs, doppler=doppler)
    if (span := range_span(ranges, system)) is None:
        return paths
    distance = uniform_ranges(span, draw, clusters, 2).repeat_interleave(_RAYS, 1)
    if table.line_of_sight:
        distance = torch.cat([uniform_ranges(span, draw, 1, 1).expand(-1, 1, 2), distance], 1)
    return replace(paths, ud_range=distance[..., 0], bs_range=distance[..., 1])


def _rays(table: DelayLine, draw: Draw) -> tuple[Tensor, Tensor, Tensor]:
    """The rays in the scene's frame, before the arrays are placed.

    Returns:
        Delays in RMS delay spreads, `[B, L]`. AOD, AOA, ZOD and ZOA in radians, `[B, L, 4]`. The
        gain from each polarisation at the BS (columns) to each at the UD, `[B, L, 2, 2]`.
    """
    rows = torch.tensor(table.rows, dtype=draw.dtype.to_real(), device=draw.device)
    clusters = rows[int(table.line_of_sight) :]
    rays = clusters.repeat_interleave(_RAYS, 0).repeat(draw.batch, 1, 1)

    # Each of the four angles takes the offsets in an order of its own: the random coupling.
    offsets = rows.new_tensor([sign * offset for offset in RAY_OFFSETS for sign in (1, -1)])
    order = draw.uniform(len(clusters), 4, _RAYS).argsort(-1).mT.flatten(1, 2)
    rays[..., 2:] += rows.new_tensor(table.spreads) * offsets[order]

    cross_polar = 10 ** (-table.xpr_db / 20)
    amplitudes = rows.new_tensor([[1, cross_polar], [cross_polar, 1]]) / math.sqrt(_RAYS)
    coupling = amplitudes * phasor(draw.phase(rays.shape[1], 2, 2))
    if table.line_of_sight:
        rays = torch.cat([rows[:1].expand(draw.batch, 1, -1), rays], 1)
        direct = coupling.new_tensor([[1, 0], [0, -1]]).expand(draw.batch, 1, 2, 2)
        coupling = torch.cat([direct, coupling], 1)
    amplitude = 10 ** (rays[..., 1] / 20)
    return rays[..., 0], rays[..., 2:].deg2rad(), amplitude[..., None, None] * coupling


def _warn_of_late_rays(model: str, spread: float, system: System) -> None:
    prefix = system.max_delay
    delay, power_db = np.array(DELAY_LINES[model].rows).T[:2]
    late = spread * delay > prefix * (1 + 1e-9)
    if late.any():
        share = np.average(late, weights=10 ** (power_db / 10))
        needed = math.ceil(spread * delay.max() * system.bandwidth)
        remedy = f"Set cyclic_prefix={needed}"
        if needed > system.subcarriers:
            remedy = (
                "The last ones outlast the symbol itself, and fold back into it. Set "
                f"cyclic_prefix={needed} with at least as many subcarriers"
            )
        warnings.warn(
            f"with delay_spread={spread:g} s, CDL-{model} has rays up to "
            f"{spread * delay.max() * 1e9:.4g} ns, and {100 * share:.3g}% "
            f"of its power arrives past the cyclic prefix of {prefix * 1e9:.4g} ns. These rays are "
            "kept, but the interference that they would cause between symbols is not simulated, "
            f"and a scheme need not find them. {remedy}, or keep delay_spread below "
            f"{prefix / delay.max():.3g} s",
            stacklevel=3,
        )
