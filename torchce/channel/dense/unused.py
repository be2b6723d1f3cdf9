"""Which subcarriers between and beside the pilots hold the channel, and which are unused.

A simulator may give the channel on the whole grid, and an estimate is then scored there too. A
radio leaves zeros, round-off, NaN or junk in its guard bands. One rule tells them apart: within the
cyclic prefix a channel changes little from one subcarrier to the next, so a subcarrier holds it
only if such small steps lead there from a pilot.
"""

import math
from itertools import pairwise

import torch
from torch import Tensor

from torchce.channel.dense.delay_profile import few_antennas
from torchce.channel.pilot_grid import pilot_mask
from torchce.checks import abridged, check_finite
from torchce.system import System

# Under this share of the pilots' mean power, a subcarrier holds only round-off.
ROUND_OFF = 1e-6
# Steps are judged only if a channel's are at least so coherent, and from at least so many entries.
_LEAST_COHERENCE, _LEAST_ENTRIES = 0.3, 4


def check_pilots(dense: Tensor, system: System) -> None:
    """Refuses NaN or infinity on a pilot, and names the pilots to set if it marks unused ones."""
    pilots = list(system.pilots)
    sounded = dense.detach()
    if system.pilot_subcarriers is not None:
        sounded = sounded.masked_fill(
            ~pilot_mask(system.pilots, system.subcarriers, dense.device)[:, None, None], 0
        )
    try:
        check_finite(channel=sounded)
    except ValueError:
        marked = (~sounded.isfinite()).flatten(2).all(2).all(0).tolist()
        unused, used = [k for k in pilots if marked[k]], [k for k in pilots if not marked[k]]
        if not unused or not used:
            raise
        raise ValueError(
            f"every link holds NaN or infinity on the subcarriers {abridged(unused, 16)}; if they "
            f"are unused, give the system pilot_subcarriers=[{','.join(map(str, used))}]"
        ) from None


def without_unused(dense: Tensor, system: System) -> Tensor:
    """`[B, K, N_UD, N_BS]` with zeros on the unused subcarriers."""
    if system.pilot_subcarriers is None:
        return dense
    null, junk = unused_subcarriers(dense, system)
    return dense.masked_fill((null | junk)[..., None, None], 0)


def unused_subcarriers(dense: Tensor, system: System) -> tuple[Tensor, Tensor]:
    """Where a subcarrier that is no pilot is null or NaN, and where it is junk; each `[B, K]`."""
    pilot, power = (
        pilot_mask(system.pilots, system.subcarriers, dense.device),
        subcarrier_power(dense.detach()),
    )
    usual = power[:, list(system.pilots)].mean(1, keepdim=True)
    null = ~(power.isfinite() & (power > ROUND_OFF * usual))
    few = few_antennas(dense).masked_fill(null[..., None], 0)
    junk = ~_joined_to_a_pilot(few, pilot, system)
    return null & ~pilot, junk & ~null


def subcarrier_power(dense: Tensor) -> Tensor:
    """`[B, K]`, in double precision, which is never held for more than a few links."""
    parts = (torch.view_as_real(part.resolve_conj()).double() for part in dense.split(8))
    return torch.cat([part.square().sum((2, 3, 4)) for part in parts])


def _joined_to_a_pilot(few: Tensor, pilot: Tensor, system: System) -> Tensor:
    """Boolean `[K]`: whether every step from a pilot below, or from one above, is coherent.

    A step's coherence is `2 <H[k], H[k + 1]> / (|H[k]|^2 + |H[k + 1]|^2)`, less the phase of the
    link's mean delay. Junk has about 0, and a channel at least `cos(pi prefix / K)` on average. All
    links vote, since they come from one radio.
    """
    bound = math.cos(math.pi * system.max_delay * system.bandwidth / system.subcarriers)
    if bound < _LEAST_COHERENCE or len(few) * few.shape[2] < _LEAST_ENTRIES:
        return torch.ones_like(pilot)
    power = few.abs().square().sum(2)
    both = (power[:, 1:] > 0) & (power[:, :-1] > 0)
    steps = 2 * (few[:, 1:] * few[:, :-1].conj()).sum(2)
    steps = steps / (power[:, 1:] + power[:, :-1]).clamp_min(1e-300)
    mean_delay = (steps * (pilot[1:] | pilot[:-1])).sum(1, keepdim=True).sgn()
    coherence = (steps * mean_delay.conj()).real.sum(0) / both.sum(0).clamp_min(1)

    adjacent = [low for low, high in pairwise(system.pilots) if high == low + 1]
    expected = coherence[adjacent].mean() if adjacent else coherence.new_full((), bound)
    broken = (coherence < expected / 2) & (expected > _LEAST_COHERENCE)
    # Subcarriers with no broken step between them share a number.
    stretch = torch.cat([broken.new_zeros(1), broken]).cumsum(0)
    return torch.zeros_like(stretch).scatter_add(0, stretch, pilot.long())[stretch] > 0
