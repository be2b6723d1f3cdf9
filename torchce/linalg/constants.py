"""Small tables of Python numbers as tensors, copied to each device only once."""

from collections.abc import Hashable, Sequence
from functools import lru_cache

import torch
from torch import Tensor


def on_device(values: Sequence, device: torch.device, dtype: torch.dtype = torch.int64) -> Tensor:
    """A list of numbers, or of tuples of them, as a tensor. It is cached, so never change it."""
    return _cached(values if isinstance(values, range) else tuple(values), device, dtype)


@lru_cache(maxsize=256)
def _cached(values: Hashable, device: torch.device, dtype: torch.dtype) -> Tensor:
    # A tensor that was made in inference mode could not be used in a later training step.
    with torch.inference_mode(False):
        return torch.tensor(values, dtype=dtype, device=device)
