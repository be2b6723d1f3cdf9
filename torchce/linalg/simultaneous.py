"""The simultaneous Schur decomposition of Haardt and Nossek (1998)."""

from functools import partial

import torch
from torch import Tensor

from torchce.checks import check_finite, check_integer
from torchce.linalg.batched import eigh, on_host
from torchce.linalg.differentiable import differentiable
from torchce.linalg.eigenvalues import sorted_eig
from torchce.linalg.regularised import (
    check_square,
    identity_like,
    in_double,
    soft_reciprocal,
    solve,
)


def simultaneous_schur(a: Tensor, steps: int = 8) -> tuple[Tensor, Tensor]:
    """`(T, Z)` with one orthogonal `Z` that makes every `T_r = Z^T a_r Z` nearly upper triangular.

    `Z` minimises the energy below the diagonals, so the diagonals hold the eigenvalues of all
    matrices in a matching order. This is the decomposition of Haardt and Nossek (IEEE Trans. Signal
    Processing, 1998). They optimise one rotation angle at a time. We start from the eigenvectors of
    a linear combination of the matrices, and take `steps` damped Gauss-Newton steps on all angles
    at once. The gradient is that of the minimum, by implicit differentiation.

    Shape:
        a: Real `[..., R, n, n]`. `T` has the same shape, and `Z` is `[..., n, n]`.

    Examples:
        >>> import torch, torchce
        >>> a = torch.tensor([[1.0, 2.0], [3.0, 2.0]])
        >>> t, z = torchce.linalg.simultaneous_schur(torch.stack([a, a @ a]))
        >>> sorted(t.diagonal(dim1=1, dim2=2).T.round().tolist())  # each value with its square
        [[-1.0, 1.0], [4.0, 16.0]]
    """
    check_square("a", a)
    if a.ndim < 3 or a.is_complex():
        raise ValueError(f"a must be real with shape [..., R, n, n], got {a.dtype} {list(a.shape)}")
    precise = in_double(a)
    decompose = partial(_decompose, steps=check_integer("steps", steps, 0))
    vectors = differentiable("simultaneous_schur", precise, decompose, _gradient)[0]
    return _rotated(precise, vectors).to(a.dtype), vectors.to(a.dtype)


def _rotated(a: Tensor, vectors: Tensor) -> Tensor:
    return vectors.mT[..., None, :, :] @ a @ vectors[..., None, :, :]


def _start(a: Tensor) -> Tensor:
    """Orthonormalised eigenvectors of a mixture; complex weights make ties in it unlikely."""
    angles = 1.1 * torch.arange(a.shape[-3], dtype=a.dtype, device=a.device)[:, None, None]
    mixture = torch.complex((a * angles.cos()).sum(-3), (a * angles.sin()).sum(-3))
    vectors = sorted_eig(mixture)[1]
    # Each order of the eigenvectors has its own minimum. Take the one nearest the identity, where
    # the original method starts: in a basis of singular vectors, it puts the reliable ones first.
    places = torch.arange(a.shape[-1], device=a.device)[:, None]
    order = (vectors.abs().square() * places).sum(-2, keepdim=True).argsort(dim=-1, stable=True)
    vectors = vectors.take_along_dim(order, -1)
    # Shared eigenvectors are real but for a phase, which is half that of the sum of squares.
    phase = vectors.square().sum(-2, keepdim=True).angle() / 2
    basis = torch.linalg.qr(vectors.real * phase.cos() + vectors.imag * phase.sin()).Q
    return basis * basis.gather(-2, basis.abs().argmax(-2, keepdim=True)).sign()


