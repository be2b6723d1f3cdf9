"""Spectral efficiency under PCA hybrid beamforming (Section VI-A)."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchce.channel.factors import Channel, Factors, factorise, precision
from torchce.channel.pilot_grid import scored_subcarriers
from torchce.channel.relaxed import RelaxedPaths
from torchce.checks import check_integer
from torchce.metrics.beamforming import pca_beams
from torchce.radio.propagation import noise_power_at
from torchce.random_numbers import Draw
from torchce.system import System, check_system

# Entries of the factors that a chunk of links may hold.
_CHUNK = 2**22


def spectral_efficiency(
    estimate: Channel, channel: Channel, system: System, snr_db: float | Tensor, streams: int = 2
) -> Tensor:
    """`mean_k log2 det(I + R_n^-1 W^H H F F^H H^H W / N_s)` for each link.

    `F` and `W` are PCA hybrid beamformers designed on `estimate`, and `H` is `channel`, as in
    Section VI-A of Liao et al. (IEEE Trans. Communications, 2019). Pass the channel as its own
    estimate for perfect knowledge. As in the paper's equation, data goes out with unit power,
    whatever `system.tx_power` the training had.

    It is differentiable. An estimate that covers only some subcarriers is designed and scored on
    those, and an empty one scores 0. A subcarrier that is not among `system.pilot_subcarriers`, and
    on which the channel is null, is left out.

    Args:
        estimate: What both ends believe.
        channel: The true channel.
        system: The link.
        snr_db: Of the data; a finite number, or `[B]`.
        streams: Data streams `N_s`, at most the RF chains of either end. The default becomes 1
            where an end has one RF chain.

    Returns:
        Each link's rate in bit/s/Hz, `[B]`.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> boresight = torch.zeros(1, 1, 2)
        >>> paths = torchce.Paths(torch.ones(1, 1), torch.zeros(1, 1), boresight, boresight)
        >>> rate = torchce.spectral_efficiency(paths, paths, system, snr_db=0.0, streams=1)
        >>> round(rate.item(), 2)  # log2(1 + 16 * 16)
        8.01
    """
    check_system(system)
    chains = min(system.ud_rf_chains, system.bs_rf_chains)
    streams = min(check_integer("streams", streams, 1, max(chains, 2)), chains)
    true = factorise(channel, system)
    noise_power = noise_power_at(snr_db, Draw(len(true.gain), torch.complex128, true.gain.device))
    if not (noise_power > 0).all():
        raise ValueError("snr_db must be finite: without noise, spectral efficiency is infinite")

    rate = _rate(factorise(estimate, system, warn=False), true, system, noise_power, streams)
    if isinstance(estimate, RelaxedPaths):
        with torch.no_grad():
            other = _rate(estimate.neighbour.factors(system), true, system, noise_power, streams)
            change = other - rate
        rate = rate + estimate.weight * change
    return rate.to(torch.promote_types(precision(estimate), precision(channel)).to_real())


def _rate(
    found: Factors, true: Factors, system: System, noise_power: Tensor, streams: int
) -> Tensor:
    batch, subcarriers, paths = found.gain.shape
    if batch != len(true.gain):
        raise ValueError(
            f"estimate has {batch} links but channel has {len(true.gain)}; they must match"
        )
    scored = None
    if system.pilot_subcarriers is not None:
        scored = scored_subcarriers(true.at(found.subcarriers), system)
        found = replace(found, gain=found.gain * scored[..., None])
    per_link = subcarriers * paths * min(paths, system.ud.antennas)
    per_link += sum(math.prod(each.shape[1:]) for each in (found.ud, true.ud, found.bs, true.bs))
    size = max(_CHUNK // max(per_link, 1), 1)
    rates = []
    for start in range(0, max(batch, 1), size):
        links = slice(start, start + size)
        beams = pca_beams(_precise(found, links), system, noise_power[links], streams)
        part = _precise(true, links).at(found.subcarriers)
        heard = beams.analog_combiner[:, None].mH @ part.ud
        sent = part.bs.mH @ beams.analog_precoder[:, None]
        link = beams.combiner.mH @ ((heard * part.gain[:, :, None]) @ sent) @ beams.precoder
        snr = (link * (beams.power / noise_power[links, None, None])[:, :, None]) @ link.mH
        identity = torch.eye(snr.shape[-1], dtype=snr.dtype, device=snr.device)
        rates.append(torch.linalg.slogdet(identity + snr).logabsdet.mean(1) / math.log(2))
    rate = torch.cat(rates)
    # The subcarriers that are left out have added nothing to the mean.
    return rate if scored is None else rate * subcarriers / scored.sum(1).clamp_min(1)


def _precise(factors: Factors, links: slice) -> Factors:
    ud, gain, bs = (a[links].to(torch.complex128) for a in (factors.ud, factors.gain, factors.bs))
    return Factors(ud, gain, bs, factors.subcarriers)
