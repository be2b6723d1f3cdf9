"""The baselines' dictionary of direction pairs, after the pilots and combiners, kept in factors."""

import math

import torch
from torch import Tensor

from torchce.channel.steering import grid_sizes, wrap
from torchce.linalg.precision import full_precision
from torchce.linalg.regularised import abs_square
from torchce.system import System


def grid_directions(
    index: Tensor, array: tuple[int, int], oversampling: int, dtype: torch.dtype
) -> Tensor:
    """Spatial frequencies at points of a uniform grid, horizontal index fastest: `[..., 2]`."""
    across, up = grid_sizes(array, oversampling)
    turns = torch.stack([(index % across).to(dtype) / across, (index // across).to(dtype) / up], -1)
    return wrap(2 * math.pi * turns)


def count_atoms(system: System, oversampling: int) -> int:
    """The pairs of a grid point at the UD and one at the BS."""
    return math.prod(
        math.prod(grid_sizes(end.array, oversampling)) for end in (system.ud, system.bs)
    )


class Dictionary:
    """Atom `(i, j)` is `W[t]^H a_UD(i) a_BS(j)^H x[t]` over all symbols `t`, for each link.

    It is the product of a UD factor and a BS factor, so the 331,776 atoms of the paper's size are
    never formed. A vector of samples has the symbols running fastest.

    Args:
        system: The link.
        combiner: The whitened `W`, `[B, symbols, N_UD, streams]`.
        pilot: The transmitted `x`, `[B, symbols, N_BS]`.
        oversampling: Grid points for each antenna, along each axis.

    Attributes:
        ud: `W[t]^H a_UD(i)`, `[B, G_UD, streams, symbols]`.
        bs: `a_BS(j)^H x[t]`, `[B, G_BS, symbols]`.
        weight: One over each atom's energy, `[B, G_UD, G_BS]`.
    """

    @full_precision()
    def __init__(self, system: System, combiner: Tensor, pilot: Tensor, oversampling: int) -> None:
        combiner = combiner.permute(0, 3, 1, 2)
        ud = _on_grid(combiner, system.ud_array, oversampling).conj()
        self.ud = ud.permute(0, 3, 1, 2).contiguous().resolve_conj()
        self.bs = _on_grid(pilot, system.bs_array, oversampling).mT.contiguous()
        energy = abs_square(self.ud).sum(2) @ abs_square(self.bs).mT
        # An atom that the sounding all but misses holds only rounding, and must not be picked.
        floor = torch.finfo(energy.dtype).eps * energy.mean((1, 2), keepdim=True)
        self.weight = energy.reciprocal().masked_fill_(energy <= floor, 0)

        self._combiner = _to_hartley(combiner, system.ud_array)
        self._pilot = _to_hartley(pilot, system.bs_array).conj().resolve_conj()
        self._axes = [
            _hartley(array[axis], grid_sizes(array, oversampling)[axis], energy)
            for array in (system.ud_array, system.bs_array)
            for axis in (1, 0)
        ]

    def atoms(self, link: Tensor, ud: Tensor, bs: Tensor) -> Tensor:
        """Atoms `[P, C, samples]` of the links `[P]`, at grid points `ud` and `bs`, `[P, C]`."""
        link = link[:, None]
        return (self.ud[link, ud] * self.bs[link, bs][:, :, None]).flatten(2)

    def scan(self, link: Tensor, vectors: Tensor) -> Tensor:
        """`sum_c |atom^H vectors[c]|^2 / |atom|^2` for every atom, `[P, G_UD, G_BS]`.

        The vectors `[P, C, samples]` are taken back to the antennas, and from there to the grid
        one axis at a time. In the Hartley basis those four products are real.
        """
        combiner, pilot = self._combiner.index_select(0, link), self._pilot.index_select(0, link)
        problems, streams, symbols, _ = combiner.shape
        vectors = vectors.view(problems, -1, streams, symbols, 1)
        at_antennas = vectors[:, :, 0] * combiner[:, None, 0]
        for stream in range(1, streams):
            at_antennas.addcmul_(vectors[:, :, stream], combiner[:, None, stream])
        parts = (
            torch.view_as_real(at_antennas.mT @ pilot[:, None]).permute(1, 4, 2, 3, 0).flatten(0, 1)
        )

        total = self._to_grid(parts[0]).square_()
        for part in parts[1:]:
            on_grid = self._to_grid(part)
            total.addcmul_(on_grid, on_grid)
        weight = self.weight.index_select(0, link)
        return total.view_as(weight).mul_(weight)

    def _to_grid(self, values: Tensor) -> Tensor:
        """Real `[N_UD, N_BS, P]` to the grid. Each product moves the axis that it maps last."""
        for axis in self._axes:
            values = values.reshape(len(axis), -1).mT @ axis
        return values


def _on_grid(values: Tensor, array: tuple[int, int], oversampling: int) -> Tensor:
    """`a^H values` for every grid point: `[..., antennas]` gives `[..., G]`."""
    across, up = array
    planar = values.unflatten(-1, (up, across))
    return torch.fft.fft2(planar, grid_sizes(array, oversampling)[::-1]).flatten(-2)


def _hartley(size: int, grid: int, like: Tensor) -> Tensor:
    """`cos + sin` of each grid point's phases about the array's centre, `[size, G]`."""
    points = torch.arange(grid, dtype=like.dtype, device=like.device)
    phase = 2 * math.pi / len(points) * points * (points[:size, None] - (size - 1) / 2)
    return phase.cos() + phase.sin()


def _to_hartley(values: Tensor, array: tuple[int, int]) -> Tensor:
    """The unitary map that turns a centred array response into `_hartley`'s, along both axes."""
    planar = values.unflatten(-1, (array[1], array[0]))
    for axis in (-2, -1):
        planar = (0.5 - 0.5j) * planar + (0.5 + 0.5j) * planar.flip(axis)
    return planar.flatten(-2).contiguous()
