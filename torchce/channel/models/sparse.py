"""The paper's random channels (Section VI)."""

import math

import torch

from torchce.channel.paths import Paths
from torchce.checks import check_integer
from torchce.draw import Draw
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
) -> Paths:
    """Draws links with Gaussian gains of total mean power 1, and uniform delays and angles.

    This is the channel of Section VI of Liao et al. (IEEE Trans. Communications, 2019). With `L`
    paths,

        gain ~ CN(0, 1 / L),  delay ~ U(0, delay_spread),  each angle ~ U(-sector, sector)

    Args:
        system: The link.
        batch: How many links.
        num_paths: The paths of each link, or an inclusive range `(low, high)` to draw from.
        generator: The source of randomness.
        sector_deg: Azimuths and elevations at both ends lie within this of the boresight.
        delay_spread: The largest delay in seconds; `system.delay_spread` by default.
        dtype: `torch.complex64` or `torch.complex128`.
        device: Where the paths live; the generator's device by default.

    Returns:
        `Paths` of `batch` links, as wide as the largest count allowed.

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
    if device is None:
        device = torch.get_default_device() if generator is None else generator.device
    draw = Draw(check_integer("batch", batch), dtype, torch.device(device), generator)

    gain = draw.normal(high)
    delay = spread * draw.uniform(high)
    ud, bs = (math.radians(sector_deg) * (2 * draw.uniform(high, 2) - 1) for _ in range(2))
    count = low + (draw.uniform(1) * (high - low + 1)).floor()
    mask = torch.arange(high, device=draw.device) < count
    return Paths.from_angles(gain * mask / count.clamp_min(1).sqrt(), delay, ud, bs, mask)


def _path_range(num_paths: int | tuple[int, int]) -> tuple[int, int]:
    bounds = num_paths if isinstance(num_paths, tuple | list) else (num_paths, num_paths)
    if len(bounds) != 2:
        raise ValueError(f"num_paths must be a number or a range (low, high), got {num_paths!r}")
    low = check_integer("num_paths", bounds[0], 0)
    return low, check_integer("the upper end of num_paths", bounds[1], low)
