"""Step 2: forward-backward averaging, which makes the data real.

Any unitary `Q` with `Pi conj(Q) = Q` serves, where `Pi` reverses the order, and all give the same
estimates. With `Q = ((1 + j) I + (1 - j) Pi) / 2`, odd and even sizes need no separate cases.
"""

import torch
from torch import Tensor


def to_real(matrix: Tensor) -> Tensor:
    """`[Re, Im]` of `Q^H matrix`: `[..., M, N]` gives `[..., M, 2 N]`.

    Up to scale and an orthogonal mixing of columns, this is `Q^H [Y, Pi conj(Y) Pi] Q`.
    """
    plus, minus = matrix.real + matrix.imag, matrix.real - matrix.imag
    return torch.cat([plus + minus.flip(-2), plus.flip(-2) - minus], -1) / 2


def covariance_to_real(covariance: Tensor) -> Tensor:
    """`Re(Q^H C Q)`, which is `to_real(Y) to_real(Y)^T` for `C = Y Y^H`."""
    real, imag = covariance.real, covariance.imag
    return (real + real.flip(-2, -1) + imag.flip(-1) - imag.flip(-2)) / 2


def to_complex(vectors: Tensor) -> Tensor:
    """`Q vectors`, for real `[..., M, L]`."""
    mirrored = vectors.flip(-2)
    return torch.complex(vectors + mirrored, vectors - mirrored) / 2
