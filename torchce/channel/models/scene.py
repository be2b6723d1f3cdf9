"""What the random models share: the default device, the sources' ranges and the UD's motion."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.checks import check_not_negative, check_positive
from torchce.random_numbers import Draw
from torchce.system import System

Span = tuple[float, float]
FAR_FIELD = (math.inf, math.inf)


def chosen_device(
    device: torch.device | str | None, generator: torch.Generator | None
) -> torch.device:
    """`device` if it is given, or else the generator's, or else PyTorch's default."""
    if device is None:
        return getattr(generator, "device", torch.get_default_device())
    return torch.device(device)


def range_span(ranges: Sequence[float] | None, system: System) -> Span | None:
    """The smallest and the largest range in metres, or `None` in the far field."""
    if ranges is None:
        return None if system.min_range is None else (system.min_range, 5 * system.min_range)
    is_far = isinstance(ranges, Sequence) and tuple(ranges) == FAR_FIELD
    return None if is_far else check_span("ranges", ranges)


def check_span(name: str, span: Sequence[float]) -> Span:
    """Returns `span` as two distances in metres, the nearer first."""
    if isinstance(span, Sequence) and len(span) == 2:
        near, far = (check_positive(f"each entry of {name}", each) for each in span)
        if near <= far:
            return near, far
    raise ValueError(f"{name} must be a pair (near, far) in metres, got {span!r}")


def uniform_ranges(span: Span, draw: Draw, *shape: int) -> Tensor:
    """`[B, *shape]`, uniform over the span."""
    return span[0] + (span[1] - span[0]) * draw.uniform(*shape)


def unit_vectors(angles: Tensor) -> Tensor:
    """(azimuth, elevation) `[..., 2]` as `(x, y, z)`. In an array's frame, x is the boresight."""
    azimuth, elevation = angles.unbind(-1)
    radius = elevation.cos()
    return torch.stack([radius * azimuth.cos(), radius * azimuth.sin(), elevation.sin()], -1)


def random_velocity(speed: float, draw: Draw, *, horizontal: bool = True) -> Tensor | None:
    """The velocity `[B, 1, 3]` in m/s, with a uniform azimuth.

    Unless it is `horizontal`, the elevation is uniform too. At a speed of 0, the result is `None`
    and no random number is drawn.
    """
    if not check_not_negative("speed", speed):
        return None
    azimuth, elevation = draw.phase(2, 1).unbind(1)
    elevation = elevation * (0.0 if horizontal else 0.5)
    return speed * unit_vectors(torch.stack([azimuth, elevation], -1))


def doppler_shifts(arrivals: Tensor, velocity: Tensor | None, system: System) -> Tensor | None:
    """`u . v / wavelength` in hertz, for unit vectors `u` from the UD to the sources, `[B, L]`."""
    return None if velocity is None else (arrivals * velocity).sum(-1) / system.wavelength
