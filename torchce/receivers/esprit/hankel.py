"""Products with the smoothed matrix, which is block Hankel and so need never be formed.

Along the last axis of the grid a product is a correlation, done by FFT. Along the others it is a
short sum over the shifts.
"""

import itertools
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor
from torch.fft import fft, ifft

from torchce.receivers.esprit.smoothing import window_sizes

_SLABS = 8


class Hankel:
    """The smoothed matrix of `y [B, M_1, ..., M_R, N]`.

    Its rows run over (window of the other axes, window of the last axis), and its columns over
    (shift of the other axes, snapshot, shift of the last axis). Vectors keep the last axis apart.
    """

    def __init__(self, y: Tensor, smoothing: Sequence[int]) -> None:
        self.spectrum = fft(y.mT)
        *self.window, self.length = window_sizes(y.shape[1:-1], smoothing)
        *self.smoothing, self.shifts = smoothing

    def times(self, right: Tensor) -> Tensor:
        """`[B, P, columns, shifts]` gives `[B, P, window * length]`."""
        bins = ifft(right, self.spectrum.shape[-1])
        weights = bins.view(*bins.shape[:3], *[1] * len(self.window), -1).unbind(2)
        columns = [column[:, None] for part in self._windows() for column in part.unbind(-2)]
        # In a few slabs of the window, the sums stay in the cache and reuse their memory.
        slabs = zip(*(each.chunk(_SLABS if self.window else 1, 2) for each in columns), strict=True)
        products = (ifft(_sum_of_products(slab, weights)) for slab in slabs)
        return torch.cat([each[..., : self.length] for each in products], 2).flatten(2)

    def seen_through(self, beams: Tensor) -> "Blocks":
        """The small matrix that `beams [B, P, M_1, ..., M_(R-1)]` make of the window."""
        for axis, size in enumerate(self.window, 2):
            beams = beams.narrow(axis, 0, size)
        placed = [torch.nn.functional.pad(beams, margins) for margins in self._margins()]
        rows = torch.stack(placed, 2).view(len(beams), -1, self.flat.shape[1])
        spectra = (rows @ self.flat).view(*beams.shape[:2], -1, self.spectrum.shape[-1])
        return Blocks(spectra, self.length, self.shifts)

    @property
    def flat(self) -> Tensor:
        """The unsmoothed spectrum as `[B, M_1 ... M_(R-1), N * bins]`."""
        return self.spectrum.reshape(len(self.spectrum), -1, math.prod(self.spectrum.shape[-2:]))

    def _offsets(self) -> Iterator[tuple[int, ...]]:
        return itertools.product(*map(range, self.smoothing))

    def _windows(self) -> Iterator[Tensor]:
        for offset in self._offsets():
            cuts = [slice(at, at + size) for at, size in zip(offset, self.window, strict=True)]
            yield self.spectrum[(slice(None), *cuts)]

    def _margins(self) -> Iterator[list[int]]:
        for offset in self._offsets():
            axes = list(zip(offset, self.smoothing, strict=True))[::-1]
            yield [margin for at, shifts in axes for margin in (at, shifts - 1 - at)]


class Blocks:
    """A matrix of Hankel blocks, each given by its spectrum: `[B, rows, columns, bins]`."""

    def __init__(self, spectra: Tensor, length: int, shifts: int) -> None:
        self.spectra, self.length, self.shifts = spectra, length, shifts
        self.conjugates = spectra.conj_physical()

    def times(self, right: Tensor) -> Tensor:
        """`[B, P, columns, shifts]` gives `[B, P, rows, length]`."""
        bins = ifft(right, self.spectra.shape[-1])
        total = _sum_of_products(self.spectra[:, None].unbind(3), bins[:, :, None].unbind(3))
        return ifft(total)[..., : self.length]

    def adjoint(self, left: Tensor) -> Tensor:
        """The conjugate transpose of `times`, up to a positive scale."""
        bins = fft(left, self.spectra.shape[-1])
        total = _sum_of_products(self.conjugates[:, None].unbind(2), bins[:, :, :, None].unbind(2))
        return fft(total)[..., : self.shifts]


def _sum_of_products(firsts: Sequence[Tensor], seconds: Sequence[Tensor]) -> Tensor:
    """`sum_i firsts[i] * seconds[i]`, with no more memory than the result's."""
    total = firsts[0] * seconds[0]
    for first, second in zip(firsts[1:], seconds[1:], strict=True):
        total.addcmul_(first, second)
    return total
