"""Eigenvalues of general matrices, with a gradient that survives defective ones."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchce.checks import check_finite
from torchce.linalg.regularised import check_square, identity_like, in_double, loaded, solve


def eigvals(a: Tensor) -> Tensor:
    """The complex eigenvalues of `[..., n, n]` as `[..., n]`, by falling real part.

    Where the eigenvectors are dependent the true gradient is unbounded, and this one is damped.
    """
    check_square("a", a)
    check_finite(a=a)
    return _Eigenvalues.apply(a)


def sorted_eig(a: Tensor) -> tuple[Tensor, Tensor]:
    """Eigenvalues and eigenvectors in an order that a small change of `a` keeps."""
    try:
        values, vectors = torch.linalg.eig(a)
    except torch.linalg.LinAlgError:
        # The QR iteration judges convergence against the diagonal, so repeated eigenvalues with
        # no real part can stall it. A shift keeps the eigenvectors.
        shift = 2 * torch.linalg.matrix_norm(a)[..., None]
        values, vectors = torch.linalg.eig(a + shift[..., None] * identity_like(a))
        values = values - shift
    # The slight tilt separates a conjugate pair, whose real parts tie.
    order = (values.real + 1e-6 * values.imag).argsort(dim=-1, descending=True, stable=True)
    return values.gather(-1, order), vectors.take_along_dim(order[..., None, :], -1)


class _Eigenvalues(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor) -> Tensor:
        values, vectors = sorted_eig(a)
        ctx.save_for_backward(vectors)
        ctx.real = not a.is_complex()
        return values

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        vectors = in_double(ctx.saved_tensors[0])
        inverse = solve(loaded(vectors.mH @ vectors, 1e-14), vectors.mH)
        result = (inverse.mH @ (grad[..., None] * vectors.mH)).to(grad.dtype)
        return result.real if ctx.real else result
