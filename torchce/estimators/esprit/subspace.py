"""Step 3: the signal subspace of the smoothed, real-valued data, exact or fast."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.estimators.esprit.hankel import iterated_subspace
from torchce.estimators.esprit.real_valued import covariance_to_real, to_real
from torchce.estimators.esprit.smoothing import smooth, smoothed_covariance, window_sizes
from torchce.linalg import dominant_eigenvectors, signal_subspace

# Up to this many grid points, decomposing the covariance costs no more than iterating.
_SMALL_GRID = 256
# Entries of the smoothed matrices that the exact path holds at once.
_CHUNK_ENTRIES = 2**23


def exact_subspace(y: Tensor, smoothing: Sequence[int], rank: int) -> Tensor:
    """The SVD as the paper states it: `[B, M_1, ..., M_R, N]` gives real `[B, window, rank]`."""
    window = math.prod(window_sizes(y.shape[1:-1], smoothing))
    links = max(_CHUNK_ENTRIES // (window * math.prod(smoothing) * y.shape[-1]), 1)
    return torch.cat([signal_subspace(to_real(smooth(c, smoothing)), rank) for c in y.split(links)])


def fast_subspace(y: Tensor, smoothing: Sequence[int], rank: int) -> Tensor:
    """The same subspace without forming the smoothed matrix."""
    if math.prod(y.shape[1:-1]) <= _SMALL_GRID:
        return dominant_eigenvectors(covariance_to_real(smoothed_covariance(y, smoothing)), rank)
    return iterated_subspace(y, smoothing, rank)


SUBSPACES = {"fast": fast_subspace, "svd": exact_subspace}
