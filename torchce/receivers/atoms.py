"""The samples that paths of unit gain give, and their derivatives, kept in factors."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.linalg.regularised import in_double, solve

_MANY_ROWS = 32


class Atoms(NamedTuple):
    """`atom[m, k] = sum_p space[p][m] spectrum[p][k]`, over `M` outputs and `T` delay taps.

    There is one term `p` without beam squint, and every Gram matrix is then the entrywise product
    of two small ones. A derivative changes one of the two factors. So there are `F + G - 1`
    families of `L` columns: the atoms, their derivatives in space, and those in frequency.

    Attributes:
        space: For each term `[B, ..., F, L, M]`: the spatial factors, and then their derivatives.
        spectrum: For each term `[B, ..., G, L, T]`, likewise.
    """

    space: Sequence[Tensor]
    spectrum: Sequence[Tensor]

    def plain(self) -> "Atoms":
        """Without the derivatives."""
        return Atoms(*([term[..., :1, :, :] for term in factor] for factor in self))

    def masked(self, mask: Tensor) -> "Atoms":
        """With zeros where `mask [B, L]` is false."""
        return Atoms(self.space, [term * mask[:, None, :, None] for term in self.spectrum])

    def gram(self) -> Tensor:
        """The inner products `conj(column i) . column j` of all families, `[B, ..., n L, n L]`."""
        terms = list(zip(*self, strict=True))
        gram = reduce(torch.add, (_products(term, term) for term in terms))
        for number, left in enumerate(terms):
            for right in terms[:number]:
                cross = _products(left, right)
                gram = gram + cross + cross.mH
        return gram

    def match(self, samples: Tensor) -> Tensor:
        """The inner products of all columns with `samples [B, M, T]`, `[B, ..., n L]`."""
        matches = (
            torch.cat([(space * along).sum(-1) for space, along in pairs], -2).flatten(-2)
            for pairs in self._along_spectra(samples)
        )
        return reduce(torch.add, matches).conj_physical()

    def match_rows(self, samples: Tensor) -> Tensor:
        """The same before the sum over the outputs, `[B, ..., n L, M]`."""
        matches = (
            torch.cat([space * along for space, along in pairs], -3).flatten(-3, -2)
            for pairs in self._along_spectra(samples)
        )
        rows = reduce(torch.add, matches).unflatten(-1, (samples.shape[1], -1))
        return rows.sum(-1).conj_physical()

    def subtracted_from(self, samples: Tensor, gain: Tensor) -> Tensor:
        """`samples [B, M, T]` less the atoms times `gain [B, L]`."""
        left = self._shaped(samples)
        for space, spectrum in zip(*self, strict=True):
            left = torch.baddbmm(left, space[:, 0].mT, gain[..., None] * spectrum[:, 0], alpha=-1)
        return left.reshape(samples.shape)

    def _along_spectra(self, samples: Tensor) -> list[list[tuple[Tensor, Tensor]]]:
        """For each term, the spatial factors beside the conjugate samples along their spectra."""
        samples, terms = self._shaped(samples), []
        for space, spectrum in zip(*self, strict=True):
            # A conjugate of the samples, which are far larger, would have to be copied.
            along = (spectrum.flatten(1, -2).conj_physical() @ samples.mT).conj_physical()
            along = along.view(*spectrum.shape[:-1], -1)
            plain, derived = along[..., :1, :, :], along[..., 1:, :, :]
            terms.append([(space, plain), (space[..., :1, :, :], derived)])
        return terms

    def _shaped(self, samples: Tensor) -> Tensor:
        """Atoms with no structure have all their `M T` entries in `space`, and a spectrum of 1."""
        return samples.reshape(len(samples), self.space[0].shape[-1], -1)


def projected_hessian(gram: Tensor, regular: Tensor, gains: Tensor) -> Tensor:
    """The Gauss-Newton Hessian `Re(D^H P D)` of a fit whose gains are solved for.

    `D` holds the derivatives times their paths' gains, and `P` projects off the atoms (variable
    projection, in the form of Kaufman, BIT 1975).

    Args:
        gram: Of the `L` atoms and then of the `N` derivatives, `[B, L + N, L + N]`.
        regular: That of the atoms alone, with its diagonal loading, in double precision.
        gains: What multiplies each derivative in each snapshot, `[B, N, snapshots]`.
    """
    count = regular.shape[-1]
    overlap = gram[:, :count, count:]
    along = solve(regular, in_double(overlap)).to(gram.dtype)
    projected = torch.baddbmm(gram[:, count:, count:], overlap.mH, along, alpha=-1)
    return (projected * (gains.conj() @ gains.mT)).real


def _products(left: tuple[Tensor, Tensor], right: tuple[Tensor, Tensor]) -> Tensor:
    """The inner products between the columns of two terms."""
    count = left[0].shape[-2]
    spatial, spectral = (
        _inner(*pair).unflatten(-1, (-1, count)).unflatten(-3, (-1, count))
        for pair in zip(left, right, strict=True)
    )
    if spectral.shape[-2] == 1:
        return (spatial * spectral).flatten(-2).flatten(-3, -2)
    # Which spatial and which spectral factors make up each group of families.
    in_space, in_frequency = (slice(None), slice(0, 1)), (slice(0, 1), slice(1, None))

    def block(rows: tuple[slice, slice], columns: tuple[slice, slice]) -> Tensor:
        return spatial[..., rows[0], :, columns[0], :] * spectral[..., rows[1], :, columns[1], :]

    top = torch.cat([block(in_space, in_space), block(in_space, in_frequency)], -2)
    bottom = torch.cat([block(in_frequency, in_space), block(in_frequency, in_frequency)], -2)
    return torch.cat([top, bottom], -4).flatten(-2).flatten(-3, -2)


def _inner(left: Tensor, right: Tensor) -> Tensor:
    """`conj(left[i]) . right[j]` over all families of two factors.

    For a factor with itself, the real part is symmetric and the imaginary part skew, so one real
    matrix holds both. That takes half the multiplications, which pays for many rows.
    """
    rows = left.flatten(-3, -2)
    if left is not right or rows.shape[-2] < _MANY_ROWS:
        return (right.flatten(-3, -2) @ rows.mH).mT
    turned, plain = (torch.view_as_real(each).flatten(-2) for each in (rows * (0.5 - 0.5j), rows))
    both = turned @ plain.mT
    return torch.complex(both + both.mT, both.mT - both)
