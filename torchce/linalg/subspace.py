"""Dominant subspaces, with gradients that stay finite at repeated eigenvalues."""

from functools import partial

import torch
from torch import Tensor

import torchce.checks
from torchce.checks import check_integer
from torchce.linalg.batched import eigh
from torchce.linalg.differentiable import differentiable
from torchce.linalg.regularised import check_matrix, check_square, soft_reciprocal


def signal_subspace(matrix: Tensor, rank: int, *, check_finite: bool = True) -> Tensor:
    """The `rank` leading left singular vectors: `[..., m, n]` gives `[..., m, rank]`.

    The gradient is valid for any loss that does not depend on the phases of the vectors. Repeated
    values among the discarded singular values do not affect it. Any other pair of equal values
    contributes zero instead of NaN. Two kept values count as equal if they agree in half their
    digits. So a loss that depends only on the subspace has the correct gradient, however close the
    kept values are.

    If you have already checked the input for NaN, `check_finite=False` saves a synchronisation with
    the device.

    Examples:
        >>> import torch, torchce
        >>> matrix = torch.tensor([[3.0, 6.0], [4.0, 8.0]])
        >>> torchce.linalg.signal_subspace(matrix, rank=1).abs().flatten()
        tensor([0.6000, 0.8000])
    """
    check_matrix("matrix", matrix)
    decompose = partial(
        _svd, rank=check_integer("rank", rank, 0, min(matrix.shape[-2:])), check=check_finite
    )
    return differentiable("signal_subspace", matrix, decompose, _svd_gradient)[0]


def dominant_eigenvectors(hermitian: Tensor, rank: int, *, check_finite: bool = True) -> Tensor:
    """The eigenvectors of the `rank` largest eigenvalues, largest first: `[..., n, rank]`.

    The gradient and `check_finite` are as in `signal_subspace`.

    Examples:
        >>> import torch, torchce
        >>> hermitian = torch.tensor([[9.0, 12.0], [12.0, 16.0]])
        >>> torchce.linalg.dominant_eigenvectors(hermitian, rank=1).abs().flatten()
        tensor([0.6000, 0.8000])
    """
    check_square("hermitian", hermitian)
    decompose = partial(
        _eigh, rank=check_integer("rank", rank, 0, hermitian.shape[-1]), check=check_finite
    )
    return differentiable("dominant_eigenvectors", hermitian, decompose, _eigh_gradient)[0]


def _rotation(values: Tensor, vectors: Tensor, grad: Tensor) -> Tensor:
    """`(u_i^H grad_j) / (value_j - value_i)`: the gradient of rotating vector `j` towards `i`."""
    rank = grad.shape[-1]
    gaps = values[..., None, :rank] - values[..., :, None]
    # If the loss depends only on the subspace, the terms of two kept vectors cancel. Across a
    # narrow gap both are huge, and their rounding error would swamp the gradient.
    kept = torch.arange(values.shape[-1], device=values.device)[:, None] < rank
    narrow = gaps.abs() < torch.finfo(values.dtype).eps ** 0.5 * values[..., :, None].abs()
    weight = soft_reciprocal(gaps, _resolution(values)).masked_fill(kept & narrow, 0)
    return weight * (vectors.mH @ grad)


def _resolution(values: Tensor) -> Tensor:
    """The smallest gap between two values that is more than a rounding error."""
    return 8 * torch.finfo(values.dtype).eps * values.abs().amax(-1)[..., None, None]


def _eigh(hermitian: Tensor, rank: int, check: bool) -> tuple[Tensor, Tensor, Tensor]:
    if check:
        torchce.checks.check_finite(hermitian=hermitian)
    values, vectors = eigh(hermitian)
    values, vectors = values.flip(-1), vectors.flip(-1)
    return vectors[..., :rank].clone(), values, vectors


def _eigh_gradient(grad: Tensor, values: Tensor, vectors: Tensor) -> Tensor:
    half = vectors @ _rotation(values, vectors, grad) @ vectors[..., : grad.shape[-1]].mH
    return (half + half.mH) / 2


def _svd(matrix: Tensor, rank: int, check: bool) -> tuple[Tensor, ...]:
    if check:
        torchce.checks.check_finite(matrix=matrix)
    left, values, _ = torch.linalg.svd(matrix, full_matrices=False)
    return left[..., :rank].clone(), matrix, left, values


def _svd_gradient(grad: Tensor, matrix: Tensor, left: Tensor, values: Tensor) -> Tensor:
    # The vectors are those of `A A^H`; working at unit scale keeps its values in range.
    scale = values[..., :1, None].where(values[..., :1, None] > 0, 1)
    matrix, power = matrix / scale, (values / scale[..., 0]).square()
    kept = left[..., : grad.shape[-1]]
    # A tall matrix leaves out vectors whose value is zero.
    outside = grad - left @ (left.mH @ grad)
    outside = outside * soft_reciprocal(power[..., None, : grad.shape[-1]], _resolution(power))
    turn = left @ _rotation(power, left, grad) + outside
    return (turn @ (kept.mH @ matrix) + kept @ (turn.mH @ matrix)) / scale
