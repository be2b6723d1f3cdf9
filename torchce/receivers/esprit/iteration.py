"""The fast path for large grids: subspace iteration, nearly all of it on a small matrix.

Along the short axes, the paths span only a few beams. In that beamspace the smoothed matrix is
small, but has the same leading right singular vectors. One product with the whole matrix then turns
those into the left ones.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.channel.steering import phasor
from torchce.linalg import dominant_eigenvectors
from torchce.linalg.regularised import in_double, inverse_root, orthonormal_rows
from torchce.receivers.esprit.hankel import Hankel
from torchce.receivers.esprit.real_valued import to_real

# Any two large primes would do.
_CHIRP_RATE, _CHIRP_PERIOD = 1237, 10007
# A large matrix is squared in so many pieces, which stay in the cache.
_PIECES = 4


def iterated_subspace(y: Tensor, smoothing: Sequence[int], rank: int) -> Tensor:
    """The signal subspace of `y [B, M_1, ..., M_R, N]`, whose longest axis is `M_R`."""
    hankel = Hankel(y, smoothing)
    beams, bins = _strongest_beams(hankel.flat, min(rank, math.prod(hankel.window)))
    small = hankel.seen_through(beams.view(*beams.shape[:2], *y.shape[1:-2]))
    right = small.adjoint(_start(bins, rank, hankel))
    # With a beam for each path the start is already close; with fewer, it is arbitrary.
    for _ in range(1 if beams.shape[1] == rank else 6):
        right = small.adjoint(_orthonormal(small.times(_orthonormal(right))))
    return _leading(to_real(hankel.times(_orthonormal(right)).mT), rank)


def _strongest_beams(spectrum: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Gram-Schmidt on the columns of `spectrum`, each time taking the one with most energy left.

    A path gathers its energy in one bin, so such a column shows it far above the noise.

    Returns:
        The beams as rows, `[B, count, antennas]`, and the columns that they came from.
    """
    with torch.no_grad():
        energy = _column_energy(spectrum)
        floor = torch.finfo(energy.dtype).eps * energy.sum(1).sqrt()[:, None, None]
        floor = floor.where(floor > 0, 1)
    beams, columns = spectrum.mT[:, :0], []
    for _ in range(count):
        columns.append(energy.argmax(1, keepdim=True))
        beam = spectrum.gather(2, columns[-1][:, None].expand(-1, spectrum.shape[1], 1)).mH
        beam = beam - (beam @ beams.mH) @ beams
        beam = beam / (torch.linalg.vector_norm(beam, dim=2, keepdim=True) + floor)
        beams = torch.cat([beams, beam], 1)
        if len(columns) < count:
            energy = energy - _column_energy(beam.detach() @ spectrum.detach())
    return beams, torch.cat(columns, 1)


def _start(columns: Tensor, rank: int, hankel: Hankel) -> Tensor:
    """Left vectors `[B, rank, beams, length]`: on each beam, a sinusoid at that beam's bin.

    A fixed chirp on top lets the iteration find a second path on the same beam.
    """
    bins, beams, real = hankel.spectrum.shape[-1], columns.shape[1], hankel.spectrum.real.dtype
    index = torch.arange(hankel.length, device=columns.device)
    turns = (columns[:, None, :, None] * index) % bins
    sinusoids = phasor(2 * math.pi / bins * turns.to(real))
    chirp = _chirp(rank * beams * hankel.length, real, index.device).view(rank, beams, -1)
    return (
        torch.eye(rank, beams, dtype=real, device=index.device)[..., None] * sinusoids + chirp / 2
    )


def _chirp(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """Unit phasors that look random but need no generator: the phases are squares mod a prime."""
    squares = torch.arange(length, device=device).square()
    return phasor(((_CHIRP_RATE * squares) % _CHIRP_PERIOD).to(dtype))


def _column_energy(matrix: Tensor) -> Tensor:
    first, *others = (rows.square().sum(1) for rows in torch.view_as_real(matrix).chunk(_PIECES, 1))
    squares = sum(others, first)
    return squares[..., 0] + squares[..., 1]


def _orthonormal(vectors: Tensor) -> Tensor:
    return orthonormal_rows(vectors.flatten(2)).view(vectors.shape)


def _leading(matrix: Tensor, rank: int) -> Tensor:
    """The leading left singular vectors of a tall real matrix, through its small Gram matrix."""
    pieces = map(in_double, matrix.mT.chunk(_PIECES, -1))
    gram = torch.stack([piece @ piece.mT for piece in pieces]).sum(0)
    axes = dominant_eigenvectors(gram, rank, check_finite=False).mT
    mix = inverse_root(axes @ gram @ axes.mT, 1e-14) @ axes
    return (mix.to(matrix.dtype) @ matrix.mT).mT
