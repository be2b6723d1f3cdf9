"""Quantised phase shifters (Section II-A)."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.channel.steering import phasor
from torchce.checks import check_finite, check_integer, check_number
from torchce.radio.state import Part, hold
from torchce.random_numbers import seeded_draw

# The hardness at which the amplitudes have become equal, and rounding begins.
_FLAT_AT = 0.8


def straight_through(hard: Tensor, soft: Tensor) -> Tensor:
    """Has the value of `hard` and the gradient of `soft`."""
    return hard.detach() + (soft - soft.detach())


def quantise_phases(
    phases: Tensor, bits: int | None, *, amplitudes: Tensor | None = None, hardness: float = 1.0
) -> Tensor:
    """`exp(j Q(phases))`, where `Q` rounds radians to the nearest of `2^bits` levels.

    The gradient passes straight through `Q`, so the phases may come from a network. Such a network
    often learns faster if it starts with free complex weights, and `hardness` then rises to 1:

        amplitudes^(1 - flat) exp(j (phases + rounded (Q(phases) - phases)))

    `flat` rises from 0 to 1 as `hardness` goes from 0 to 0.8, and `rounded` does so from 0.8 to 1.
    Phase shifters can form the result only at a hardness of 1, so always evaluate there.

    Args:
        phases: In radians, of any shape.
        bits: The resolution. With `None` the phases are not rounded.
        amplitudes: Those of the free weights, in the shape of `phases`; 1 by default.
        hardness: From 0, which returns the free weights, to 1.

    Examples:
        >>> import torch, torchce
        >>> torchce.quantise_phases(torch.tensor([0.1, 1.4]), bits=2).angle().rad2deg()
        tensor([ 0., 90.])
        >>> free = torch.tensor([4 + 0j, 0.25j])
        >>> torchce.quantise_phases(free.angle(), 2, amplitudes=free.abs(), hardness=0.4).abs()
        tensor([2.0000, 0.5000])
    """
    _check_real("phases", phases, ", in radians")
    if not 0 <= check_number("hardness", hardness) <= 1:
        raise ValueError(f"hardness must be from 0 to 1, got {hardness!r}")
    flat = min(hardness / _FLAT_AT, 1)
    rounded = max((hardness - _FLAT_AT) / (1 - _FLAT_AT), 0)
    if bits is not None:
        step = 2 * math.pi / 2 ** check_integer("bits", bits, 1, 32)
        levels = (phases / step).round() * step
        phases = straight_through(levels if rounded == 1 else phases.lerp(levels, rounded), phases)
    if amplitudes is None:
        return phasor(phases)
    _check_real("amplitudes", amplitudes)
    if amplitudes.shape != phases.shape:
        raise ValueError(
            f"amplitudes must have the shape of phases, {list(phases.shape)}, "
            f"got {list(amplitudes.shape)}"
        )
    if (amplitudes < 0).any():
        raise ValueError("amplitudes must not be negative; pass weights.abs() and weights.angle()")
    # The floor keeps the gradient of the power finite at an amplitude of 0.
    floor = torch.finfo(amplitudes.dtype).tiny ** 0.5
    return phasor(phases) * amplitudes.clamp_min(floor) ** (1 - flat)


def _check_real(name: str, values: Tensor, unit: str = "") -> None:
    if not isinstance(values, Tensor) or not values.is_floating_point():
        got = values.dtype if isinstance(values, Tensor) else type(values).__name__
        raise TypeError(f"{name} must be a real tensor{unit}, got {got}")


def analog_matrix(phases: Tensor, bits: int | None) -> Tensor:
    """`exp(j Q(phases)) / sqrt(N)` for phases `[..., N, RF chains]`."""
    return quantise_phases(phases, bits) / math.sqrt(phases.shape[-2])


class PhaseShifterNetwork(Part):
    """An analog matrix with entries `exp(j phase) / sqrt(N)`, each phase on one of `2^bits` levels.

    Calling it returns the matrix, in the precision of its phases. The forward pass always
    uses the quantised phases, and the backward pass uses the straight-through estimator (Bengio,
    Léonard and Courville, arXiv:1308.3432).

    Args:
        shape: `[..., antennas, RF chains]`.
        bits: The resolution. `None` leaves the phases unquantised.
        phases: The initial phases in radians, drawn uniformly by default. They are copied, so no
            gradient reaches them. For phases that a network computes, use `quantise_phases`.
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
