"""The fast path: subspace iteration on a smoothed matrix that is never formed."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.estimators.esprit.real_valued import to_complex, to_real
from torchce.estimators.esprit.smoothing import smooth
from torchce.linalg import dominant_eigenvectors
from torchce.linalg.regularised import in_double, inverse_root

ROUNDS = 3
EXTRA = 0
POWER = 1
FLOOR = 1.0


def iterated_subspace(y: Tensor, smoothing: Sequence[int], rank: int) -> Tensor:
    hankel = Hankel(y, smoothing)
    right = hankel.adjoint(hankel.start(rank + EXTRA))
    subspace = _leading(to_real(hankel.times(_orthonormal(right))), rank)
    for _ in range(ROUNDS - 1):
        right = hankel.adjoint(hankel.to_bins(to_complex(subspace)))
        subspace = _leading(to_real(hankel.times(_orthonormal(right))), rank)
    return subspace


class Hankel:
    def __init__(self, y: Tensor, smoothing: Sequence[int]) -> None:
        self.length, self.shifts = y.shape[1], smoothing[0]
        self.window = self.length - self.shifts + 1
        bins = torch.fft.fft(y, dim=1).contiguous()
        self.blocks = smooth(bins.flatten(0, 1), smoothing[1:]).unflatten(0, bins.shape[:2])
        self.energy = torch.view_as_real(bins).square().flatten(2).sum(-1)

    def start(self, rank):
        g = torch.Generator().manual_seed(0)
        mix = torch.randn(
            self.length, self.blocks.shape[-1], rank, generator=g, dtype=self.blocks.dtype
        )
        e = self.energy
        floor = e.median(-1, keepdim=True).values * FLOOR
        w = ((e - floor).clamp_min(0) / e + 1e-3) ** POWER / e
        return (self.blocks @ mix) * w[..., None, None]

    def to_bins(self, left):
        return torch.fft.fft(left.unflatten(1, (self.window, -1)), self.length, dim=1)

    def adjoint(self, bins):
        return torch.fft.fft(self.blocks.mH @ bins, dim=1)[:, : self.shifts].flatten(1, 2)

    def times(self, right):
        bins = torch.fft.ifft(right.unflatten(1, (self.shifts, -1)), self.length, dim=1)
        return torch.fft.ifft(self.blocks @ bins, dim=1)[:, : self.window].flatten(1, 2)


def _orthonormal(vectors: Tensor) -> Tensor:
    precise = in_double(vectors)
    return vectors @ inverse_root(precise.mH @ precise, 1e-14).mH.to(vectors.dtype)


def _leading(vectors: Tensor, rank: int) -> Tensor:
    precise = in_double(vectors)
    gram = precise.mT @ precise
    axes = dominant_eigenvectors(gram, rank)
    return vectors @ (axes @ inverse_root(axes.mT @ gram @ axes, 1e-14).mT).to(vectors.dtype)
