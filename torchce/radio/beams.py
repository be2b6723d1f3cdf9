"""Training in which every symbol has analog beams of its own at both ends."""

from torch import nn

from torchce.draw import seeded_draw
from torchce.radio.phase_shifters import PhaseShifterNetwork
from torchce.radio.sounding import Sounding
from torchce.system import System


class RandomBeams(nn.Module):
    """A seeded draw of random phases for each symbol, the same for every link.

    One RF chain sends, and all of the other end's listen. Calling it returns the `Sounding`.

    Args:
        system: The link.
        symbols: How many symbols, each of which is a slot.
        uplink: Whether the UD sends.
        learnable: Whether the phases are parameters.
        seed: Seeds the draw.
    """

    def __init__(
        self, system: System, symbols: int, *, uplink: bool, learnable: bool = False, seed: int = 0
    ) -> None:
        super().__init__()
        self.uplink = uplink
        sender, listener = (system.ud, system.bs) if uplink else (system.bs, system.ud)
        draw = seeded_draw(seed)

        def network(*shape: int) -> PhaseShifterNetwork:
            phases = draw.phase(*shape)[0]
            return PhaseShifterNetwork(shape, system.phase_bits, phases=phases, learnable=learnable)

        self.precoder = network(symbols, sender.antennas, 1)
        self.combiner = network(symbols, listener.antennas, listener.rf_chains)

    def forward(self) -> Sounding:
        return Sounding(self.precoder()[None], self.combiner()[None], self.uplink)
