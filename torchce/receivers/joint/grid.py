"""The directions, curvatures and Doppler shifts that a scan tries."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.signal_model import SignalModel
from torchce.channel.squint import squint_phase
from torchce.channel.terms import Term
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.responses import wave_outputs
from torchce.system import End, System

# Curvatures and Doppler shifts on the grid are at most so many resolutions apart.
_WIDEST_CELL = 0.7
# The RMS phase by which squint may turn the antennas at the edge of a sub-band, in radians.
_SQUINT_IN_A_BAND = 0.7


class Grid(NamedTuple):
    """The waves that are tried at one end.

    Attributes:
        parameters: `[G, n]`.
        shape: How these are laid out: curvatures, rows and columns.
        outputs: What each round's weights make of them, `[B or 1, bands * slots, outputs, G]`.
    """

    parameters: Tensor
    shape: tuple[int, int, int]
    outputs: list[Tensor]

    def adjacent(self, points: Tensor) -> Tensor:
        """Whether each two of `points [..., P]` have adjacent directions. The grid wraps round."""
        _, height, width = self.shape
        up, across = (
            (position[..., None] - position[..., None, :] + 1) % size <= 2
            for position, size in ((points // width, height), (points, width))
        )
        return up & across


def sub_bands(system: System) -> int:
    """Into how many bands the scan cuts the pilots, so that the arrays hardly squint in each."""
    return min(max(math.ceil(squint_phase(system)[1] / _SQUINT_IN_A_BAND), 1), len(system.pilots))


def bounded_grid(signal: SignalModel, term: Term) -> Tensor:
    """Points `[G, 1]` over the span of the term's last parameter; `[1, 0]` if it has no limit."""
    like = signal.resolution
    spans = signal.spans[[each is term for each in signal.terms].index(True)]
    if not spans or math.isinf(spans[-1][1]):
        return like.new_zeros(1, 0)
    low, high = spans[-1]
    count = max(math.ceil((high - low) / (_WIDEST_CELL * term.resolution[-1])), 1)
    cells = torch.arange(count, dtype=like.dtype, device=like.device)[:, None]
    return low + (high - low) / count * (cells + 0.5)


def _directions(end: End, oversampling: float, squints: bool, like: Tensor) -> Tensor:
    """Spatial frequencies along the axes of an array, `[rows, columns, n]`.

    They go once round. Strong squint tells aliases apart, so then they cover all that is visible.
    """
    axes = []
    for size, stretch in zip(end.array, end.stretch, strict=True):
        turns = max(stretch, 1) if squints else 1
        points = 1 if size == 1 else round(oversampling * size * turns)
        cycles = torch.fft.fftfreq(points, dtype=like.dtype, device=like.device)
        axes.append(2 * math.pi * turns * cycles)
    grid = torch.meshgrid(*axes, indexing="xy")
    return torch.stack([grid[0], *(grid[axis] for axis in end.axes)], -1)[..., 1:]


def wave_grid(measured: Measurements, end: str, oversampling: float, ratios: Tensor) -> Grid:
    """The grid of the end `"ud"` or `"bs"`, at the frequencies `f / f_c` in `ratios`."""
    signal = measured.signal
    wave = getattr(signal, end)
    directions = _directions(getattr(signal.system, end), oversampling, len(ratios) > 1, ratios)
    curvatures = bounded_grid(signal, wave)[:, None, None]
    shape = (len(curvatures), directions.shape[0], directions.shape[1])
    parts = (each.expand(*shape, -1) for each in (directions, curvatures))
    parameters = torch.cat(list(parts), -1).flatten(0, 2)
    weights = [getattr(each, end) for each in measured.model.rounds]
    outputs = [
        each[:, :, 0].transpose(2, 4).flatten(1, 2).contiguous()
        for each in wave_outputs(wave, parameters[None], ratios, weights, derivatives=False)
    ]
    return Grid(parameters, shape, outputs)
