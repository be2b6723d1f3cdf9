"""Step 1: spatial smoothing."""

from collections.abc import Sequence

from torch import Tensor


def window_sizes(sizes: Sequence[int], smoothing: Sequence[int]) -> list[int]:
    """The sub-grid `M_r - G_r + 1` that slides `G_r` times along each axis."""
    return [size - shifts + 1 for size, shifts in zip(sizes, smoothing, strict=True)]


def smooth(y: Tensor, smoothing: Sequence[int]) -> Tensor:
    """The block Hankel matrix: `[B, M_1, ..., M_R, N]` gives `[B, window, N * shifts]`."""
    for axis, shifts in enumerate(smoothing, 1):
        y = y.unfold(axis, shifts, 1)
    return y.flatten(len(smoothing) + 1).flatten(1, len(smoothing))


def smooth_covariance(covariance: Tensor, sizes: Sequence[int], smoothing: Sequence[int]) -> Tensor:
    """The covariance of `smooth(y)`, as the sum of the shifted blocks of that of `y`."""
    axes, covariance = len(sizes), covariance.view(len(covariance), *sizes, *sizes)
    for axis, size in enumerate(window_sizes(sizes, smoothing), 1):
        blocks = [
            covariance.narrow(axis, shift, size).narrow(axis + axes, shift, size)
            for shift in range(smoothing[axis - 1])
        ]
        covariance = sum(blocks[1:], blocks[0])
    return covariance.flatten(axes + 1).flatten(1, axes)
