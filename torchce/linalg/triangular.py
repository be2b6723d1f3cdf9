"""The Schur decomposition, real and complex, which PyTorch lacks."""

import torch
from torch import Tensor

from torchce.checks import check_choice, check_finite
from torchce.linalg.batched import on_host
from torchce.linalg.differentiable import differentiable
from torchce.linalg.eigenvalues import sorted_eig
from torchce.linalg.regularised import check_square, identity_like, in_double


def schur(a: Tensor, output: str = "real") -> tuple[Tensor, Tensor]:
    """`(T, Z)` with `a = Z T Z^H`, `Z` unitary and `T` upper triangular, as in SciPy.

    A real `a` gives a real `T`, unless `output="complex"`. Each pair of complex eigenvalues is then
    a 2 x 2 block with equal diagonal entries. The eigenvalues are in order of decreasing real part,
    and the largest entry of each column of `Z` is positive. This makes both factors differentiable
    functions of `a`. Repeated eigenvalues contribute zero to the gradient.

    It is meant for small matrices. The cost grows as `n^4`, and that of the gradient as `n^6`.

    Shape:
        a: `[..., n, n]`. `T` and `Z` have the same shape.

    Examples:
        >>> import torch, torchce
        >>> a = torch.tensor([[1.0, 2.0], [3.0, 2.0]])
        >>> t, z = torchce.linalg.schur(a)
        >>> t.diagonal().round(), torch.allclose(z @ t @ z.T, a)
        (tensor([ 4., -1.]), True)
    """
    check_square("a", a)
    check_choice("output", output, ("real", "complex"))
    if output == "complex":
        a = a.to(torch.promote_types(a.dtype, torch.complex64))
    if a.numel() == 0:
        return a.clone(), a.clone()
    precise = in_double(a)
    vectors, pairs, *_ = differentiable("schur", precise, _decompose, _gradient)
    if not a.is_complex():
        vectors = vectors @ _standard_rotation(vectors.mT @ precise @ vectors, pairs)
    pivots = vectors.gather(-2, vectors.abs().argmax(-2, keepdim=True))
    vectors = vectors * pivots.sgn().conj()
    triangle = (vectors.mH @ precise @ vectors).masked_fill(_below(pairs), 0)
    return triangle.to(a.dtype), vectors.to(a.dtype)


def _below(pairs: Tensor) -> Tensor:
    """Where `T` is zero; `pairs[..., i]` says that rows `i` and `i + 1` share a block."""
    blocks = torch.diag_embed(pairs[..., :-1], -1)
    return (~blocks).tril(-1)


def _standard_rotation(triangle: Tensor, pairs: Tensor) -> Tensor:
    """The rotation within each 2 x 2 block that makes its diagonal entries equal."""
    above, diagonal, below = (triangle.diagonal(offset, -2, -1) for offset in (1, 0, -1))
    sign = (above - below).sign()
    y, x = sign * diagonal.diff(dim=-1), sign * (above + below)
    turns = pairs[..., :-1] & (torch.hypot(x, y) > 1e-14 * (above - below).abs())
    angle = torch.atan2(y.where(turns, 0), x.where(turns, 1)) / 2
    pad = torch.nn.functional.pad
    cosine = (pad(angle, (0, 1)) + pad(angle, (1, 0))).cos()
    sine = torch.diag_embed(angle.sin(), -1)
    return torch.diag_embed(cosine) + sine - sine.mT


def _deflate(a: Tensor) -> tuple[Tensor, Tensor]:
    """Splits off one eigenvector at a time, which is stable even where they are dependent."""
    size = a.shape[-1]
    vectors = identity_like(a).expand_as(a).clone()
    pairs = torch.zeros_like(a[..., 0], dtype=torch.bool)
    for done in range(size - 1):
        rest = vectors[..., done:]
        values, eigenvectors = sorted_eig(rest.mH @ a @ rest)
        leading = eigenvectors[..., :1]
        if a.is_complex():
            vectors[..., done:] = rest @ torch.linalg.qr(leading, mode="complete").Q
            continue
        # The real and imaginary parts of a complex eigenvector span the plane of its pair.
        turned = rest @ torch.linalg.qr(torch.view_as_real(leading)[..., 0, :], "complete").Q
        placed = pairs[..., done - 1]
        vectors[..., done:] = rest.where(placed[..., None, None], turned)
        pairs[..., done] = (values[..., 0].imag != 0) & ~placed
    return vectors, pairs


def _decompose(a: Tensor) -> tuple[Tensor, ...]:
    check_finite(a=a)
    vectors, pairs = on_host(_deflate, a)
    return vectors, pairs, a, vectors


def _gradient(grad: Tensor, pairs: Tensor, a: Tensor, vectors: Tensor) -> Tensor:
    # With dZ = Z (X - X^H), T stays triangular if T X - X T = -Z^H dA Z below the blocks.
    row, column = torch.tril_indices(a.shape[-1], a.shape[-1], -1, device=a.device)
    free = _below(pairs)[..., row, column]
    triangle = vectors.mH @ a @ vectors
    sylvester = triangle[..., row[:, None], row] * (column[:, None] == column)
    sylvester = sylvester - triangle[..., column, column[:, None]] * (row[:, None] == row)
    sylvester = sylvester * free[..., :, None] * free[..., None, :]
    turn = vectors.mH @ grad
    wanted = ((turn - turn.mH)[..., row, column] * free)[..., None]
    tie = 1e-12 * torch.linalg.matrix_norm(a)
    inverse = torch.linalg.pinv(sylvester.mH, atol=tie, rtol=torch.zeros_like(tie))
    entries = -(inverse @ wanted)[..., 0]
    result = entries.new_zeros(a.shape)
    result[..., row, column] = entries
    return vectors @ result @ vectors.mH
