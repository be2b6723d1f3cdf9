"""Step 2: forward-backward averaging, which makes the data real.

Any unitary `Q` with `Pi conj(Q) = Q` serves, where `Pi` reverses the order, and all give the same
estimates. With `Q = ((1 + j) I + (1 - j) Pi) / 2`, odd and even sizes need no separate cases.
"""

import torch
from torch import Tensor


def to_real(matrix: Tensor) -> Tensor:
    """`[Re, Im]` of `(1 + j) Q^H matrix = (I + j Pi) matrix`: `[..., M, N]` gives `[..., M, 2 N]`.

    Up to scale and an orthogonal mixing of columns, this is `Q^H [Y, Pi conj(Y) Pi] Q`.
    """
    # Working on rows keeps the long axis contiguous.
    rows = torch.cat([matrix.mT.real, matrix.mT.imag], -2)
    real, imag = (rows.narrow(-2, at * matrix.shape[-1], matrix.shape[-1]) for at in (0, 1))
    mirrored = real.flip(-1)
    real.sub_(imag.flip(-1))
    imag.add_(mirrored)
    return rows.mT


def averaged_covariance(y: Tensor) -> tuple[Tensor, Tensor]:
    """The real and imaginary parts of `y y^H` after forward-backward averaging, up to scale.

    They are read off `Re(Q^H y y^H Q)`, a real product that takes half the work of a complex one.
    """
    turned = torch.view_as_real(y.flip(-2).add_(y, alpha=-1j)).flatten(-2)
    real = turned @ turned.mT
    mirrored = real.flip(-2, -1)
    return real + mirrored, (real - mirrored).flip(-1)


def covariance_to_real(real: Tensor, imag: Tensor) -> Tensor:
    """`Q^H C Q`, from the parts of a covariance `C` that is forward-backward averaged."""
    return real + imag.flip(-1)
