"""The recurrent network with which one array chooses its beams from its samples."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import layer_norm, silu

# A bias moves far more slowly than the output of a layer, so the fixed beams' are scaled by this.
_FIXED_SCALE = 4.0


class Memory(NamedTuple):
    """All that one array knows after `t` samples.

    Attributes:
        state: The recurrent state, `[B, width]`.
        samples: Those samples, in units of the noise and compressed, `[B, t]`.
        beams: The antenna weights that received them, `[B, t, antennas]`.
    """

    state: Tensor
    samples: Tensor
    beams: Tensor


class BeamNetwork(nn.Module):
    """Turns the samples of one array into its next beams, and at last into its beam for data.

    A beam is a sum of the steering vectors `a[i]` of a grid of directions. Its pattern is a softmax
    over that grid, so a beam that starts wide becomes narrow as the logits grow:

        beam = sum_i softmax(logit + spectrum)[i] exp(j phase[i]) a[i]
        spectrum[i] = |sum_t weight[t] y[t] v[t]^H a[i]|

    The `spectrum` is the matched filter of the samples `y`, which the beams `v` received. The
    state gives `logit`, `phase` and `weight`. The weights start equal and the logits start near 0,
    so the untrained network already points towards the peak of the matched filter.

    Args:
        array: Its antennas, as (horizontal, vertical).
        width: The size of the recurrent state.
        samples: How many samples it gets.
        fixed: One number for each beam that depends on no sample. The beam starts as a single
            antenna, so many antennas from the array's centre.
        adaptive: The same for the beams that it chooses after the first sample, the second, etc.
        spread: Whether to add a random phase for each direction, the same in all of those beams.
            Their power then starts spread over all antennas, as phase shifters need it.
    """

    grid: Tensor
    fine_grid: Tensor

    def __init__(
        self,
        array: tuple[int, int],
        width: int,
        samples: int,
        fixed: Sequence[float],
        adaptive: Sequence[Sequence[float]] = (),
        *,
        spread: bool = False,
    ) -> None:
        super().__init__()
        self.register_buffer("grid", steering_vectors(array, 1), persistent=False)
        self.register_buffer("fine_grid", steering_vectors(array, 2), persistent=False)
        common = 2 * math.pi * torch.rand(len(self.grid)) if spread else 0.0
        self.fixed = nn.Parameter(wide_beams(array, fixed, common) / _FIXED_SCALE)
        self.inputs = nn.ModuleList(nn.Linear(4 + 2 * t, width) for t in range(samples))
        self.cell, self.last_layer = GatedLayer(width), GatedLayer(width)
        self.adaptive = nn.ModuleList(
            Head(width, t + 1, wide_beams(array, offsets, common))
            for t, offsets in enumerate(adaptive)
        )
        self.data = Head(width, samples, torch.zeros(len(self.fine_grid)))

    def start(self, links: int) -> Memory:
        """The memory before the first sample."""
        grid = torch.view_as_complex(self.grid)
        state = self.fixed.new_zeros(links, 1)
        return Memory(state, grid.new_zeros(links, 0), grid.new_zeros(links, 0, grid.shape[1]))

    def update(self, memory: Memory, sample: Tensor, beam: Tensor) -> Memory:
        """Adds a `sample [B]`, in units of the noise, that `beam [B or 1, antennas]` received."""
        sample, beam = sample.to(memory.samples)[:, None], beam.to(memory.beams)
        power = squared(sample)
        # A sample's power grows a thousandfold as the beams narrow, so its size is compressed.
        sample = sample * (1 + power) ** -0.35
        # Directions show in the phase differences between samples.
        products = torch.cat([sample, 0.7 * sample * memory.samples.conj()], 1)
        sizes = [power.log1p() - 1.5, (power + 0.1).sqrt() / 4 - 0.5]
        features = torch.cat([torch.view_as_real(products).flatten(1), *sizes], 1)
        state = self.cell(memory.state + self.inputs[memory.samples.shape[1]](features))
        beams = torch.cat([memory.beams, beam.expand(len(sample), -1)[:, None]], 1)
        return Memory(state, torch.cat([memory.samples, sample], 1), beams)

    def fixed_beams(self) -> Tensor:
        """The beams that depend on no sample, `[beams, 1, antennas]`, at any scale."""
        return self._beams(*(_FIXED_SCALE * self.fixed[:, None]).unbind(2))

    def next_beams(self, memory: Memory) -> Tensor:
        """The beams that follow the latest sample, `[beams, B, antennas]`, at any scale."""
        head = self.adaptive[memory.samples.shape[1] - 1]
        output, spectrum = head(memory, torch.view_as_complex(self.grid))
        logits, phases = output.movedim(0, 1).unbind(2)
        return self._beams(logits + spectrum, phases)

    def data_beam(self, memory: Memory) -> Tensor:
        """The beam that follows the last sample, `[B, antennas]`, at any scale."""
        memory = memory._replace(state=self.last_layer(memory.state))
        logits, spectrum = self.data(memory, torch.view_as_complex(self.fine_grid))
        beam = (logits + spectrum).softmax(-1) @ self.fine_grid.flatten(1)
        return torch.view_as_complex(beam.unflatten(1, (-1, 2)))

    def _beams(self, logits: Tensor, phases: Tensor) -> Tensor:
        sizes = logits.softmax(-1)
        pattern = torch.complex(sizes * phases.cos(), sizes * phases.sin())
        return pattern @ torch.view_as_complex(self.grid)


class Head(nn.Module):
    """Two linear maps of the state: to outputs that begin near `start`, and to a matched filter."""

    def __init__(self, width: int, samples: int, start: Tensor) -> None:
        super().__init__()
        self.shape = start.shape
        self.output = linear_near(width, start.flatten())
        self.weights = linear_near(width, torch.tensor([2.0, 0.0]).repeat(samples))

    def forward(self, memory: Memory, grid: Tensor) -> tuple[Tensor, Tensor]:
        """The outputs `[B, *start.shape]`, and the spectrum over `grid`, `[B, directions]`."""
        weights = torch.view_as_complex(self.weights(memory.state).unflatten(1, (-1, 2)))
        # This is the conjugate of the sum in the equation, and has the same size.
        combined = ((weights * memory.samples).conj()[..., None] * memory.beams).sum(1)
        spectrum = 2 * (squared(combined @ grid.mH) / grid.shape[1] + 0.01).sqrt()
        return self.output(memory.state).unflatten(1, self.shape), spectrum


class GatedLayer(nn.Module):
    """A residual layer whose gate lets it multiply features, as comparing two samples needs."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.expand, self.project = nn.Linear(width, 2 * width), nn.Linear(width, width)

    def forward(self, state: Tensor) -> Tensor:
        gate, value = self.expand(layer_norm(state, state.shape[-1:])).chunk(2, -1)
        return state + self.project(silu(gate) * value)


