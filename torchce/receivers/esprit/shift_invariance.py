"""Step 4: the shift-invariance equations."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.linalg import dominant_eigenvectors
from torchce.linalg.batched import eigvalsh
from torchce.linalg.regularised import identity_like, in_double, loaded, solve

SOLVERS = ("tls", "ls")


def solve_shift_invariance(
    subspace: Tensor, window: Sequence[int], solver: str, guard: bool = False
) -> Tensor:
    """`Phi_r` with `K_1r E Phi_r = K_2r E` along each axis `r`, in double precision.

    Its eigenvalues are `tan(mu_r / 2)`. Under the `Q` of `real_valued`, `K_1 = J_1 + J_2` and
    `K_2 = (J_1 - J_2) Pi`, where `J_1` and `J_2` drop the last and the first layer of the axis.

    Args:
        subspace: Real `[B, window, L]`.
        window: The sizes of its axes.
        solver: `"tls"` or `"ls"`.
        guard: Whether TLS gives way to LS along an axis where it has no clear solution. That is
            for iterated subspaces: if the model order is too high, their spare vectors are whiter
            than the SVD's, and TLS would amplify them at the cost of the true paths.

    Returns:
        `[B, R, L, L]`.
    """
    both = torch.stack([subspace.mT, subspace.mT.flip(-1)], 1)
    gram = torch.stack([_gram(both, window, axis) for axis in range(len(window))], 1)
    rank = subspace.shape[-1]
    if solver == "ls":
        return _least_squares(gram, rank)
    if not guard:
        return _total_least_squares(gram, rank)
    values = eigvalsh(gram.detach())[..., None, None]
    largest_dropped, smallest_kept, largest = (values[:, :, at] for at in (rank - 1, rank, -1))
    # Without noise a spare vector is next to zero, and then both values are rounding.
    unclear = largest_dropped + 1e-3 * largest > smallest_kept / 2
    return _least_squares(gram, rank).where(unclear, _total_least_squares(gram, rank))


def _least_squares(gram: Tensor, rank: int) -> Tensor:
    return solve(loaded(gram[..., :rank, :rank], 1e-15), gram[..., :rank, rank:])


def _total_least_squares(gram: Tensor, rank: int) -> Tensor:
    # The rows of [K_1 E, K_2 E] lie closest to the span of [I, Phi].
    left, right = dominant_eigenvectors(gram, rank, check_finite=False).mT.split(rank, -1)
    # A frequency of pi makes `left` singular. The nudge turns that pole into a large value.
    return solve(left + 1e-11 * identity_like(left), right)


def _gram(both: Tensor, window: Sequence[int], axis: int) -> Tensor:
    """The Gram matrix of `[K_1 E, K_2 E]`, from `E^T` and `(Pi E)^T` as `[B, 2, L, M]`."""
    grid = both.unflatten(-1, (math.prod(window[:axis]), window[axis], -1))
    signs = 1 - 2 * torch.arange(2, dtype=both.dtype, device=both.device).view(2, 1, 1, 1, 1)
    sides = torch.addcmul(grid[..., :-1, :], signs, grid[..., 1:, :]).flatten(3).flatten(1, 2)
    return in_double(sides @ sides.mT)
