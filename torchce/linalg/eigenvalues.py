"""Eigenvalues of general matrices, with a gradient that stays finite for defective matrices."""

import torch
from torch import Tensor

from torchce.checks import check_finite
from torchce.linalg.batched import on_host
from torchce.linalg.differentiable import differentiable
from torchce.linalg.regularised import check_square, identity_like, in_double, loaded, solve


def eigvals(a: Tensor) -> Tensor:
    """The complex eigenvalues `[..., n]` of `[..., n, n]`, in order of decreasing real part.

    If the eigenvectors are linearly dependent, the true gradient is unbounded. This function
    regularises it.

    Examples:
        >>> import torch, torchce
        >>> torchce.linalg.eigvals(torch.tensor([[1.0, 2.0], [3.0, 2.0]])).real.round()
        tensor([ 4., -1.])
    """
    check_square("a", a)
    gradient = _gradient if a.is_complex() else lambda *given: _gradient(*given).real
    return differentiable("eigvals", a, _decompose, gradient)[0]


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
    # The small imaginary term orders a conjugate pair, whose real parts are equal.
    order = (values.real + 1e-6 * values.imag).argsort(dim=-1, descending=True, stable=True)
    return values.gather(-1, order), vectors.take_along_dim(order[..., None, :], -1)


def _decompose(a: Tensor) -> tuple[Tensor, ...]:
    check_finite(a=a)
    return on_host(sorted_eig, a)


def _gradient(grad: Tensor, vectors: Tensor) -> Tensor:
    """`V^-H diag(grad) V^H`."""
    vectors = in_double(vectors)
    inverse = solve(loaded(vectors.mH @ vectors, 1e-14), vectors.mH)
    return (inverse.mH @ (grad[..., None] * vectors.mH)).to(grad.dtype)