def linear_near(width: int, start: Tensor) -> nn.Linear:
    """A layer whose output is close to `start` until it is trained."""
    layer = nn.Linear(width, len(start))
    layer.weight.detach().mul_(0.1)
    layer.bias.detach().copy_(start)
    return layer


def spatial_frequencies(array: tuple[int, int], oversampling: int) -> Tensor:
    """A uniform grid of phase differences between adjacent antennas, `[directions, 2]`."""
    points = [oversampling * size if size > 1 else 1 for size in array]
    return 2 * math.pi * torch.cartesian_prod(*(torch.arange(n) / n - 0.5 for n in points))


def antenna_positions(array: tuple[int, int]) -> Tensor:
    """From the array's centre, in antennas, `[antennas, 2]`. The horizontal index runs fastest."""
    vertical, horizontal = (torch.arange(size) - (size - 1) / 2 for size in array[::-1])
    return torch.cartesian_prod(vertical, horizontal).flip(1)


def steering_vectors(array: tuple[int, int], oversampling: int) -> Tensor:
    """Those of a grid of directions, as real pairs, `[directions, antennas, 2]`.

    Their phase is 0 at the array's centre, so adjacent ones add up to one smooth, wider beam.
    """
    phases = spatial_frequencies(array, oversampling) @ antenna_positions(array).T
    return torch.stack([phases.cos(), phases.sin()], -1)


def wide_beams(array: tuple[int, int], offsets: Sequence[float], common: Tensor | float) -> Tensor:
    """Logits and phases `[beams, 2, directions]` of one flat pattern, shifted by each offset."""
    phases = common + torch.tensor(offsets)[:, None] * spatial_frequencies(array, 1).sum(1)
    return torch.stack([torch.zeros_like(phases), phases], 1)


def squared(values: Tensor) -> Tensor:
    """`|values|^2`."""
    return values.real.square() + values.imag.square()