class _Angles:
    """The `n (n - 1) / 2` rotation angles of an orthogonal matrix, as coordinates."""

    def __init__(self, like: Tensor) -> None:
        self.size = like.shape[-1]
        self.row, self.column = torch.tril_indices(self.size, self.size, -1, device=like.device)
        self.place = self.row * self.size + self.column
        count = len(self.row)
        self.basis = self.skew(torch.eye(count, dtype=like.dtype, device=like.device))
        # A product with a basis matrix only moves entries and signs them. Multiplying a matrix of
        # place numbers records where each entry comes from.
        numbers = torch.arange(1, self.size**2 + 1, dtype=like.dtype, device=like.device)
        numbers = numbers.view(self.size, self.size)
        moved = (self.lower(m).flatten() for m in (numbers @ self.basis, self.basis @ numbers))
        self.sources = [((m.abs().long() - 1).clamp_min(0), m.sign()) for m in moved]

    def lower(self, matrix: Tensor) -> Tensor:
        return matrix.flatten(-2).index_select(-1, self.place)

    def skew(self, angles: Tensor) -> Tensor:
        lower = angles.new_zeros(*angles.shape[:-1], self.size**2)
        lower = lower.index_copy(-1, self.place, angles).unflatten(-1, (self.size, self.size))
        return lower - lower.mT

    def commutators(self, triangles: Tensor) -> Tensor:
        """How `[..., R, n, n]` changes with each angle: `[..., angles, R, n, n]`."""
        after = torch.einsum("...rij,pjk->...prik", triangles, self.basis)
        return after - torch.einsum("pij,...rjk->...prik", self.basis, triangles)

    def jacobian(self, triangles: Tensor) -> Tensor:
        """The part of `commutators` under the diagonal, `[..., angles, R * angles]`, gathered."""
        flat = triangles.flatten(-2)
        after, before = (flat.index_select(-1, place) * sign for place, sign in self.sources)
        return (after - before).unflatten(-1, (len(self.row), -1)).transpose(-3, -2).flatten(-2)


def _minimise(a: Tensor, steps: int) -> Tensor:
    angles, identity = _Angles(a), identity_like(a)
    (vectors,) = on_host(lambda a: [_start(a)], a)
    triangles = _rotated(a, vectors)
    cost = triangles.tril(-1).square().sum((-3, -2, -1))
    damping = torch.full_like(cost, 0.1)
    for _ in range(steps):
        jacobian = angles.jacobian(triangles)
        normal = jacobian @ jacobian.mT
        scale = normal.diagonal(dim1=-2, dim2=-1)
        scale += (damping * cost + 1e-15 * scale.sum(-1) + 1e-100)[..., None]
        step = -solve(normal, jacobian @ angles.lower(triangles).flatten(-2)[..., None])
        half = angles.skew(step[..., 0]) / 2
        tried = vectors @ solve(identity - half, identity + half)
        tried_triangles = _rotated(a, tried)
        tried_cost = tried_triangles.tril(-1).square().sum((-3, -2, -1))
        better = tried_cost <= cost * (1 + 1e-12)
        vectors = tried.where(better[..., None, None], vectors)
        triangles = tried_triangles.where(better[..., None, None, None], triangles)
        cost, damping = tried_cost.where(better, cost), (damping / 3).where(better, damping * 10)
    return vectors


def _decompose(a: Tensor, steps: int) -> tuple[Tensor, Tensor, Tensor]:
    check_finite(a=a)
    vectors = _minimise(a, steps) if a.shape[-1] > 1 else torch.ones_like(a[..., 0, :, :])
    return vectors, a, vectors


def _gradient(grad: Tensor, a: Tensor, vectors: Tensor) -> Tensor:
    if a.shape[-1] < 2:
        return torch.zeros_like(a)
    angles, triangles = _Angles(a), _rotated(a, vectors)
    residual = triangles.tril(-1)
    moves = angles.commutators(triangles)
    hessian = (moves.tril(-1) - angles.commutators(residual)).flatten(-3) @ moves.flatten(-3).mT
    values, axes = eigh((hessian + hessian.mT) / 2)
    tie = 1e-14 * a.square().sum((-3, -2, -1))[..., None]
    turn = vectors.mT @ grad
    wanted = axes.mT @ angles.lower(turn - turn.mT)[..., None]
    skew = angles.skew((axes @ (soft_reciprocal(values, tie)[..., None] * wanted))[..., 0])
    skew = skew[..., None, :, :]
    result = residual @ skew - skew @ residual - (triangles @ skew - skew @ triangles).tril(-1)
    return _rotated(result, vectors.mT)
