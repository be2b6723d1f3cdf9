"""The fixed design that knows the sector, which a learned combiner should be measured against."""

import math

import torch

from torchce.channel.steering import angles_to_direction, array_response
from torchce.checks import check_choice, check_integer, check_positive
from torchce.radio.combiners import DEFAULT_SLOTS, HybridCombiner
from torchce.system import System


def sector_combiner(
    system: System, end: str, sector_deg: float, slots: int | None = None, learnable: bool = False
) -> HybridCombiner:
    """Steers each RF chain of each slot at its own point of a Fibonacci lattice over the sector.

    Args:
        system: The link.
        end: `"ud"` or `"bs"`.
        sector_deg: Azimuths and elevations lie within this of the boresight.
        slots: The number of time slots; 22 by default, as in `Design`.
        learnable: Whether the design is only the start of a learned one.
    """
    check_choice("end", end, ("ud", "bs"))
    hardware = system.ud if end == "ud" else system.bs
    slots = DEFAULT_SLOTS if slots is None else check_integer("slots", slots)
    beams = slots * hardware.rf_chains
    index = torch.arange(beams, dtype=torch.float64, device="cpu")
    lattice = torch.stack([(index + 0.5) / beams, (index * (5**0.5 - 1) / 2 + 0.5) % 1], 1)
    angles = (2 * lattice - 1) * math.radians(check_positive("sector_deg", sector_deg))
    # The beams of a slot lie far apart, so that whitening costs them little.
    directions = angles_to_direction(angles).view(-1, slots, 2).transpose(0, 1)
    baseband = torch.eye(hardware.rf_chains, device="cpu").expand(slots, -1, -1)
    phases = array_response(directions, hardware).angle()
    return HybridCombiner(phases, baseband, system.phase_bits, learnable=learnable)
