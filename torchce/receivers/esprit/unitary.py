"""Algorithm 2, from samples to paired frequencies."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchce.checks import as_samples, check_choice, check_finite, check_integer
from torchce.linalg.precision import full_precision
from torchce.receivers.esprit.diagonalisation import paired_frequencies
from torchce.receivers.esprit.iteration import iterated_subspace
from torchce.receivers.esprit.needs import identifiable_paths
from torchce.receivers.esprit.shift_invariance import SOLVERS, solve_shift_invariance
from torchce.receivers.esprit.smoothing import window_sizes
from torchce.receivers.esprit.subspace import covariance_subspace, svd_subspace
from torchce.receivers.grouping import Count, by_count, check_count

SUBSPACES = ("fast", "svd")
# Up to this many grid points, decomposing the covariance costs no more than iterating.
_SMALL_GRID = 256


class UnitaryESPRIT(nn.Module):
    """Finds the `mu` in `y[m, n] = sum_l s[l, n] exp(j sum_r m_r mu[l, r]) + noise` (Algorithm 2).

    The algorithm is in Section IV of Liao et al. (IEEE Trans. Communications, 2019), after Haardt
    and Nossek (IEEE Trans. Signal Processing, 1995 and 1998). It works on a grid of any number of
    axes, and on a single snapshot if `smoothing` supplies the rank. It is differentiable.

    Args:
        smoothing: How many shifts of the window along each axis; 1 is no smoothing.
        subspace: `"fast"` never forms the smoothed matrix: it is exact on grids of up to 256
            points, and iterates on larger ones. `"svd"` decomposes that matrix.
        solver: `"tls"` or `"ls"`, for the shift-invariance equations.

    Examples:
        >>> import torch, torchce
        >>> m = torch.arange(8)
        >>> y = torch.exp(0.5j * m) + torch.exp(-1.2j * m)
        >>> mu = torchce.UnitaryESPRIT(smoothing=[3])(y[None, :, None], num_paths=2)
        >>> sorted(round(each, 3) for each in mu.flatten().tolist())
        [-1.2, 0.5]
    """

    def __init__(
        self, smoothing: Sequence[int], subspace: str = "fast", solver: str = "tls"
    ) -> None:
        super().__init__()
        if not isinstance(smoothing, Sequence) or len(smoothing) == 0:
            raise ValueError(f"smoothing must have an entry for each axis, got {smoothing!r}")
        check_choice("subspace", subspace, SUBSPACES)
        check_choice("solver", solver, SOLVERS)
        self.smoothing = tuple(check_integer("each entry of smoothing", n) for n in smoothing)
        self.subspace, self.solver = subspace, solver

    @full_precision()
    def forward(self, y: Tensor | np.ndarray, num_paths: Count) -> Tensor:
        """Estimates the frequencies of each link.

        Args:
            y: Samples `[B, M_1, ..., M_R, N]`, with `N` snapshots.
            num_paths: One number, or one for each link.

        Returns:
            `[B, L, R]` in radians between grid points, in the order of `y`'s axes. `L` is the
            largest number of paths, and a link with fewer is padded with zeros.
        """
        y = as_samples("y", y)
        self._check_grid(y)
        count, most = check_count(num_paths, len(y), y.device)
        limit = identifiable_paths(y.shape[1:-1], self.smoothing, y.shape[-1])
        if most > limit:
            raise ValueError(
                f"num_paths={most} is more paths than can be identified: y of shape "
                f"{list(y.shape)} with smoothing={self.smoothing} resolves at most {limit}"
            )
        check_finite(y=y)
        empty = y.real.new_zeros(len(y), most, len(self.smoothing))
        return by_count(self._estimate, count, empty, y)

    def _estimate(self, num_paths: int, y: Tensor) -> Tensor:
        # The order of the axes is free, and every step is quickest with the longest one last.
        axes = sorted(range(len(self.smoothing)), key=lambda axis: y.shape[axis + 1])
        y = y.permute(0, *(axis + 1 for axis in axes), -1)
        smoothing = [self.smoothing[axis] for axis in axes]
        if self.subspace == "svd":
            route = svd_subspace
        elif math.prod(y.shape[1:-1]) <= _SMALL_GRID:
            route = covariance_subspace
        else:
            route = iterated_subspace
        subspace, window = route(y, smoothing, num_paths), window_sizes(y.shape[1:-1], smoothing)
        phi = solve_shift_invariance(subspace, window, self.solver, route is iterated_subspace)
        found = paired_frequencies(phi).unbind(-1)
        return torch.stack([found[axes.index(axis)] for axis in range(len(axes))], -1)

    def _check_grid(self, y: Tensor) -> None:
        if y.ndim != len(self.smoothing) + 2:
            grid = ", ".join(f"M_{axis + 1}" for axis in range(len(self.smoothing)))
            raise ValueError(
                f"with smoothing={self.smoothing}, y must have shape [batch, {grid}, snapshots], "
                f"got {list(y.shape)}; a single link or snapshot keeps an axis of size 1"
            )
        if min(window_sizes(y.shape[1:-1], self.smoothing)) < 2:
            raise ValueError(
                f"smoothing={self.smoothing} must be smaller than the grid "
                f"{tuple(y.shape[1:-1])} along each axis, to leave two points"
            )

    def extra_repr(self) -> str:
        return f"smoothing={self.smoothing}, subspace={self.subspace!r}, solver={self.solver!r}"
