"""The paper's random channels (Section VI)."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch

from torchce.channel.models.scene import (
    chosen_device,
    doppler_shifts,
    random_velocity,
    range_span,
    uniform_ranges,
    unit_vectors,
)
from torchce.channel.paths import Paths
from torchce.checks import check_integer, check_size
from torchce.random_numbers import Draw
from torchce.system import System, check_system


def sample_paths(
    system: System,
    batch: int,
    num_paths: int | tuple[int, int] = 3,
    *,
    generator: torch.Generator | None = None,
    sector_deg: float = 60.0,
    delay_spread: float | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
    speed: float = 0.0,
    ranges: Sequence[float] | None = None,
) -> Paths:
    """Draws links with Gaussian gains of total mean power 1, and uniform delays and angles.

    This is the channel of Section VI of Liao et al. (IEEE Trans. Communications, 2019). With `L`
    paths,

        gain ~ CN(0, 1 / L),  delay ~ U(0, delay_spread),  each angle ~ U(-sector, sector)

    Args:
        system: The link.
        batch: The number of links.
        num_paths: The number of paths in each link, or an inclusive range `(low, high)` from which
            it is drawn.
        generator: The source of randomness.
        sector_deg: The largest azimuth and elevation at the BS and the UD, measured from the
            boresight.
        delay_spread: The largest delay in seconds. The default is `system.delay_spread`.
        dtype: `torch.complex64` or `torch.complex128`.
        device: The device of the result. By default it is the generator's.
        speed: The UD's speed in m/s. It moves horizontally, in a direction that is drawn uniformly
            for each link.
        ranges: `(near, far)` in metres, for spherical waves. The distance from each array to a
            path's source is uniform over this interval. The default is from 1 to 5 times
            `system.min_range` if that is set, and otherwise plane waves. `(inf, inf)` always gives
            plane waves.

    Returns:
        `Paths` of `batch` links. Links with fewer paths than the maximum are padded with masked
        ones.

    Examples:
        >>> import torchce
        >>> paths = torchce.sample_paths(torchce.System(), batch=4, num_paths=3)
        >>> paths.num_paths
        tensor([3, 3, 3, 3])
    """
    check_system(system)
    low, high = _path_range(num_paths)
    spread = system.delay_spread if delay_spread is None else delay_spread
    if not 0 <= sector_deg <= 90:
        raise ValueError(f"sector_deg must be from 0 to 90, got {sector_deg!r}")
    if not 0 <= spread <= system.max_delay:
        raise ValueError(
            f"delay_spread must be from 0 to the cyclic prefix, {system.max_delay:g} s, "
            f"got {spread!r}"
        )
    draw = Draw(check_integer("batch", batch), dtype, chosen_device(device, generator), generator)
    check_size("the paths", batch=batch, num_paths=high, numbers_a_path=4)

    gain = draw.normal(high)
    delay = spread * draw.uniform(high)
    ud, bs = (math.radians(sector_deg) * (2 * draw.uniform(high, 2) - 1) for _ in range(2))
    count = low + (draw.uniform(1) * (high - low + 1)).floor()
    mask = torch.arange(high, device=draw.device) < count
    doppler = doppler_shifts(unit_vectors(ud), random_velocity(speed, draw), system)
    gain = gain * mask / count.clamp_min(1).sqrt()
    paths = Paths.from_angles(gain, delay, ud, bs, mask, doppler=doppler)
    if (span := range_span(ranges, system)) is None:
        return paths
    ud_range, bs_range = uniform_ranges(span, draw, 2, high).unbind(1)
    return replace(paths, ud_range=ud_range, bs_range=bs_range)


def _path_range(num_paths: int | tuple[int, int]) -> tuple[int, int]:
    bounds = num_paths if isinstance(num_paths, tuple | list) else (num_paths, num_paths)
    if len(bounds) != 2:
        raise ValueError(f"num_paths must be a number or a range (low, high), got {num_paths!r}")
    low = check_integer("num_paths", bounds[0], 0)
    return low, check_integer("the upper end of num_paths", bounds[1], low)
