"""Groups of neighbouring paths, within which a refit of many paths takes its Newton steps.

Paths far apart hardly affect each other's best parameters. So the Hessian of `L` paths is close to
block diagonal, and its blocks take a time that grows with `L` and not with its cube.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad


def neighbours_together(places: Tensor, mask: Tensor, size: int) -> Tensor:
    """An order `[B, L]` of the paths in which every `size` in a row are neighbours.

    As in a k-d tree, each set of paths is halved along the axis over which it spreads most, until
    no set has more than `size`. Entries that are no path come last.

    Args:
        places: The paths' parameters in resolutions, `[B, L, n]`.
        mask: Which entries are paths, `[B, L]`.
        size: The paths of a group.
    """
    # Each path's set is to fill the groups from `first` up to but not including `end`.
    first = torch.zeros_like(mask, dtype=torch.int64)
    end = first + (mask.sum(1, keepdim=True) + size - 1) // size
    for _ in range(math.ceil(math.log2(mask.shape[1] / size))):
        same_set = (first[:, :, None] == first[:, None]) & mask[:, None]
        average = same_set.to(places) / same_set.sum(2, keepdim=True).clamp_min(1)
        variance = average @ places.square() - (average @ places).square()
        position = places.gather(2, variance.argmax(2, keepdim=True))
        rank = (same_set & (position.mT < position)).sum(2)
        middle = (first + end + 1) // 2
        upper = rank >= (middle - first) * size
        first, end = middle.where(upper, first), end.where(upper, middle)
    return first.where(mask, mask.shape[1]).argsort(dim=1, stable=True)


def in_groups(values: Tensor, size: int) -> Tensor:
    """`[B, F, L, ...]` as `[B, groups, F, size, ...]`, with zeros after the last path."""
    missing = -values.shape[2] % size
    padded = pad(values, (0, 0) * (values.ndim - 3) + (0, missing)) if missing else values
    return padded.unflatten(2, (-1, size)).transpose(1, 2)


def from_groups(values: Tensor, paths: int) -> Tensor:
    """The inverse of `in_groups`, for so many `paths`."""
    return values.transpose(1, 2).flatten(2, 3)[:, :, :paths]
