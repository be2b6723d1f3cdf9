"""Directions, spatial frequencies and steering vectors (Section II-A)."""

import math

import torch
from torch import Tensor

from torchce.linalg.constants import on_device
from torchce.system import End


def phasor(phase: Tensor) -> Tensor:
    """`exp(j phase)`."""
    return torch.complex(phase.cos(), phase.sin())


def vandermonde(frequency: Tensor, size: int) -> Tensor:
    """`exp(j n frequency)` for `n < size`: `[..., L]` gives `[..., size, L]`."""
    index = torch.arange(size, dtype=frequency.dtype, device=frequency.device)
    return phasor(index[:, None] * frequency[..., None, :])


def steering(direction: Tensor, array: tuple[int, int]) -> Tensor:
    """The steering vectors of a planar array. The horizontal index runs fastest.

    Shape:
        direction: `[..., L, 2]`, the horizontal and vertical spatial frequencies. At a spacing of
            half a wavelength they are `(mu, nu)`. The output is `[..., antennas, L]`, with entries
            of unit modulus.
    """
    horizontal = vandermonde(direction[..., 0], array[0])
    vertical = vandermonde(direction[..., 1], array[1])
    return (vertical[..., :, None, :] * horizontal[..., None, :, :]).flatten(-3, -2)


def array_response(direction: Tensor, end: End) -> Tensor:
    """The steering vectors towards `(mu, nu)` of the array of `end`, at its own spacing."""
    return steering(direction_to_frequencies(direction, end), end.array)


def direction_to_frequencies(direction: Tensor, end: End) -> Tensor:
    """The spatial frequencies `2 spacing (mu, nu)` of a direction. Both are `[..., 2]`."""
    if end.stretch == (1, 1):
        return direction
    return direction * on_device(end.stretch, direction.device, direction.dtype)


def frequencies_to_direction(frequencies: Tensor, end: End) -> Tensor:
    """The inverse of `direction_to_frequencies`, with 0 along an axis of one antenna."""
    scale = [(size > 1) / stretch for size, stretch in zip(end.array, end.stretch, strict=True)]
    if scale == [1, 1]:
        return frequencies
    return frequencies * on_device(scale, frequencies.device, frequencies.dtype)


def as_seen(direction: Tensor, end: End) -> Tensor:
    """`(mu, nu)` with 0 along an axis of one antenna, which cannot measure a direction."""
    return on_both_axes(direction[..., on_device(end.axes, direction.device)], end.axes)


def on_both_axes(values: Tensor, axes: list[int]) -> Tensor:
    """`[..., len(axes)]` as (horizontal, vertical), with 0 along an axis that is not named."""
    both = values.new_zeros(*values.shape[:-1], 2)
    both[..., on_device(axes, values.device)] = values
    return both


def grid_sizes(array: tuple[int, int], oversampling: int) -> tuple[int, int]:
    """The size of an oversampled grid of spatial frequencies. An axis of one antenna has size 1."""
    horizontal, vertical = (oversampling * size if size > 1 else 1 for size in array)
    return horizontal, vertical


def angles_to_direction(angles: Tensor) -> Tensor:
    """`(mu, nu) = pi (sin(azimuth) cos(elevation), sin(elevation))`, both `[..., 2]`."""
    azimuth, elevation = angles.unbind(-1)
    return math.pi * torch.stack([azimuth.sin() * elevation.cos(), elevation.sin()], -1)


def direction_to_angles(direction: Tensor) -> Tensor:
    """The inverse of `angles_to_direction`. Points outside the visible region go to its edge."""
    y, z = (direction / math.pi).unbind(-1)
    # The floor keeps the gradients of the roots finite on the rim.
    x = (1 - y.square() - z.square()).clamp_min(torch.finfo(y.dtype).eps ** 2).sqrt()
    return torch.stack([torch.atan2(y, x), torch.atan2(z, torch.hypot(x, y))], -1)


def wrap(phase: Tensor, centre: float = 0.0) -> Tensor:
    """The equivalent phase within pi of `centre`."""
    return phase - 2 * math.pi * ((phase.detach() - centre) / (2 * math.pi)).round()
