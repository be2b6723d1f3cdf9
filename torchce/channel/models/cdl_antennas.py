"""A rotated array of vertically polarised elements (3GPP TR 38.901, 7.1 and 7.3)."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torchce.channel.files import geometry
from torchce.checks import check_choice
from torchce.random_numbers import Draw

ELEMENTS = ("isotropic", "38.901")

# (azimuth, elevation) of the scene's x, y and z axes.
_SCENE_AXES = np.array([[0, 0], [math.pi / 2, 0], [0, math.pi / 2]])


def array_axes(
    name: str, orientation: geometry.Orientation, strongest: np.ndarray, draw: Draw
) -> Tensor:
    """Each link's rotation `[B, 3, 3]`, whose columns are the array's axes in the scene.

    Args:
        name: The option's name, for messages.
        orientation: What `load_paths` takes, or `"random"`.
        strongest: (azimuth, elevation) of the strongest cluster, in radians.
        draw: The batch and its randomness.
    """
    if isinstance(orientation, str):
        check_choice(name, orientation, ("random", "up", "down", "strongest"))
        orientation = _random_rotation(draw) if orientation == "random" else orientation
    rotations = geometry.orient(name, orientation, np.tile(strongest, (draw.batch, 1)))
    link = np.arange(draw.batch).repeat(3)
    seen = geometry.local_direction(np.tile(_SCENE_AXES, (draw.batch, 1)), rotations, link)
    return torch.from_numpy(seen).view(-1, 3, 3).to(draw.device, draw.dtype.to_real())


def _random_rotation(draw: Draw) -> np.ndarray:
    """(yaw, pitch, roll) `[B, 3]`, uniform over all rotations."""
    yaw, height, roll = (2 * replace(draw, device=torch.device("cpu")).uniform(3) - 1).unbind(1)
    return torch.stack([math.pi * yaw, height.asin(), math.pi * roll], 1).numpy()


def view(azimuth: Tensor, zenith: Tensor, axes: Tensor, element: str) -> tuple[Tensor, Tensor]:
    """The rays' directions in the array's frame, and the element's field along them.

    Shape:
        azimuth, zenith: `[B, L]`, in the scene and in radians.
        axes: `[B, 3, 3]`.
        The direction cosines are `[B, L, 2]`, along the horizontal and the vertical axis.
        The field is `[B, L, 2]`, along the scene's unit vectors of zenith and of azimuth.
    """
    cos, sin, height, level = azimuth.cos(), azimuth.sin(), zenith.cos(), zenith.sin()

    def in_array_frame(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
        # Not a matrix product, which autocast would round to half precision.
        return (torch.stack([x, y, z], -1)[..., None] * axes[:, None]).sum(-2)

    direction = in_array_frame(level * cos, level * sin, height)
    along_zenith = in_array_frame(height * cos, height * sin, -level)
    along_azimuth = in_array_frame(-sin, cos, torch.zeros_like(cos))
    # The field points down the array's vertical axis, as far as that lies across the ray.
    slant = torch.atan2(-along_azimuth[..., 2], -along_zenith[..., 2])
    field = torch.stack([slant.cos(), slant.sin()], -1)
    if element == "38.901":
        field = field * 10 ** (_pattern_db(direction)[..., None] / 20)
    return direction[..., 1:], field


def _pattern_db(direction: Tensor) -> Tensor:
    """Table 7.3-1, relative to its peak: a beam 65 degrees wide, over a floor of -30 dB."""
    x, y, z = direction.unbind(-1)
    azimuth, elevation = torch.atan2(y, x), torch.atan2(z, torch.hypot(x, y))
    return -(12 * (azimuth.square() + elevation.square()) / math.radians(65) ** 2).clamp_max(30)
