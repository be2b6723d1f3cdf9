"""Step 3: the signal subspace of the smoothed, real-valued data.

Each route takes `y [B, M_1, ..., M_R, N]` and returns a real `[B, window, rank]`.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.linalg import dominant_eigenvectors, signal_subspace
from torchce.receivers.esprit.real_valued import averaged_covariance, covariance_to_real, to_real
from torchce.receivers.esprit.smoothing import smooth, smooth_covariance, window_sizes

# Entries of the smoothed matrices that the SVD holds at once.
_CHUNK_ENTRIES = 2**23


def svd_subspace(y: Tensor, smoothing: Sequence[int], rank: int) -> Tensor:
    """The SVD of the smoothed matrix, as the paper states it."""
    window = math.prod(window_sizes(y.shape[1:-1], smoothing))
    links = max(_CHUNK_ENTRIES // (window * math.prod(smoothing) * y.shape[-1]), 1)
    chunks = (to_real(smooth(chunk, smoothing)) for chunk in y.split(links))
    return torch.cat([signal_subspace(chunk, rank, check_finite=False) for chunk in chunks])


def covariance_subspace(y: Tensor, smoothing: Sequence[int], rank: int) -> Tensor:
    """The same subspace from the covariance, which is quick for a small grid."""
    parts = averaged_covariance(y.flatten(1, -2))
    smoothed = (smooth_covariance(part, y.shape[1:-1], smoothing) for part in parts)
    return dominant_eigenvectors(covariance_to_real(*smoothed), rank, check_finite=False)
