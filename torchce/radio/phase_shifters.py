"""Quantised phase shifters (Section II-A)."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.channel.steering import phasor
from torchce.checks import check_finite, check_integer
from torchce.radio.state import Part, hold
from torchce.random_numbers import seeded_draw


def straight_through(hard: Tensor, soft: Tensor) -> Tensor:
    """Exactly `hard` going forward, with the gradient of `soft`."""
    return hard.detach() + (soft - soft.detach())


def quantise_phases(phases: Tensor, bits: int | None) -> Tensor:
    """`exp(j Q(phases))`, where `Q` rounds radians to the nearest of `2^bits` levels.

    The gradient passes straight through `Q`, so the phases may come from a network. With
    `bits=None` they are not rounded.

    Examples:
        >>> import torch, torchce
        >>> torchce.quantise_phases(torch.tensor([0.1, 1.4]), bits=2).angle().rad2deg()
        tensor([ 0., 90.])
    """
    if not isinstance(phases, Tensor) or not phases.is_floating_point():
        got = phases.dtype if isinstance(phases, Tensor) else type(phases).__name__
        raise TypeError(f"phases must be a real tensor, in radians, got {got}")
    if bits is not None:
        step = 2 * math.pi / 2 ** check_integer("bits", bits, 1, 32)
        phases = straight_through((phases / step).round() * step, phases)
    return phasor(phases)


def analog_matrix(phases: Tensor, bits: int | None) -> Tensor:
    """`exp(j Q(phases)) / sqrt(N)` for phases `[..., N, RF chains]`."""
    return quantise_phases(phases, bits) / math.sqrt(phases.shape[-2])


class PhaseShifterNetwork(Part):
    """An analog matrix with entries `exp(j phase) / sqrt(N)`, each phase on one of `2^bits` levels.

    Calling it returns the matrix, in the precision of its phases. The phases are hard going
    forward, and their gradient passes straight through (Bengio, Léonard and Courville,
    arXiv:1308.3432).

    Args:
        shape: `[..., antennas, RF chains]`.
        bits: The resolution. `None` leaves the phases unquantised.
        phases: Where the phases start, in radians. By default they are drawn uniformly. They are
            copied, so no gradient reaches them: for a network's phases, use `quantise_phases`.
        learnable: Whether the phases are a parameter.
        seed: Seeds the default draw.

    Examples:
        >>> import torch, torchce
        >>> phases = torch.tensor([[0.1], [1.5], [3.0], [-1.4]])  # four antennas, one RF chain
        >>> network = torchce.PhaseShifterNetwork((4, 1), bits=2, phases=phases)
        >>> network.codes().flatten()
        tensor([0, 1, 2, 3])
        >>> network().abs().flatten()
        tensor([0.5000, 0.5000, 0.5000, 0.5000])
    """

    phases: Tensor

    def __init__(
        self,
        shape: Sequence[int],
        bits: int | None,
        *,
        phases: Tensor | None = None,
        learnable: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if not isinstance(shape, Sequence) or len(shape) < 2:
            raise ValueError(f"shape must be [..., antennas, RF chains], got {shape!r}")
        shape = [check_integer("each entry of shape", size) for size in shape]
        self.bits = None if bits is None else check_integer("bits", bits, 1, 32)
        if phases is None:
            phases = seeded_draw(seed).phase(*shape)[0].to(torch.get_default_dtype())
        if list(phases.shape) != shape or not phases.is_floating_point():
            raise ValueError(
                f"phases must be real with shape {shape}, got {phases.dtype} {list(phases.shape)}"
            )
        check_finite(phases=phases)
        if phases.requires_grad and torch.is_grad_enabled():
            warnings.warn(
                "PhaseShifterNetwork copies phases as its start, so no gradient reaches what made "
                "them. To train that, call quantise_phases(phases, bits) in its place; to start "
                "from these values, pass phases.detach()",
                stacklevel=2,
            )
        hold(self, "phases", phases, learnable)

    def forward(self) -> Tensor:
        return analog_matrix(self.phases, self.bits)

    def codes(self) -> Tensor:
        """The integer setting `c` of each phase shifter, whose phase is `2 pi c / 2^bits`."""
        if self.bits is None:
            raise ValueError("unquantised phase shifters (bits=None) have no integer codes")
        step = 2 * math.pi / 2**self.bits
        return (self.phases.detach() / step).round().long() % 2**self.bits

    def extra_repr(self) -> str:
        return f"shape={list(self.phases.shape)}, bits={self.bits}"
