"""What a compressed-sensing baseline estimates: directions with a gain for each subcarrier."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchce.channel.factors import Factors
from torchce.channel.steering import array_response
from torchce.checks import check_finite, check_shape
from torchce.system import System


@dataclass(frozen=True, eq=False)
class GridPaths:
    """`H[k] = sum_l gain[k, l] a_UD(ud[k, l]) a_BS(bs[k, l])^H`, with no model of delay.

    Attributes:
        gain: Complex, `[B, K, L]`.
        ud: Directions `(mu, nu)` at the UD, `[B, K or 1, L, 2]`. If the second axis has size 1, all
            subcarriers share them.
        bs: The same at the BS.
        mask: Boolean `[B, K or 1, L]`, true for the atoms that exist.
        subcarriers: The indices of these subcarriers, `[K]`, unless they are the whole grid.
    """

    gain: Tensor
    ud: Tensor
    bs: Tensor
    mask: Tensor
    subcarriers: Tensor | None = None

    @property
    def dtype(self) -> torch.dtype:
        """The precision, as the dtype of `gain`."""
        return self.gain.dtype

    @property
    def num_paths(self) -> Tensor:
        """For each link, the largest number of atoms on any subcarrier, `[B]`."""
        return self.mask.sum(-1).amax(-1)

    def __len__(self) -> int:
        return len(self.gain)

    def __getitem__(self, links: Any) -> "GridPaths":
        """Some of the links. An integer gives a batch of one."""
        links = torch.arange(len(self), device=self.gain.device)[links].reshape(-1)
        gain, ud, bs, mask = (field[links] for field in (self.gain, self.ud, self.bs, self.mask))
        return GridPaths(gain, ud, bs, mask, self.subcarriers)

    def factors(self, system: System, dtype: torch.dtype | None = None) -> Factors:
        """The steering vectors and the gain of each atom on each subcarrier."""
        dtype = dtype or self.dtype
        covered = system.subcarriers if self.subcarriers is None else len(self.subcarriers)
        check_shape("gain", self.gain, batch=None, subcarriers=covered, paths=None)
        gain = self.gain.to(dtype).where(self.mask, 0)
        ud, bs = (a.to(dtype.to_real()).where(self.mask[..., None], 0) for a in (self.ud, self.bs))
        check_finite(gain=gain, ud=ud, bs=bs)
        return Factors(
            array_response(ud, system.ud), gain, array_response(bs, system.bs), self.subcarriers
        )

    def frequency_response(self, system: System) -> Tensor:
        """The dense channel `[B, K, N_UD, N_BS]`, on the subcarriers that it covers."""
        return self.factors(system).dense()
