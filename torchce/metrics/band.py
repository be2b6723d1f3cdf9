"""What the metrics of beamforming share: a score for each subcarrier, averaged over the band."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchce.channel.factors import Channel, Factors, factorise, precision
from torchce.channel.pilot_grid import scored_subcarriers
from torchce.channel.relaxed import RelaxedPaths
from torchce.radio.propagation import noise_power_at
from torchce.random_numbers import Draw
from torchce.system import System

# Entries of the factors that a chunk of links may hold.
_CHUNK = 2**22
# From a chunk's estimate `found`, its `true` channel and its noise power, `[links]`, to a score for
# each subcarrier, `[links, K]`.
Score = Callable[[Factors, Factors, Tensor], Tensor]


def mean_over_band(
    score: Score, estimate: Channel, channel: Channel, system: System, snr_db: float | Tensor
) -> Tensor:
    """The mean of `score` over the subcarriers that the estimate covers, `[B]`.

    A subcarrier that is not a pilot, and on which the channel is null, is left out.
    """
    true = factorise(channel, system)
    noise_power = noise_of(snr_db, true)
    mean = _mean(score, factorise(estimate, system, warn=False), true, system, noise_power)
    if isinstance(estimate, RelaxedPaths):
        with torch.no_grad():
            other = _mean(score, estimate.neighbour.factors(system), true, system, noise_power)
            change = other - mean
        mean = mean + estimate.weight * change
    return mean.to(torch.promote_types(precision(estimate), precision(channel)).to_real())


def noise_of(snr_db: float | Tensor, channel: Factors) -> Tensor:
    """The noise power of each link in double precision, `[B]`."""
    return noise_power_at(snr_db, Draw(len(channel.gain), torch.complex128, channel.gain.device))


def in_precision(factors: Factors, dtype: torch.dtype) -> Factors:
    """The same channel with factors of this dtype."""
    ud, gain, bs = (each.to(dtype) for each in (factors.ud, factors.gain, factors.bs))
    return Factors(ud, gain, bs, factors.subcarriers)


def _mean(
    score: Score, found: Factors, true: Factors, system: System, noise_power: Tensor
) -> Tensor:
    if len(found.gain) != len(true.gain):
        raise ValueError(
            f"estimate has {len(found.gain)} links but channel has {len(true.gain)}; they must "
            "match"
        )
    true, scored = true.at(found.subcarriers), None
    if system.pilot_subcarriers is not None:
        scored = scored_subcarriers(true, system)
        found = replace(found, gain=found.gain * scored[..., None])
    scores = torch.cat(
        [
            score(_of_links(found, links), _of_links(true, links), noise_power[links])
            for links in _chunks(found, true, system)
        ]
    )
    if scored is None:
        return scores.mean(1)
    return (scores * scored).sum(1) / scored.sum(1).clamp_min(1)


def _chunks(found: Factors, true: Factors, system: System) -> Iterator[slice]:
    batch, subcarriers, paths = found.gain.shape
    per_link = subcarriers * paths * min(paths, system.ud.antennas)
    per_link += sum(math.prod(each.shape[1:]) for each in (found.ud, true.ud, found.bs, true.bs))
    size = max(_CHUNK // max(per_link, 1), 1)
    return (slice(start, start + size) for start in range(0, max(batch, 1), size))


def _of_links(factors: Factors, links: slice) -> Factors:
    return Factors(factors.ud[links], factors.gain[links], factors.bs[links], factors.subcarriers)
