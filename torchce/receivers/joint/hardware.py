"""What imperfect radios do to the samples, as the statistics that a receiver and the bound use."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.linalg.regularised import identity_like, real_diagonal
from torchce.radio.converters import distortion_share
from torchce.radio.oscillators import interference_share, phase_covariance
from torchce.radio.sounding import Sounding, symbol_times
from torchce.system import System

# No symbol's phase is taken to be known better than this share of the largest variance.
_LEAST_VARIANCE = {torch.float32: 1e-5, torch.float64: 1e-10}


def distorts(system: System) -> bool:
    """Whether the radios add anything to the thermal noise."""
    hardware = system.hardware
    return hardware.drifts or hardware.evm > 0 or hardware.adc_bits is not None


def distortion_covariance(
    system: System, signal: Tensor, noise_power: Tensor, whiten: Tensor
) -> Tensor:
    """The covariance of a slot's whitened streams that the radios add to the noise.

    The transmitter's error and the interference between subcarriers follow the signal. Each ADC
    adds an error of its own, in proportion to the power of its stream before whitening.

    Args:
        system: The link.
        signal: The covariance of the whitened signal on a pilot, `[B, slots, streams, streams]`.
        noise_power: That of the whitened noise, `[B, 1, 1, 1]`.
        whiten: The lower triangular matrices that whitened the streams.
    """
    hardware = system.hardware
    covariance = (hardware.evm**2 + interference_share(system)) * signal
    if hardware.adc_bits is None:
        return covariance
    identity = identity_like(signal)
    colour = torch.linalg.solve_triangular(whiten, identity, upper=False)
    received = len(system.pilots) / system.subcarriers * signal + noise_power * identity
    power = real_diagonal(colour @ received @ colour.mH)
    error = distortion_share(hardware.adc_bits) * power
    return covariance + (whiten * error[..., None, :]) @ whiten.mH


def phase_precision(
    system: System, soundings: Sequence[Sounding], like: Tensor, *, with_offset: bool
) -> Tensor | None:
    """The inverse covariance `[S, S]` of the phases that the oscillators add to the symbols.

    These come from the phase noise and, `with_offset`, from the carrier offset. Both turn the two
    directions opposite ways. It is `None` if there are no such phases.
    """
    offset = system.hardware.cfo if with_offset else 0.0
    if system.hardware.phase_noise is None and not offset:
        return None
    rounds = symbol_times(soundings, system)
    times = torch.cat([each.flatten() for each in rounds])
    if len(times) == 1:
        return None
    signs = [-1.0 if each.uplink else 1.0 for each in soundings]
    # A uniform offset has a variance of a third of its limit's square.
    drift = 2 * math.pi * offset / math.sqrt(3) * (times - times[0])
    # The gains hold the phase of the first symbol, so the others count from that.
    covariance = phase_covariance(system, times)
    covariance = covariance - covariance[0] - covariance[:, :1] + covariance[0, 0]
    sign = torch.cat([torch.full_like(t.flatten(), s) for t, s in zip(rounds, signs, strict=True)])
    covariance = sign[:, None] * (covariance + drift[:, None] * drift) * sign
    largest = covariance.diagonal().max().clamp_min(1e-20)
    covariance = covariance + _LEAST_VARIANCE[like.dtype] * largest * identity_like(covariance)
    return torch.cholesky_inverse(torch.linalg.cholesky(covariance)).to(like)
