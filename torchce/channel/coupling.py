"""Mutual coupling between the antennas of an array."""

import math
from functools import lru_cache

import torch
from torch import Tensor

from torchce.channel.steering import phasor
from torchce.linalg.regularised import identity_like, solve
from torchce.system import End


def coupling_matrix(impedance: Tensor) -> Tensor:
    """The coupling matrix `C = 2 (Z + I)^-1` of an array with matched loads, `[N, N]`.

    `C` maps what isolated antennas would receive to what the array's ports receive (Gupta and
    Ksienski, IEEE Trans. Antennas and Propagation, 1983). `Z` is the impedance matrix over one
    antenna's radiation resistance, with ones on its diagonal.

    Args:
        impedance: The mutual impedance of two antennas by their offset, `[vertical, horizontal]`
            with the array's sizes. The entry at no offset is not used.
    """
    rows, columns = impedance.shape
    index = torch.arange(rows * columns, device=impedance.device)
    row, column = index // columns, index % columns
    mutual = impedance[(row[:, None] - row).abs(), (column[:, None] - column).abs()]
    identity = identity_like(mutual)
    return solve(identity + mutual.where(identity == 0, 0) / 2, identity)


def dipole_impedance(end: End) -> Tensor:
    """The mutual impedance of two short vertical dipoles, as `coupling_matrix` takes it.

    At a distance of `x / (2 pi)` wavelengths and at an angle `theta` from their axis, it is

        1.5 exp(-j x) (j sin^2(theta) / x + (1 - 3 cos^2(theta)) (1 / x^2 - j / x^3))
    """
    vertical, horizontal = (
        2 * math.pi * spacing * torch.arange(size, dtype=torch.float64, device="cpu")
        for size, spacing in zip(end.array[::-1], end.spacing[::-1], strict=True)
    )
    x = torch.hypot(vertical[:, None], horizontal)
    x = x.where(x > 0, 1)
    along = (vertical[:, None] / x).square()
    return 1.5 * phasor(-x) * (1j * (1 - along) / x + (1 - 3 * along) * (1 / x**2 - 1j / x**3))


@lru_cache(maxsize=4)
def dipole_coupling(end: End, strength: float) -> Tensor:
    """The coupling matrix of dipoles whose mutual impedances are multiplied by `strength`."""
    return coupling_matrix(strength * dipole_impedance(end))
