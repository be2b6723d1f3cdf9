"""One direction's training design: what is radiated, and how it is combined."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchce.linalg.regularised import in_double, inverse_root, loaded


@dataclass(frozen=True)
class Sounding:
    """What both ends know of one direction's training.

    Attributes:
        block: The radiated symbols `F S`, `[B or 1, slots or 1, transmit antennas, symbols]`.
        combiner: `W`, `[B or 1, slots, receive antennas, streams]`.
        uplink: Whether the UD transmits, so that the channel is `H^T`.
    """

    block: Tensor
    combiner: Tensor
    uplink: bool = False


def apply_power_rule(block: Tensor, tx_power: float) -> Tensor:
    """Scales each `[antennas, symbols]` block so that `|F S|_F^2 = tx_power * symbols`."""
    power = torch.view_as_real(block.resolve_conj()).square().sum((-3, -2, -1))[..., None, None]
    return block * (tx_power * block.shape[-1] / power.where(power > 0, 1)).sqrt()


def noise_factor(combiner: Tensor) -> Tensor:
    """The lower Cholesky factor of `W^H W` in each slot, `[..., streams, streams]`.

    A load at the level of rounding lets a combiner with dependent outputs through.
    """
    precise = in_double(combiner)
    return torch.linalg.cholesky_ex(loaded(precise.mH @ precise, 1e-14)).L.to(combiner.dtype)


def whitener(combiner: Tensor) -> Tensor:
    """`T` for each slot, `[..., streams, streams]`, such that the noise in `T W^H n` is white.

    Directions that `W^H W` resolves no better than the combiner's precision are damped, not
    amplified.
    """
    precise = in_double(combiner)
    load = max(torch.finfo(combiner.dtype).eps, 1e-14)
    return inverse_root(precise.mH @ precise, load).to(combiner.dtype)
