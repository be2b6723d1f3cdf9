"""The search for the best permutation, for a whole batch at once."""

import itertools
from collections.abc import Callable

import torch
from torch import Tensor

from torchce.linalg.constants import on_device

# Up to this size every permutation is scored; 6! would cost more than the rest of the receiver.
_EXHAUSTIVE = 5
_SWAP_ROUNDS = 3


def best_permutation(score: Callable[[Tensor], Tensor], affinity: Tensor) -> Tensor:
    """The permutation `[B, L]` with the highest score.

    For small `L` the search is exhaustive. Otherwise it starts from a greedy assignment by
    `affinity`, and then applies the best swap of two entries a few times.

    Args:
        score: Maps candidates `[B, J, L]` to `[B, J]`.
        affinity: An approximate score for assigning column `j` to row `l`, `[B, L, L]`.
    """
    batch, size, _ = affinity.shape

    def best(candidates: Tensor) -> Tensor:
        return candidates.take_along_dim(score(candidates).argmax(1)[:, None, None], 1)[:, 0]

    if size <= _EXHAUSTIVE:
        every = on_device(list(itertools.permutations(range(size))), affinity.device)
        return best(every.expand(batch, -1, -1))
    swaps, order = _swaps(size, affinity.device), assign(affinity)
    for _ in range(_SWAP_ROUNDS):
        order = best(order[:, swaps])
    return order


def assign(affinity: Tensor) -> Tensor:
    """Assigns a column to each row, `[B, L]`: greedily at first, and then improved by swaps."""
    batch, size, _ = affinity.shape
    index = torch.arange(size, device=affinity.device)
    order, free = index.new_zeros(batch, size), affinity
    for _ in range(size):
        place = free.flatten(1).argmax(1, keepdim=True)
        row, column = index == place // size, index == place % size
        order = torch.where(row, place % size, order)
        free = free.masked_fill(row[:, :, None] | column[:, None], -torch.inf)
    swaps = _swaps(size, affinity.device)
    for _ in range(size // 2):
        candidates = order[:, swaps]
        worth = affinity.gather(2, candidates.mT).sum(1)
        order = candidates.take_along_dim(worth.argmax(1)[:, None, None], 1)[:, 0]
    return order


def _swaps(size: int, device: torch.device) -> Tensor:
    """The identity and every exchange of two entries, `[1 + L (L - 1) / 2, L]`."""
    index = torch.arange(size, device=device)
    first, second = torch.triu_indices(size, size, 1, device=device)[:, :, None]
    exchanged = torch.where(index == first, second, torch.where(index == second, first, index))
    return torch.cat([index[None], exchanged])
