"""Which subcarriers carry pilots or are scored, and which delays the pilots tell apart."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchce.channel.steering import wrap
from torchce.linalg.constants import on_device
from torchce.system import System

if TYPE_CHECKING:
    from torchce.channel.factors import Factors


def pilot_mask(pilots: Sequence[int], subcarriers: int, device: torch.device) -> Tensor:
    """Boolean `[K]`, true on the `pilots`."""
    index = on_device(pilots, device)
    return torch.zeros(subcarriers, dtype=torch.bool, device=device).index_fill(0, index, True)


def on_pilots(values: Tensor, pilots: Sequence[int] | None) -> Tensor:
    """`values`, `[B, K, ...]`, with zeros off the `pilots`; `None` is every subcarrier."""
    if pilots is None:
        return values
    if max(pilots) >= values.shape[1]:
        raise ValueError(
            f"subcarrier {max(pilots)} is a pilot, but there are only {values.shape[1]}; "
            "give the whole grid"
        )
    mask = pilot_mask(pilots, values.shape[1], values.device)
    return values.where(mask.view(-1, *[1] * (values.ndim - 2)), 0)


def scored_subcarriers(channel: "Factors", system: System) -> Tensor:
    """Boolean `[B, K]`, false where the channel is null off the pilots, as in a guard band."""
    pilots = pilot_mask(system.pilots, system.subcarriers, channel.gain.device)
    if channel.subcarriers is not None:
        pilots = pilots[channel.subcarriers]
    present = channel.ud.any(2) & (channel.gain != 0) & channel.bs.any(2)
    return pilots | present.any(-1)


def prefix_samples(system: System) -> int:
    """The length of the cyclic prefix, in samples."""
    return round(system.max_delay * system.bandwidth)


def delay_bins(system: System, oversampling: int) -> range:
    """The cyclic prefix and a sample on either side, in steps of `1 / oversampling` samples."""
    bins = min(oversampling * (prefix_samples(system) + 2) + 1, oversampling * system.subcarriers)
    return range(-oversampling, bins - oversampling)


def widest_step(system: System) -> int:
    """The step of the sparsest comb that tells apart all delays within the cyclic prefix."""
    return system.subcarriers // prefix_samples(system)


def comb_step(system: System) -> int:
    """The step of the sparsest comb that holds every pilot. It refuses one that aliases delays.

    On such a comb, delays that differ by `K / step` samples give the same samples.
    """
    pilots = system.pilots
    if system.subcarriers == 1:
        return 1
    if len(pilots) == 1:
        raise ValueError(
            f"pilot_subcarriers={pilots} is a single subcarrier, which shows no delay, so no "
            "estimate can cover the grid; sound at least two"
        )
    step = math.gcd(*(pilot - pilots[0] for pilot in pilots))
    if step > widest_step(system):
        period = system.subcarriers / step
        raise ValueError(
            f"pilot_subcarriers lie on a comb of step {step}, which aliases delays {period:g} "
            f"samples apart, within the cyclic prefix; use a step of at most "
            f"{widest_step(system)}, or cyclic_prefix={int(period)} if no delay is longer"
        )
    return step


def within_prefix(omega: Tensor, system: System, step: int) -> Tensor:
    """Moves a delay to its alias nearest the cyclic prefix, on a comb of `step`.

    The delay is given as `omega`, its phase difference between adjacent subcarriers. If the comb's
    unambiguous range only just holds the prefix, that range starts half a sample early, so that
    noise does not wrap a delay of 0 to the far end.
    """
    period = system.subcarriers / step
    middle = min(system.max_delay, (period - 1) / system.bandwidth) / 2
    return wrap(step * omega, centre=step * system.phase_slope * middle) / step
