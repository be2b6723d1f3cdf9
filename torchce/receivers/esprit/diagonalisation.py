"""Step 5: joint diagonalisation, which pairs the frequencies of the axes."""

import torch
from torch import Tensor

from torchce.linalg import eigvals, simultaneous_schur


def paired_frequencies(phi: Tensor) -> Tensor:
    """`2 arctan` of the joint eigenvalues: `[B, R, L, L]` gives `[B, L, R]`."""
    if phi.shape[1] == 2:
        tangents = torch.view_as_real(eigvals(torch.complex(phi[:, 0], phi[:, 1])))
    elif phi.shape[1] == 1:
        tangents = eigvals(phi[:, 0]).real[..., None]
    else:
        tangents = simultaneous_schur(phi)[0].diagonal(dim1=-2, dim2=-1).mT
    return 2 * tangents.atan()
