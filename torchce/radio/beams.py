"""Training in which every symbol has analog beams of its own at both ends."""

import math

import torch
from torch import Tensor, nn

from torchce.channel.steering import angles_to_direction, direction_to_frequencies, phasor
from torchce.checks import check_positive, check_size
from torchce.radio.combs import check_tx_beams
from torchce.radio.focus import leaning_beams
from torchce.radio.phase_shifters import PhaseShifterNetwork
from torchce.radio.sounding import Sounding
from torchce.random_numbers import seeded_draw
from torchce.system import End, System


class RandomBeams(nn.Module):
    """A seeded draw of random phases for each symbol, the same for every link.

    `tx_beams` RF chains transmit, each on its own comb of subcarriers, and all RF chains of the
    other end receive. Calling the module returns the `Sounding`.

    Args:
        system: The link.
        symbols: The number of symbols. Each is a slot of its own.
        uplink: Whether the UD transmits.
        tx_beams: How many transmit beams share each symbol.
        sector_deg: If given, the beams of both ends concentrate their power within so many
            degrees of the boresight, and stay random inside that sector.
        learnable: Whether the phases are parameters.
        seed: Seeds the draw.

    Examples:
        >>> import torchce
        >>> torchce.RandomBeams(torchce.System(), 20, uplink=False)().combiner.shape
        torch.Size([1, 20, 144, 4])
    """

    def __init__(
        self,
        system: System,
        symbols: int,
        *,
        uplink: bool,
        tx_beams: int = 1,
        sector_deg: float | None = None,
        learnable: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.uplink = uplink
        self.tx_beams = check_tx_beams(tx_beams, system, uplink=uplink)
        transmitter, receiver = (system.ud, system.bs) if uplink else (system.bs, system.ud)
        phases = transmitter.antennas * self.tx_beams + receiver.antennas * receiver.rf_chains
        check_size("the beams", overhead=symbols, phase_shifters=phases)
        draw = seeded_draw(seed)

        def network(end: End, rf_chains: int) -> PhaseShifterNetwork:
            phases = draw.phase(symbols, end.antennas, rf_chains)[0]
            if sector_deg is not None:
                phases = _within_sector(phases, end, sector_deg)
            bits = system.phase_bits
            return PhaseShifterNetwork(phases.shape, bits, phases=phases, learnable=learnable)

        self.precoder = network(transmitter, self.tx_beams)
        self.combiner = network(receiver, receiver.rf_chains)

    def forward(self) -> Sounding:
        beams = self.precoder()[None]
        block = beams if self.tx_beams == 1 else beams[:, :, :, None]
        return Sounding(block, self.combiner()[None], self.uplink)


def _within_sector(phases: Tensor, end: End, sector_deg: float) -> Tensor:
    """Alternating projections between beams within the sector and beams of constant modulus."""
    if check_positive("sector_deg", sector_deg) > 90:
        raise ValueError(f"sector_deg must be above 0 and at most 90, got {sector_deg!r}")
    edge = math.radians(sector_deg)
    # The grid of directions is finer than the array's resolution.
    counts = [
        math.ceil(2 * edge * n * step) + 1 for n, step in zip(end.array, end.spacing, strict=True)
    ]
    axes = [
        torch.linspace(-edge, edge, n, dtype=phases.dtype, device=phases.device) for n in counts
    ]
    directions = angles_to_direction(torch.cartesian_prod(*axes))
    frequencies = direction_to_frequencies(directions, end)[None]
    everywhere = torch.ones_like(frequencies[..., 0], dtype=torch.bool)
    beams = phasor(phases)
    for _ in range(5):
        beams = leaning_beams(end, None, frequencies, everywhere, beams)[0]
    return beams.angle()
