"""Dominant subspaces, with gradients that survive tied values."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchce.checks import check_integer
from torchce.linalg.regularised import check_square, soft_reciprocal


def signal_subspace(matrix: Tensor, rank: int) -> Tensor:
    """The `rank` leading left singular vectors: `[..., m, n]` gives `[..., m, rank]`.

    The gradient holds for any loss that does not depend on a vector's phase. Ties among the
    dropped values never enter it, and any other tie contributes zero instead of NaN.
    """
    return _SignalSubspace.apply(matrix, check_integer("rank", rank, 0, min(matrix.shape[-2:])))


def dominant_eigenvectors(hermitian: Tensor, rank: int) -> Tensor:
    """The eigenvectors of the `rank` largest eigenvalues, largest first: `[..., n, rank]`.

    The gradient is as in `signal_subspace`.
    """
    check_square("hermitian", hermitian)
    rank = check_integer("rank", rank, 0, hermitian.shape[-1])
    return _DominantEigenvectors.apply(hermitian, rank)


def _rotation(values: Tensor, vectors: Tensor, grad: Tensor) -> Tensor:
    """`(u_i^H grad_j) / (value_j - value_i)`: how much kept vector `j` should turn towards `i`."""
    rank = grad.shape[-1]
    gaps = values[..., None, :rank] - values[..., :, None]
    return soft_reciprocal(gaps, _resolution(values)) * (vectors.mH @ grad)


def _resolution(values: Tensor) -> Tensor:
    """Gaps under this are rounding."""
    return 8 * torch.finfo(values.dtype).eps * values.abs().amax(-1)[..., None, None]


class _DominantEigenvectors(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, hermitian: Tensor, rank: int) -> Tensor:
        values, vectors = torch.linalg.eigh(hermitian)
        values, vectors = values.flip(-1), vectors.flip(-1)
        ctx.save_for_backward(values, vectors)
        return vectors[..., :rank].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        values, vectors = ctx.saved_tensors
        half = vectors @ _rotation(values, vectors, grad) @ vectors[..., : grad.shape[-1]].mH
        return (half + half.mH) / 2, None


class _SignalSubspace(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, rank: int) -> Tensor:
        left, values, _ = torch.linalg.svd(matrix, full_matrices=False)
        ctx.save_for_backward(matrix, left, values)
        return left[..., :rank].clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None]:
        matrix, left, values = ctx.saved_tensors
        # The vectors are those of `A A^H`; working at unit scale keeps its values in range.
        scale = values[..., :1, None].where(values[..., :1, None] > 0, 1)
        matrix, power = matrix / scale, (values / scale[..., 0]).square()
        kept = left[..., : grad.shape[-1]]
        # A tall matrix leaves out vectors whose value is zero.
        outside = grad - left @ (left.mH @ grad)
        outside = outside * soft_reciprocal(power[..., None, : grad.shape[-1]], _resolution(power))
        turn = left @ _rotation(power, left, grad) + outside
        return (turn @ (kept.mH @ matrix) + kept @ (turn.mH @ matrix)) / scale, None
