"""The factored form of a channel, which the simulator and the metrics work on."""

import math
from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from torchce.channel.dense.layout_checks import warn_of_layout
from torchce.channel.dense.unused import check_pilots, without_unused
from torchce.channel.steering import phasor
from torchce.checks import as_samples
from torchce.system import System


@dataclass(frozen=True)
class Factors:
    """A batch of channels as `H[k] = ud[k] diag(gain[k]) bs[k]^H`.

    Attributes:
        ud: The steering vectors at the UD, `[B, K or 1, N_UD, L]`. If the second axis has size 1,
            all subcarriers share them.
        gain: The gain of each column on each subcarrier, `[B, K, L]`.
        bs: The steering vectors at the BS, `[B, K or 1, N_BS, L]`.
        subcarriers: The indices of these subcarriers, `[K]`, unless they are the whole grid.
        doppler: The Doppler shift of each column in hertz, `[B, L]`, if the channel moves. The
            gains are those at time 0.
    """

    ud: Tensor
    gain: Tensor
    bs: Tensor
    subcarriers: Tensor | None = None
    doppler: Tensor | None = None

    def dense(self) -> Tensor:
        """`H` as `[B, K, N_UD, N_BS]`."""
        return (self.ud * self.gain[:, :, None]) @ self.bs.mH

    def at(self, subcarriers: Tensor | None) -> "Factors":
        """The same channel on some of its subcarriers; `None` keeps them all."""
        if subcarriers is None:
            return self
        if self.subcarriers is not None:
            raise ValueError("this channel already covers only some subcarriers")
        ud, bs = (a if a.shape[1] == 1 else a[:, subcarriers] for a in (self.ud, self.bs))
        return Factors(ud, self.gain[:, subcarriers], bs, subcarriers, self.doppler)

    def later(self, seconds: float) -> "Factors":
        """The channel after `seconds`. Without Doppler shifts it does not change."""
        if self.doppler is None:
            return self
        return replace(self, gain=self.gain * doppler_turn(self.doppler, seconds)[:, None])


def doppler_turn(doppler: Tensor, seconds: float | Tensor) -> Tensor:
    """`exp(2j pi doppler seconds)`. Whole cycles are removed first, in double precision."""
    cycles = doppler.double() * seconds
    return phasor(2 * math.pi * (cycles - cycles.detach().round()).to(doppler.dtype))


@runtime_checkable
class Factored(Protocol):
    """A batch of channels that knows its factors, as `Paths` does."""

    @property
    def dtype(self) -> torch.dtype:
        """The channel's own complex precision."""
        ...

    def factors(self, system: System, dtype: torch.dtype | None = None) -> Factors:
        """The factors, computed in `dtype` (the channel's own by default), checked to be finite."""
        ...


Channel = Factored | Tensor | np.ndarray


def factorise(
    channel: Channel, system: System, dtype: torch.dtype | None = None, *, warn: bool = True
) -> Factors:
    """The factors of any kind of channel. A dense `H` is its own left factor.

    It warns if the channel clearly contradicts the system, and sets the unused subcarriers of a
    dense channel to zero. Pass `warn=False` for an estimate, which may look like anything at a low
    SNR.
    """
    checked = channel if isinstance(channel, Factored) else as_dense(channel, system)
    if warn:
        warn_of_layout(checked, system)
    if isinstance(checked, Factored):
        return checked.factors(system, dtype)
    dense = without_unused(checked, system, only_nan=not warn).to(dtype or checked.dtype)
    batch, subcarriers, _, antennas = dense.shape
    identity = torch.eye(antennas, dtype=dense.dtype, device=dense.device)
    ones = dense.new_ones(()).expand(batch, subcarriers, antennas)
    return Factors(dense, ones, identity.expand(batch, 1, -1, -1))


def precision(channel: Channel) -> torch.dtype:
    """The complex dtype in which this channel is processed."""
    return channel.dtype if isinstance(channel, Factored) else as_samples("H", channel[:0]).dtype


def as_dense(channel: Tensor | np.ndarray, system: System) -> Tensor:
    """A dense channel as a checked complex tensor. Subcarriers without pilots may hold NaN."""
    if not isinstance(channel, Tensor | np.ndarray):
        raise TypeError(
            "a channel must be Paths or a dense array [batch, subcarriers, ud_antennas, "
            f"bs_antennas], got {type(channel).__name__}; for an estimate, pass its .channel"
        )
    dense = as_samples("a dense channel", channel)
    link = system.subcarriers, system.ud.antennas, system.bs.antennas
    if dense.shape[1:] != link:
        wanted = "[batch, subcarriers={}, ud_antennas={}, bs_antennas={}]".format(*link)
        raise ValueError(
            f"a dense channel must have shape {wanted}, got {list(dense.shape)}; "
            "torchce.convert_dense takes other layouts"
        )
    check_pilots(dense, system)
    return dense
