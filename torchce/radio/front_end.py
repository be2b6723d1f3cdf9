"""Hardware impairments of the transmitter and the receiver, applied to each round's samples."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from torchce.channel.pilot_grid import on_pilots
from torchce.checks import check_finite
from torchce.linalg.constants import on_device
from torchce.radio.converters import convert
from torchce.radio.oscillators import Oscillators
from torchce.radio.sounding import Sounding
from torchce.random_numbers import Draw
from torchce.system import System


@dataclass(frozen=True)
class Reception:
    """What an impairment of your own knows of the round whose samples it changes.

    Attributes:
        system: The link.
        sounding: The pilots as they were transmitted, and the combiners.
        times: When each symbol was sent, in seconds and in double precision, `[slots, symbols]`.
        signal: The samples after the built-in oscillator and transmitter errors, without noise,
            `[B, K, slots, streams, symbols]`.
        draw: Fresh random numbers, as `Air.draw`.
        link_draw: Random numbers that repeat in every round, for a link's fixed properties.

    Examples:
        >>> import torchce
        >>> from torchce.radio.front_end import Reception
        >>> def interferer(samples, reception: Reception):
        ...     return samples + 0.1 * reception.draw.normal(*samples.shape[1:])
        >>> system = torchce.System(hardware=torchce.Hardware(impairments=[interferer]))
    """

    system: System
    sounding: Sounding
    times: Tensor
    signal: Tensor
    draw: Draw
    link_draw: Draw


class FrontEnd:
    """The radios of a batch of links, from one round to the next.

        Y = ADC(own impairments(S (exp(j phase) + e) + N))

    `S` is the signal and `N` the noise. The error `e` is Gaussian, fresh on each subcarrier of each
    symbol and shared by the streams. Its power is `evm^2` plus that of the inter-carrier
    interference. Neither keeps to a comb, so with several beams in a symbol, each subcarrier gets
    an equal share of every beam's error.
    """

    def __init__(self, system: System, draw: Draw) -> None:
        self._system, self._draw = system, draw

    def __call__(
        self, signal: Tensor, noise: Tensor, sounding: Sounding, times: Tensor, code: Tensor
    ) -> Tensor:
        """The impaired samples, from signal and noise. All are `[B, slots, streams, symbols, K]`.

        All three are descrambled. The converters see the waveform of their product with `code`.
        """
        hardware = self._system.hardware
        signal = on_pilots(signal.movedim(-1, 1), sounding.subcarriers).movedim(1, -1)
        signal, gain = self._distorted(signal, sounding, times)
        samples = noise.addcmul_(signal, gain)
        if hardware.impairments:
            parts = samples.movedim(-1, 1), (signal * gain).movedim(-1, 1)
            samples = self._own(*parts, sounding, times).movedim(1, -1)
        if hardware.adc_bits is not None:
            waveform = convert(torch.fft.ifft(samples * code), hardware.adc_bits)
            samples = torch.fft.fft(waveform) * code.conj()
        return samples

    def _distorted(
        self, signal: Tensor, sounding: Sounding, times: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Two factors of `S (exp(j phase) + e)`, which broadcast to the shape of `signal`."""
        hardware, draw = self._system.hardware, self._draw
        one = torch.ones((), dtype=draw.dtype, device=draw.device)
        if not (hardware.drifts or hardware.evm):
            return signal, one
        turn = self._oscillators.turn(times, sounding.uplink)[:, :, None, :, None]
        power = (self._oscillators.interference + hardware.evm**2) / sounding.tx_beams
        size, subcarriers = power.sqrt().to(draw.dtype).view(-1, 1, 1, 1, 1), signal.shape[-1]

        def error() -> Tensor:
            return draw.normal(*times.shape, subcarriers)[:, :, None]

        if sounding.tx_beams == 1:
            return signal, torch.addcmul(turn, size, error())
        distorted = signal * turn
        for comb in sounding.combs(subcarriers):
            nearest = _nearest(on_device(comb.subcarriers or (), draw.device), subcarriers)
            distorted = distorted.addcmul(signal[..., nearest], size * error())
        return distorted, one

    def _own(self, samples: Tensor, signal: Tensor, sounding: Sounding, times: Tensor) -> Tensor:
        shape, times = samples.shape, times.to(samples.device)
        for place, impairment in enumerate(self._system.hardware.impairments):
            same = torch.Generator("cpu").manual_seed(self._link_seed + place)
            draws = self._draw, replace(self._draw, generator=same)
            samples = impairment(samples, Reception(self._system, sounding, times, signal, *draws))
            name = f"hardware.impairments[{place}]"
            if not isinstance(samples, Tensor) or samples.shape != shape:
                got = list(samples.shape) if isinstance(samples, Tensor) else type(samples).__name__
                raise ValueError(f"{name} must return samples of shape {list(shape)}, got {got}")
            samples = samples.to(self._draw.dtype).resolve_conj()
            check_finite(**{f"what {name} returned": samples})
        return samples

    # These two are drawn in the first round, so that a generator that was copied before it
    # repeats them.
    @cached_property
    def _oscillators(self) -> Oscillators:
        return Oscillators(self._system, self._draw)

    @cached_property
    def _link_seed(self) -> int:
        coarse, fine = replace(self._draw, batch=2).uniform().tolist()
        return int(coarse * 2**32) ^ int(fine * 2**24)


def _nearest(comb: Tensor, subcarriers: int) -> Tensor:
    """For each subcarrier of the grid, the nearest one of the sorted `comb`."""
    grid = torch.arange(subcarriers, device=comb.device)
    return comb[torch.bucketize(2 * grid, comb[:-1] + comb[1:])]
