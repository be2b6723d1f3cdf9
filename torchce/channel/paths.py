"""A batch of sparse channels, held as the parameters of their paths (Section II-A)."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchce.channel.factors import Factors
from torchce.channel.steering import (
    angles_to_direction,
    direction_to_angles,
    steering,
    vandermonde,
)
from torchce.checks import check_finite, check_shape
from torchce.system import System


@dataclass(frozen=True, eq=False, init=False)
class Paths:
    """`H[k] = sum_l gain_l a_UD(ud_l) a_BS(bs_l)^H exp(-2j pi k f_s delay_l / K)`.

    The array responses have unit modulus. The uplink channel is the transpose. Precision and
    device follow `gain`.

    Attributes:
        gain: Complex, `[B, L]`.
        delay: In seconds, `[B, L]`.
        ud: Spatial frequencies `(mu, nu)` at the UD, `[B, L, 2]`.
        bs: Spatial frequencies `(mu, nu)` at the BS, `[B, L, 2]`.
        mask: Boolean `[B, L]`, true for the paths that exist; all of them by default. What
            stands under a false entry is ignored, NaN too.
    """

    gain: Tensor
    delay: Tensor
    ud: Tensor
    bs: Tensor
    mask: Tensor

    def __init__(
        self, gain: Tensor, delay: Tensor, ud: Tensor, bs: Tensor, mask: Tensor | None = None
    ) -> None:
        check_shape("gain", gain, batch=None, paths=None)
        batch, paths = gain.shape
        gain = gain.to(torch.promote_types(gain.dtype, torch.complex64))
        mask = torch.ones_like(gain, dtype=torch.bool) if mask is None else mask
        check_shape("delay", delay, batch=batch, paths=paths)
        check_shape("ud", ud, batch=batch, paths=paths, mu_nu=2)
        check_shape("bs", bs, batch=batch, paths=paths, mu_nu=2)
        check_shape("mask", mask, batch=batch, paths=paths)
        if mask.dtype != torch.bool:
            raise TypeError(f"mask must be boolean, got {mask.dtype}")
        for name, value in (("delay", delay), ("ud", ud), ("bs", bs)):
            if value.is_complex():
                raise TypeError(f"{name} must be real, got {value.dtype}")
            object.__setattr__(self, name, value.to(gain.device, gain.dtype.to_real()))
        object.__setattr__(self, "gain", gain)
        object.__setattr__(self, "mask", mask.to(gain.device))

    @staticmethod
    def from_angles(
        gain: Tensor, delay: Tensor, ud: Tensor, bs: Tensor, mask: Tensor | None = None
    ) -> "Paths":
        """Paths whose `ud` and `bs` are given as (azimuth, elevation) in radians, `[B, L, 2]`."""
        check_shape("ud", ud, batch=None, paths=None, azimuth_elevation=2)
        check_shape("bs", bs, batch=None, paths=None, azimuth_elevation=2)
        return Paths(gain, delay, angles_to_direction(ud), angles_to_direction(bs), mask)

    @property
    def ud_angles(self) -> Tensor:
        """(azimuth, elevation) at the UD in radians, `[B, L, 2]`."""
        return direction_to_angles(self.ud)

    @property
    def bs_angles(self) -> Tensor:
        """(azimuth, elevation) at the BS in radians, `[B, L, 2]`."""
        return direction_to_angles(self.bs)

    @property
    def num_paths(self) -> Tensor:
        """The number of paths of each link, `[B]`."""
        return self.mask.sum(-1)

    @property
    def dtype(self) -> torch.dtype:
        """The precision, as the dtype of `gain`."""
        return self.gain.dtype

    def __len__(self) -> int:
        return len(self.gain)

    def __getitem__(self, links: Any) -> "Paths":
        """Some of the links. An integer gives a batch of one."""
        fields = [field[links] for field in (self.gain, self.delay, self.ud, self.bs, self.mask)]
        return Paths(*(field[None] for field in fields)) if fields[0].ndim == 1 else Paths(*fields)

    def to(self, *args: Any, **kwargs: Any) -> "Paths":
        """On another device or in another precision, with the arguments of `Tensor.to`.

        A real dtype stands for the complex one of the same precision.
        """
        target = self.delay.new_empty(0).to(*args, **kwargs)
        gain = self.gain.to(target.device, torch.promote_types(target.dtype, torch.complex64))
        return Paths(gain, self.delay, self.ud, self.bs, self.mask)

    def cleared(self) -> "Paths":
        """The same channel with zeros under the mask. Refuses NaN or infinity in a path."""
        gain, delay = (field.where(self.mask, 0) for field in (self.gain, self.delay))
        ud, bs = (field.where(self.mask[..., None], 0) for field in (self.ud, self.bs))
        check_finite(gain=gain, delay=delay, ud=ud, bs=bs)
        return Paths(gain, delay, ud, bs, self.mask)

    def factors(self, system: System, dtype: torch.dtype | None = None) -> Factors:
        """The array responses and the gain of each path on each subcarrier."""
        paths = self.to(dtype or self.dtype).cleared()
        turn = vandermonde(system.phase_slope * paths.delay, system.subcarriers)
        return Factors(
            steering(paths.ud, system.ud_array)[:, None],
            paths.gain[:, None] * turn,
            steering(paths.bs, system.bs_array)[:, None],
        )

    def frequency_response(self, system: System) -> Tensor:
        """The dense channel `[B, K, N_UD, N_BS]`: 21 MB a link at the paper's size."""
        return self.factors(system).dense()
