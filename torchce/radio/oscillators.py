"""Carrier frequency offset and phase noise, as OFDM sees them.

The mean of the phase over a symbol rotates all its subcarriers alike: the common phase error. What
varies within the symbol causes inter-carrier interference, which acts as noise.
"""

import math
from functools import lru_cache
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from scipy.special import diric
from torch import Tensor

from torchce.channel.factors import doppler_turn
from torchce.channel.steering import phasor
from torchce.checks import check_size
from torchce.hardware import mask_of
from torchce.random_numbers import Draw
from torchce.system import System

# The spectrum is taken as flat within each of so many bands, which widen with the offset.
_BANDS = 4096
_LOWEST_OFFSET = 1e-3

Number = TypeVar("Number", float, Tensor)


class Oscillators:
    """The phase between the two ends of each link, as one process over all rounds.

    It is 0 in the first symbol. It rotates the downlink, and its negative rotates the uplink.

    Attributes:
        interference: The power of the inter-carrier interference over the signal's, `[B]`.
    """

    def __init__(self, system: System, draw: Draw) -> None:
        self._system, self._draw = system, draw
        self._offset = system.hardware.cfo * (2 * draw.uniform() - 1)
        self._times: tuple[float, ...] = ()
        self._innovations = self._offset.new_zeros(draw.batch, 0)
        self.interference = _variance_within_symbol(system, self._offset.square()).expm1()

    def turn(self, times: Tensor, uplink: bool) -> Tensor:
        """`exp(j phase)` of the next symbols: `[slots, symbols]` gives `[B, slots, symbols]`."""
        turn = doppler_turn(self._offset[:, None, None], times.to(self._draw.device))
        if self._system.hardware.phase_noise is not None:
            turn = turn * phasor(self._phase_noise(times.flatten())).view_as(turn)
        return turn.conj() if uplink else turn

    def _phase_noise(self, times: Tensor) -> Tensor:
        """Draws the new symbols' phases given the earlier ones, `[B, symbols]`."""
        self._times += tuple(times.tolist())
        fresh = math.sqrt(2) * self._draw.normal(len(times)).real
        self._innovations = torch.cat([self._innovations, fresh], 1)
        factor = _causal_factor(self._system, self._times)[-len(times) :]
        # Autocast leaves double precision alone.
        phase = self._innovations.double() @ torch.from_numpy(factor).to(fresh.device).T
        return phase.to(fresh.dtype)


def phase_covariance(system: System, times: Tensor) -> Tensor:
    """The covariance of the symbols' common phase errors about their mean, in rad^2.

    It holds the phase noise of both ends, and not the carrier offset. An uplink symbol is rotated
    by the negative of its error. The result is cached, so do not change it in place.

    Shape:
        times: In seconds, `[S]`. The output is `[S, S]`, in double precision on the CPU.
    """
    return torch.from_numpy(_centred_covariance(system, tuple(times.tolist())))


def interference_share(system: System) -> float:
    """The inter-carrier interference over the signal power, averaged over the carrier offsets.

    It is `exp(v) - 1`, as a phase of variance `v` within a symbol leaves `exp(-v)` of the power.
    """
    return math.expm1(_variance_within_symbol(system, system.hardware.cfo**2 / 3))


def _variance_within_symbol(system: System, offset_squared: Number) -> Number:
    # A carrier offset is a ramp over the symbol's K samples.
    ramp = (2 * math.pi / system.bandwidth) ** 2 * (system.subcarriers**2 - 1) / 12
    return _spectrum(system).within_symbol + ramp * offset_squared


class _Spectrum(NamedTuple):
    """The phase noise's variance: of the common error by frequency band, and within a symbol."""

    centre: np.ndarray
    width: np.ndarray
    common: np.ndarray
    within_symbol: float


@lru_cache(maxsize=16)
def _spectrum(system: System) -> _Spectrum:
    mask = mask_of(system.hardware)
    if mask is None:
        return _Spectrum(np.zeros(1), np.zeros(1), np.zeros(1), 0.0)
    edges = np.geomspace(_LOWEST_OFFSET, system.bandwidth / 2, _BANDS + 1)
    centre, width = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    log_density = np.full_like(centre, mask.level_db * math.log(10) / 10)
    for sign, corners in ((1, mask.zeros), (-1, mask.poles)):
        for corner, exponent in corners:
            log_density += sign * np.logaddexp(0, exponent * np.log(centre / corner))
    ratio = system.carrier_frequency / (mask.carrier_frequency or system.carrier_frequency)
    # There are two oscillators, and each has two sidebands.
    variance = 4 * ratio**2 * np.exp(log_density.clip(max=200)) * width
    averaged = diric(2 * math.pi * centre / system.bandwidth, system.subcarriers) ** 2
    within_symbol = float(variance @ (1 - averaged))
    if within_symbol > 0.25:
        raise ValueError(
            f"hardware.phase_noise varies by {math.sqrt(within_symbol):.3g} rad RMS within one "
            "symbol, and the limit is 0.5 rad; level_db is in dBc/Hz, and fewer subcarriers "
            "shorten the symbol"
        )
    return _Spectrum(centre, width, variance * averaged, within_symbol)


def _semivariance(system: System, times: tuple[float, ...]) -> np.ndarray:
    """`E (phase(t) - phase(t'))^2 / 2 = int S(f) (1 - cos(2 pi f (t - t'))) df`, `[S, S]`."""
    check_size("the phase noise's covariance", 2**26, symbols=len(times), by_symbols=len(times))
    centre, width, variance, _ = _spectrum(system)
    tick = 1e-9 * system.symbol_time
    ticks = np.abs(np.subtract.outer(times, times) / tick).round()
    lags, index = np.unique(ticks.ravel(), return_inverse=True)

    def integral(lag: float) -> float:
        # A band's mean of the cosine is its value at the centre times a sinc. These forms keep
        # their digits at the lowest offsets, which hold nearly all the power.
        x, versine = width * lag, 2 * np.sin(math.pi * centre * lag) ** 2
        decay = np.where(x < 1e-4, (math.pi * x) ** 2 / 6, 1 - np.sinc(x))
        return variance @ (versine + (1 - versine) * decay)

    return np.array([integral(lag) for lag in lags * tick])[index].reshape(ticks.shape)


@lru_cache(maxsize=8)
def _centred_covariance(system: System, times: tuple[float, ...]) -> np.ndarray:
    semivariance = _semivariance(system, times)
    mean = semivariance.mean(0)
    return mean + mean[:, None] - mean.mean() - semivariance


@lru_cache(maxsize=8)
def _causal_factor(system: System, times: tuple[float, ...]) -> np.ndarray:
    """The triangular matrix that turns white numbers into phases. Later symbols only add rows."""
    # The steps between symbols are far better conditioned than the phases, which wander.
    steps = -np.diff(np.diff(_semivariance(system, times), axis=0), axis=1)
    loading = np.diag(1e-7 * steps.diagonal() + 1e-30)
    return np.pad(np.linalg.cholesky(steps + loading).cumsum(0), ((1, 0), (1, 0)))
