"""One direction's training design: what is radiated, and how it is combined."""

from dataclasses import dataclass

import torch
from torch import Tensor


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
    """The lower Cholesky factor of `W^H W` in each slot, in double precision.

    A load at the level of rounding lets a combiner with dependent or silent outputs through.
    """
    combiner = combiner.to(torch.complex128)
    gram = combiner.mH @ combiner
    load = 1e-13 * gram.diagonal(dim1=-2, dim2=-1).real.sum(-1).detach() + 1e-60
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    return torch.linalg.cholesky_ex(gram + load[..., None, None] * identity).L


def whitener(combiner: Tensor) -> Tensor:
    """`T` for each slot, `[..., streams, streams]`, such that the noise in `T W^H n` is white.

    Directions that `W^H W` resolves no better than the combiner's precision are damped, not
    amplified.
    """
    precise = combiner.to(torch.complex128)
    gram = precise.mH @ precise
    trace = gram.diagonal(dim1=-2, dim2=-1).real.sum(-1).detach()[..., None, None]
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    load = 10 * torch.finfo(combiner.dtype).eps * trace.where(trace > 0, 1)
    factor = torch.linalg.cholesky_ex(gram + load * identity).L
    return torch.linalg.solve_triangular(factor, identity, upper=False).to(combiner.dtype)
