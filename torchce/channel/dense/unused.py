"""Decides which subcarriers without pilots hold the channel, and which are unused.

A simulator may give the channel on the whole grid, and an estimate is then scored on all of it. A
real radio leaves zeros, round-off errors, NaN or meaningless values ("junk") in its guard bands. A
channel whose delays lie within the cyclic prefix changes little from one subcarrier to the next. So
a subcarrier holds the channel only if a chain of such small changes connects it to a pilot.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor

from torchce.channel.dense.delay_profile import few_antennas
from torchce.channel.pilot_grid import on_pilots, pilot_mask
from torchce.checks import abridged, check_finite
from torchce.linalg.constants import on_device
from torchce.system import System

# Under this share of the pilots' mean power, a subcarrier holds only round-off.
ROUND_OFF = 1e-6
# Junk is detected only if a true channel is at least this coherent from one subcarrier to the next,
# and if each subcarrier has at least this many entries.
_MIN_COHERENCE, _MIN_ENTRIES = 0.3, 4


def check_pilots(dense: Tensor, system: System) -> None:
    """Refuses NaN or infinity on a pilot. If whole subcarriers hold it, suggests other pilots."""
    pilots = list(system.pilots)
    try:
        check_finite(channel=_sums(dense)[:, on_device(pilots, dense.device)])
    except ValueError:
        marked = (~dense.isfinite()).flatten(2).all(2).all(0).tolist()
        unused, used = [k for k in pilots if marked[k]], [k for k in pilots if not marked[k]]
        if unused and used:
            raise ValueError(
                f"every link holds NaN or infinity on the subcarriers {abridged(unused, 16)}; if "
                f"they are unused, give the system pilot_subcarriers=[{','.join(map(str, used))}]"
            ) from None
    else:
        return
    check_finite(channel=on_pilots(dense, system.pilot_subcarriers))  # Names the entry.


def without_unused(dense: Tensor, system: System, *, only_nan: bool = False) -> Tensor:
    """`[B, K, N_UD, N_BS]` with zeros on the unused subcarriers, or on those that hold NaN."""
    if system.pilot_subcarriers is None:
        return dense
    unused = ~_sums(dense).isfinite()
    if not only_nan:
        null, junk = unused_subcarriers(dense, system)
        unused = unused | null | junk
    return dense.where(~unused[..., None, None], 0)


def unused_subcarriers(dense: Tensor, system: System) -> tuple[Tensor, Tensor]:
    """Two masks `[B, K]` of subcarriers without pilots: those that are zero or NaN, and junk."""
    pilot, few = pilot_mask(system.pilots, system.subcarriers, dense.device), few_antennas(dense)
    power = few.abs().square().sum(2)
    usual = power[:, on_device(system.pilots, power.device)].mean(1, keepdim=True)
    null = ~(power.isfinite() & (power > ROUND_OFF * usual))
    junk = ~_joined_to_a_pilot(few.masked_fill(null[..., None], 0), pilot, system)
    return null & ~pilot, junk & ~null


def _sums(dense: Tensor) -> Tensor:
    """`[B, K]`. A sum is not finite if any term is not, and is cheaper than testing each."""
    return dense.detach().sum((2, 3))


def _joined_to_a_pilot(few: Tensor, pilot: Tensor, system: System) -> Tensor:
    """Boolean `[K]`: whether coherent steps connect each subcarrier to a pilot below or above it.

    The coherence of a step is `2 <H[k], H[k + 1]> / (|H[k]|^2 + |H[k + 1]|^2)`, after the phase of
    the link's mean delay is removed. It is about 0 for junk, and on average at least
    `cos(pi prefix / K)` for a channel. It is averaged over all links, since they come from the same
    radio.
    """
    bound = math.cos(math.pi * system.max_delay * system.bandwidth / system.subcarriers)
    if bound < _MIN_COHERENCE or len(few) * few.shape[2] < _MIN_ENTRIES:
        return torch.ones_like(pilot)
    power = few.abs().square().sum(2)
    both = (power[:, 1:] > 0) & (power[:, :-1] > 0)
    steps = 2 * (few[:, 1:] * few[:, :-1].conj()).sum(2)
    steps = steps / (power[:, 1:] + power[:, :-1]).clamp_min(1e-300)
    mean_delay = (steps * (pilot[1:] | pilot[:-1])).sum(1, keepdim=True).sgn()
    coherence = (steps * mean_delay.conj()).real.sum(0) / both.sum(0).clamp_min(1)

    adjacent = [low for low, high in pairwise(system.pilots) if high == low + 1]
    expected = coherence[adjacent].mean() if adjacent else coherence.new_full((), bound)
    broken = (coherence < expected / 2) & (expected > _MIN_COHERENCE)
    # Subcarriers with no broken step between them share a number.
    stretch = torch.cat([broken.new_zeros(1), broken]).cumsum(0)
    return torch.zeros_like(stretch).scatter_add(0, stretch, pilot.long())[stretch] > 0
