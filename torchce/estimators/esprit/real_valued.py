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
    # Working on rows keeps the long axis contiguous.
    real, imag = matrix.mT.real, matrix.mT.imag
    plus, minus = real + imag, real - imag
    return torch.cat([plus + minus.flip(-1), plus.flip(-1) - minus], -2).mul_(0.5).mT


def covariance_to_real(covariance: Tensor) -> Tensor:
    """`Re(Q^H C Q)`, which is `to_real(Y) to_real(Y)^T` for `C = Y Y^H`."""
    real, imag = covariance.real.contiguous(), covariance.imag.contiguous()
    return (real + real.flip(-2, -1) + imag.flip(-1) - imag.flip(-2)) / 2
