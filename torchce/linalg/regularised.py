"""Inverses and roots that stay finite on singular input, and never wait for the device."""

import torch
from torch import Tensor

# After `torch.set_num_threads`, the CPU's LU of a batch can hang or go wrong from a size of 150.
_LARGEST_LU = 128


def in_double(matrix: Tensor) -> Tensor:
    """The same real or complex values in double precision."""
    return matrix.to(torch.promote_types(matrix.dtype, torch.float64))


def identity_like(matrix: Tensor) -> Tensor:
    """The identity that matches the last axis of `matrix`."""
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def real_diagonal(hermitian: Tensor) -> Tensor:
    """The diagonal of `[..., n, n]` as real numbers, `[..., n]`."""
    return hermitian.diagonal(dim1=-2, dim2=-1).real


def abs_square(value: Tensor) -> Tensor:
    """`|value|^2` of complex numbers, which is several times faster than through `abs`."""
    return torch.addcmul(value.real.square(), value.imag, value.imag)


def energy(values: Tensor, axes: int = 1) -> Tensor:
    """The sum of `|values|^2` over the last `axes`."""
    parts = torch.view_as_real(values.resolve_conj()).flatten(-axes - 1)
    return torch.linalg.vector_norm(parts, dim=-1).square()


def soft_reciprocal(value: Tensor, resolution: Tensor) -> Tensor:
    """`1 / value`, falling smoothly to 0 where `|value|` is under `resolution`."""
    length = torch.hypot(value, resolution).clamp_min(torch.finfo(value.dtype).tiny)
    return value / length / length


def soft_root(value: Tensor) -> Tensor:
    """The square root, with a gradient of zero at zero."""
    return value.where(value > 0, 1).sqrt() * (value > 0)


def loaded(gram: Tensor, loading: float) -> Tensor:
    """A Gram matrix plus `loading` times its trace on the diagonal, which makes it definite."""
    trace = real_diagonal(gram).sum(-1).detach()[..., None, None]
    return gram + loading * trace.where(trace > 0, 1) * identity_like(gram)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """`matrix^-1 right` for matrices of the same batch shape, which the caller made regular.

    A large matrix `[[A, B], [C, D]]` is solved through `A` and the Schur complement `D - C A^-1 B`.
    So `A` must be regular too, as it is in a definite matrix.
    """
    size = matrix.shape[-1]
    if size <= _LARGEST_LU:
        return torch.linalg.solve_ex(matrix, right).result
    half = size // 2
    (a, b), (c, d) = (rows.tensor_split([half], -1) for rows in matrix.tensor_split([half], -2))
    top, bottom = right.tensor_split([half], -2)
    coupling, top = solve(a, torch.cat([b, top], -1)).tensor_split([size - half], -1)
    bottom = solve(d - c @ coupling, bottom - c @ top)
    return torch.cat([top - coupling @ bottom, bottom], -2)


def solve_definite(matrix: Tensor, right: Tensor) -> Tensor:
    """As `solve`, by the faster Cholesky factorisation where the matrices are large.

    A matrix that rounding has left indefinite gives zeros.
    """
    if matrix.shape[-1] <= _LARGEST_LU:
        return solve(matrix, right)
    factor, failed = torch.linalg.cholesky_ex(matrix)
    return torch.cholesky_solve(right, factor).where(failed[..., None, None] == 0, 0)


def invert(matrix: Tensor) -> Tensor:
    """`matrix^-1`, on the terms of `solve`."""
    return solve(matrix, identity_like(matrix).expand_as(matrix))


def inverse_root(gram: Tensor, loading: float) -> Tensor:
    """The lower triangular `T` with `T gram T^H = I`, once `gram` is `loaded`."""
    factor = torch.linalg.cholesky_ex(loaded(gram, loading)).L
    return torch.linalg.solve_triangular(factor, identity_like(gram), upper=False)


def orthonormal_rows(rows: Tensor) -> Tensor:
    """Cholesky QR of `[..., P, n]`, in double precision because it squares the condition."""
    precise = in_double(rows)
    return inverse_root(precise @ precise.mH, 1e-14).to(rows.dtype) @ rows


def check_matrix(name: str, matrix: Tensor, shape: str = "[..., m, n]") -> None:
    """Refuses all but a batch of matrices in single or double precision."""
    precisions = (torch.float32, torch.float64, torch.complex64, torch.complex128)
    if not isinstance(matrix, Tensor) or matrix.dtype not in precisions:
        kind = getattr(matrix, "dtype", type(matrix).__name__)
        raise TypeError(f"{name} must be a tensor of single or double precision, got {kind}")
    if matrix.ndim < 2:
        raise ValueError(f"{name} must have shape {shape}, got {list(matrix.shape)}")


def check_square(name: str, matrix: Tensor) -> None:
    """The same for square matrices."""
    check_matrix(name, matrix, "[..., n, n]")
    if matrix.shape[-1] != matrix.shape[-2]:
        raise ValueError(f"{name} must have shape [..., n, n], got {list(matrix.shape)}")
