"""Hybrid combiners: Algorithm 1's antenna selection (Section II-C), and the full aperture."""

import math

import torch
from torch import Tensor

from torchce.channel.steering import phasor
from torchce.checks import check_choice, check_integer, check_shape
from torchce.radio.phase_shifters import PhaseShifterNetwork
from torchce.radio.state import Part, hold
from torchce.random_numbers import seeded_draw
from torchce.system import End

# The full aperture's default: as many slots as Algorithm 1 needs at the paper's size.
DEFAULT_SLOTS = 22


class HybridCombiner(Part):
    """`W[m] = W_RF[m] W_BB[m]` in each slot `m`. Calling it returns `[slots, antennas, streams]`.

    Args:
        phases: Those of `W_RF`, `[slots, antennas, RF chains]`, in radians.
        baseband: `W_BB`, `[slots, RF chains, streams]`.
        bits: The resolution of the phase shifters.
        learnable: Whether both matrices are parameters.
    """

    baseband: Tensor

    def __init__(
        self, phases: Tensor, baseband: Tensor, bits: int | None, *, learnable: bool = False
    ) -> None:
        super().__init__()
        check_shape("phases", phases, slots=None, antennas=None, rf_chains=None)
        check_shape(
            "baseband", baseband, slots=len(phases), rf_chains=phases.shape[2], streams=None
        )
        self.analog = PhaseShifterNetwork(phases.shape, bits, phases=phases, learnable=learnable)
        hold(self, "baseband", baseband.to(phases.dtype.to_complex()), learnable)

    def forward(self) -> Tensor:
        return self.analog() @ torch.view_as_complex(self.baseband)


def selection_combiner(
    end: End, bits: int | None, *, unitary: str | None = None, learnable: bool = False
) -> HybridCombiner:
    """Algorithm 1: each stream reads one antenna of the sub-array, with gain `N_RF / sqrt(N)`.

    Every other antenna is weighted by the last column of an orthogonal matrix, which the
    baseband cancels. That takes exact phases, so the design is held in double precision. A single
    antenna is read as it is.

    Args:
        end: `system.ud` or `system.bs`.
        bits: The resolution of the phase shifters.
        unitary: `"hadamard"` or `"dft"`; by default Hadamard where that size exists.
        learnable: Whether the design is only the start of a learned one.
    """
    if end.antennas == 1:
        one = torch.ones(1, 1, 1, dtype=torch.float64, device="cpu")
        return HybridCombiner(0 * one, one, bits, learnable=learnable)
    columns = cancelling_phases(end, bits, unitary)
    places = torch.arange(end.slots * end.streams, device="cpu")
    antennas = torch.arange(end.antennas, device="cpu")
    width = end.array[0]
    in_columns, in_rows = antennas % width < end.sub_array[0], antennas // width < end.sub_array[1]
    # The sub-array comes first. Spare streams of the last slot go on to the next row, as in the
    # paper, or to any antenna that is left.
    order = torch.cat(
        [antennas[in_columns & in_rows], antennas[in_columns & ~in_rows], antennas[~in_columns]]
    )
    phases = (-columns[:, -1]).repeat(end.slots, end.antennas, 1)
    phases[places // end.streams, order[places % end.antennas]] = -columns.T[places % end.streams]
    baseband = phasor(columns[:, :-1]).expand(end.slots, -1, -1)
    return HybridCombiner(phases, baseband, bits, learnable=learnable)


def random_combiner(
    end: End, bits: int | None, slots: int, *, learnable: bool = False, seed: int = 0
) -> HybridCombiner:
    """Random phases over the whole array, with every RF chain as a stream."""
    phases = seeded_draw(seed).phase(check_integer("slots", slots), end.antennas, end.rf_chains)[0]
    baseband = torch.eye(end.rf_chains, device="cpu").expand(slots, -1, -1)
    return HybridCombiner(phases, baseband, bits, learnable=learnable)


def cancelling_phases(end: End, bits: int | None, unitary: str | None) -> Tensor:
    """The phases of Algorithm 1's square matrix, whose columns stay orthogonal after quantising."""
    if end.rf_chains == 1:
        raise ValueError(
            "Algorithm 1 spends one RF chain on cancelling, so ud_rf_chains and bs_rf_chains must "
            f"be at least 2 at an array, got 1 for {end.antennas} antennas; NOMP and "
            "AdaptiveEstimator take one RF chain at either end, and the full aperture at the BS"
        )
    size = end.rf_chains
    power_of_two = size & (size - 1) == 0
    unitary = unitary or ("hadamard" if power_of_two else "dft")
    check_choice("unitary", unitary, ("hadamard", "dft"))
    index = torch.arange(size, dtype=torch.float64, device="cpu")
    if unitary == "hadamard":
        if not power_of_two:
            raise ValueError(f"unitary='hadamard' needs a power of two of RF chains, got {size}")
        # Sylvester's matrix is -1 where a row's and a column's numbers share an odd count of bits.
        digits = (index[:, None] / 2 ** index[: size.bit_length()]).floor() % 2
        return math.pi * ((digits @ digits.T) % 2)
    if bits is not None and 2**bits % size:
        raise ValueError(
            f"Algorithm 1 needs orthogonal phases, but a DFT over {size} RF chains is not "
            f"orthogonal at phase_bits={bits}; use a power of two of RF chains with the Hadamard "
            "matrix, phase_bits=None, or the full-aperture scheme"
        )
    return -2 * math.pi / size * (index[:, None] * index % size)
