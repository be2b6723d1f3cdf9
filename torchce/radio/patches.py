"""A combiner that ESPRIT can use whatever its phases: each virtual antenna is a patch of real ones.

Output `n` of the virtual array sums the patch whose corner is antenna `n` of the sub-array, and
every patch has the same weights `w`. A path from the direction `d` then gives

    y[n] = (w^H a_patch(d)) a[n](d)

That is the sub-array's own response times a gain that all outputs share, so the shift invariance
is exact. Algorithm 1 is the patch of one antenna.
"""

import math

import torch
from torch import Tensor, nn

from torchce.channel.steering import phasor
from torchce.checks import check_choice, check_integer
from torchce.radio.combiners import HybridCombiner, cancelling_phases, selection_combiner
from torchce.radio.phase_shifters import PhaseShifterNetwork
from torchce.random_numbers import seeded_draw
from torchce.system import End

PATCH_PHASES = ("equal", "random")


class PatchLayout:
    """Which slot and stream reads each patch.

    A phase shifter serves one stream, so the patches of a slot must not overlap. Each patch takes
    the next slot that has room for it, and a slot is added only if none has.

    Args:
        end: `system.ud` or `system.bs`.
        side: The antennas along each axis of a patch, or as many as the sub-array leaves room for.

    Attributes:
        shape: Of a patch, (horizontal, vertical).
        slots: For each slot, the virtual antennas that its streams read.
    """

    def __init__(self, end: End, side: int) -> None:
        check_integer("side", side)
        self.end = end
        room = (whole - part + 1 for whole, part in zip(end.array, end.sub_array, strict=True))
        self.shape = tuple(min(side, each) for each in room)
        self.slots: list[list[int]] = [[] for _ in range(end.slots)]
        for patch in range(math.prod(end.sub_array)):
            first = patch % end.slots
            in_turn = self.slots[first:] + self.slots[:first]
            slot = next((each for each in in_turn if self._fits(patch, each)), None)
            if slot is None:
                self.slots.append([patch])
            else:
                slot.append(patch)

    @property
    def outputs(self) -> list[int]:
        """For each virtual antenna, its place among the combiner's `slots * streams` outputs."""
        places = {
            patch: slot * self.end.streams + stream
            for slot, patches in enumerate(self.slots)
            for stream, patch in enumerate(patches)
        }
        return [places[patch] for patch in sorted(places)]

    def antennas(self, patch: int) -> list[int]:
        """The real antennas of a patch, the horizontal index running fastest."""
        row, column = divmod(patch, self.end.sub_array[0])
        width, (across, up) = self.end.array[0], self.shape
        return [(row + i) * width + column + j for i in range(up) for j in range(across)]

    def _fits(self, patch: int, slot: list[int]) -> bool:
        own = set(self.antennas(patch))
        return len(slot) < self.end.streams and all(own.isdisjoint(self.antennas(n)) for n in slot)


class PatchNetwork(PhaseShifterNetwork):
    """Phase shifters whose phases all derive from the few phases of one patch.

    Args:
        patch: Those phases, `[antennas of a patch, 1]`.
        routing: The phases that send each antenna to its stream, `[slots, antennas, RF chains]`.
        place: Each antenna's place in its patch, from 1, or 0 if it has none; `[slots, antennas]`.
    """

    routing: Tensor
    place: Tensor

    def __init__(self, patch: PhaseShifterNetwork, routing: Tensor, place: Tensor) -> None:
        nn.Module.__init__(self)  # The parent's would hold a phase for every shifter.
        self.patch, self.bits = patch, patch.bits
        self.register_buffer("routing", routing)
        self.register_buffer("place", place)

    @property
    def phases(self) -> Tensor:  # type: ignore[override]
        """`[slots, antennas, RF chains]`. The patch is quantised first, so all round alike."""
        return self.routing + nn.functional.pad(self.patch().angle(), (0, 0, 1, 0))[self.place]


def patch_combiner(
    layout: PatchLayout,
    bits: int | None,
    *,
    phases: str = "equal",
    unitary: str | None = None,
    learnable: bool = False,
    seed: int = 0,
) -> HybridCombiner:
    """Algorithm 1 with a patch in place of each antenna.

    An antenna in the patch of stream `s` gets column `s` of an orthogonal matrix, rotated by its
    phase in the patch. Every other antenna gets the last column, which the baseband cancels.

    Args:
        layout: The patches and their slots.
        bits: The resolution of the phase shifters.
        phases: `"equal"`, which points the patch at the boresight, or `"random"`.
        unitary: As for Algorithm 1.
        learnable: Whether the patch's phases are a parameter. The baseband never is.
        seed: Seeds the random phases.
    """
    check_choice("phases", phases, PATCH_PHASES)
    end, slots, size = layout.end, len(layout.slots), math.prod(layout.shape)
    if end.antennas == 1:
        return selection_combiner(end, bits)
    columns = cancelling_phases(end, bits, unitary)
    routing = (-columns[:, -1]).repeat(slots, end.antennas, 1)
    place = torch.zeros(slots, end.antennas, dtype=torch.int64, device="cpu")
    for slot, patches in enumerate(layout.slots):
        for stream, patch in enumerate(patches):
            routing[slot, layout.antennas(patch)] = -columns[:, stream]
            place[slot, layout.antennas(patch)] = torch.arange(1, size + 1, device="cpu")
        # A spare stream reads one of the antennas that are left, which helps the pairing.
        left = (place[slot] == 0).nonzero()[:, 0].tolist()
        for stream, antenna in zip(range(len(patches), end.streams), reversed(left), strict=False):
            routing[slot, antenna] = -columns[:, stream]

    start = seeded_draw(seed).phase(size, 1)[0] * (phases == "random")
    shared = PhaseShifterNetwork(start.shape, bits, phases=start, learnable=learnable)
    combiner = HybridCombiner(routing, phasor(columns[:, :-1]).expand(slots, -1, -1), bits)
    combiner.analog = PatchNetwork(shared, routing, place)
    return combiner
