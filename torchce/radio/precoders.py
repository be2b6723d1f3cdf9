"""Analog precoders: random (Section II-B), fixed or learned, and multi-beam (Section III-B).

A precoder is called with a `Draw` and, in the uplink, the fed-back directions `[B, L, 2]` and their
mask `[B, L]`. It returns `F_RF`, `[B or 1, antennas, RF chains]`.
"""

import torch
from torch import Tensor, nn

from torchce.channel.steering import direction_to_frequencies
from torchce.radio.phase_shifters import PhaseShifterNetwork, analog_matrix
from torchce.radio.state import Part, hold
from torchce.random_numbers import Draw
from torchce.system import End


class RandomPrecoder(nn.Module):
    """Uniform random phases, drawn afresh for each link, which radiate in every direction."""

    def __init__(self, end: End, bits: int | None) -> None:
        super().__init__()
        self.end, self.bits = end, bits

    def forward(
        self, draw: Draw, directions: Tensor | None = None, mask: Tensor | None = None
    ) -> Tensor:
        return analog_matrix(draw.phase(self.end.antennas, self.end.rf_chains), self.bits)


class Precoder(nn.Module):
    """One seeded draw of `RandomPrecoder` for every link, fixed or learnable."""

    def __init__(
        self, end: End, bits: int | None, *, learnable: bool = False, seed: int = 0
    ) -> None:
        super().__init__()
        shape = (end.antennas, end.rf_chains)
        self.analog = PhaseShifterNetwork(shape, bits, learnable=learnable, seed=seed)

    def forward(
        self, draw: Draw, directions: Tensor | None = None, mask: Tensor | None = None
    ) -> Tensor:
        return self.analog()[None]


class MultiBeamPrecoder(Part):
    """Shares the phase shifters among the fed-back directions, and steers each share.

    Each path first gets an equal number of whole RF chains (the paper's Case II). The phase
    shifters of the remaining chains are divided among the paths in nearly equal runs (Case III, or
    Case I if there are more paths than chains). A link with no path steers at the boresight.

    Args:
        end: `system.ud`.
        bits: The resolution of the phase shifters.
        learnable: Whether an offset to each phase, added before quantising, is a parameter.
    """

    offsets: Tensor

    def __init__(self, end: End, bits: int | None, *, learnable: bool = False) -> None:
        super().__init__()
        self.end, self.bits = end, bits
        hold(self, "offsets", torch.zeros(end.antennas, end.rf_chains, device="cpu"), learnable)

    def forward(self, draw: Draw, directions: Tensor, mask: Tensor) -> Tensor:
        steps = direction_to_frequencies(directions * mask[..., None], self.end)
        steps = nn.functional.pad(steps, (0, 0, 0, 1))
        antenna = torch.arange(self.end.antennas, device=directions.device)[:, None]
        owner = self._owners(mask.sum(-1).clamp_min(1)[:, None, None], antenna).flatten(1)
        mu, nu = (
            axis.gather(1, owner).view(len(mask), len(antenna), -1) for axis in steps.unbind(-1)
        )
        width = self.end.array[0]
        phases = self.offsets.to(mu) - mu * (antenna % width) - nu * (antenna // width)
        return analog_matrix(phases, self.bits)

    def _owners(self, paths: Tensor, antenna: Tensor) -> Tensor:
        """The path that each phase shifter serves, `[B, antennas, RF chains]`."""
        chain = torch.arange(self.end.rf_chains, device=antenna.device)
        shared_chains = self.end.rf_chains % paths
        whole_chains = self.end.rf_chains - shared_chains
        # The shared chains' phase shifters are numbered in one line, and that is cut into a run for
        # each path. The first `longer` runs have one more than the others.
        shifters = shared_chains * self.end.antennas
        place = (chain - whole_chains) * self.end.antennas + antenna
        run, longer = shifters // paths, shifters % paths
        in_run = torch.maximum(place // (run + 1), (place - longer) // run.clamp_min(1))
        return torch.where(chain < whole_chains, chain % paths, in_run)
