"""What one path contributes to the whitened samples of any soundings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchce.channel.pilot_grid import prefix_samples
from torchce.channel.signal_model import SignalModel
from torchce.channel.steering import phasor
from torchce.linalg.regularised import energy
from torchce.radio.sounding import Sounding
from torchce.receivers.atoms import Atoms
from torchce.receivers.joint.responses import real_weights, wave_outputs
from torchce.system import System

# Taps kept on either side of the cyclic prefix, for the side lobes of paths near its ends.
_MARGIN = 8


class Round(NamedTuple):
    """One sounding as the weights that it puts on the real responses of both ends.

    Attributes:
        ud: `[B or 1, size, slots, outputs]`. The outputs are streams at the end that receives, and
            symbols at the end that transmits.
        bs: The same at the BS.
        uplink: Whether the UD transmits.
    """

    ud: Tensor
    bs: Tensor
    uplink: bool

    @classmethod
    def of(cls, sounding: Sounding, whiten: Tensor, signal: SignalModel) -> "Round":
        """From a sounding with all four axes, and the matrices that whiten its slots."""
        receiving = whiten @ sounding.combiner.mH
        sending = sounding.block.mT.expand(-1, receiving.shape[1], -1, -1)
        ud, bs = (sending, receiving) if sounding.uplink else (receiving, sending)
        return cls(real_weights(signal.ud, ud), real_weights(signal.bs, bs), sounding.uplink)

    @property
    def shape(self) -> tuple[int, int, int]:
        """Its slots, streams and symbols."""
        receiving, sending = (self.bs, self.ud) if self.uplink else (self.ud, self.bs)
        return receiving.shape[2], receiving.shape[3], sending.shape[3]


@dataclass(frozen=True)
class SampleModel:
    """The map from a path's parameters to its atom: its samples at unit gain.

    In slot `m`, stream `i`, symbol `o` and subcarrier `k` of a downlink, an atom is

        weight[m] (W[m, i]^H a_UD) (a_BS^H X[m, o]) exp(j (doppler t + phase)[m, o]) exp(j k omega)

    The `M` outputs of all rounds follow each other in the order of `(m, i, o)`.

    Attributes:
        signal: The terms of a path's phase.
        rounds: The soundings.
        to_taps: The linear map from `[..., K]` to what is kept of the band.
        weights: What each slot is multiplied by, `[B, slots]`, if their noise differs.
        phases: The phase that the oscillators add to each symbol, `[B, symbols]`, if they drift.
    """

    signal: SignalModel
    rounds: tuple[Round, ...]
    to_taps: Callable[[Tensor], Tensor]
    weights: Tensor | None = None
    phases: Tensor | None = None

    def __getitem__(self, links: Tensor) -> Self:
        """For the links at these positions."""
        rounds = tuple(
            Round(ud if len(ud) == 1 else ud[links], bs if len(bs) == 1 else bs[links], uplink)
            for ud, bs, uplink in self.rounds
        )
        weights, phases = (None if it is None else it[links] for it in (self.weights, self.phases))
        return replace(self, rounds=rounds, weights=weights, phases=phases)

    def atoms(self, parameters: Tensor, derivatives: bool = False) -> Atoms:
        """The atoms of `[B, ..., L, n]`, and their derivatives by a resolution if asked for."""
        signal = self.signal
        space = self._space(parameters, derivatives)
        spectrum = phasor(signal.band.phase(signal.split(parameters)[3]))[..., None, :, :]
        if derivatives and signal.band.resolution:
            slope = 1j * signal.band.resolution[0] * signal.band.positions[0]
            spectrum = torch.cat([spectrum, spectrum * slope], -3)
        if signal.nodes.basis is not None:
            spectra = [self.to_taps(spectrum * each) for each in signal.nodes.basis]
            return Atoms(space.unbind(-4), spectra)
        # Every subcarrier has a spatial factor of its own, so the atoms are written out.
        space, spectrum = space.movedim(-4, -1), spectrum[..., None, :]
        plain_space, plain_spectrum = space[..., :1, :, :, :], spectrum[..., :1, :, :, :]
        whole = torch.cat([space * plain_spectrum, plain_space * spectrum[..., 1:, :, :, :]], -4)
        whole = self.to_taps(whole).flatten(-2)
        return Atoms([whole], [torch.ones_like(whole[..., :1, :, :1])])

    def spectra(self, band: Tensor) -> Tensor:
        """The taps `[..., T]` of delays alone, from the parameters `[..., n]` of that term."""
        return self.to_taps(phasor(self.signal.band.phase(band)))

    def symbol_factors(self, time: Tensor) -> list[Tensor] | None:
        """What multiplies each round's `[B, ..., slots, symbols]`; `None` if nothing does.

        Args:
            time: The parameters `[B, ..., n]` of the Doppler shift.
        """
        if not time.shape[-1] and self.weights is None and self.phases is None:
            return None
        phase, axes = self.signal.time.phase(time), [1] * (time.ndim - 2)
        if self.phases is not None:
            phase = phase + self.phases.view(len(self.phases), *axes, -1)
        factors = self._split(phasor(phase), [(m, o) for m, _, o in self.shapes])
        if self.weights is None:
            return factors
        weights = self.weights.view(len(self.weights), *axes, -1)
        by_slot = self._split(weights, [(m, 1) for m, _, _ in self.shapes])
        return [factor * weight for factor, weight in zip(factors, by_slot, strict=True)]

    def gram_with_phases(self, atoms: Atoms, fitted: Tensor) -> Tensor:
        """The Gram matrix of `atoms` and then of the derivatives of `fitted` by each phase.

        The derivative by a symbol's phase is `j` times the samples `fitted [B, M, T]` of that
        symbol, and 0 in all others.
        """
        cross = 1j * self.sum_by_symbol(atoms.match_rows(fitted))
        own = torch.diag_embed(self.sum_by_symbol(energy(fitted))).to(cross.dtype)
        return torch.cat([torch.cat([atoms.gram(), cross], 2), torch.cat([cross.mH, own], 2)], 1)

    def stream_covariances(self, samples: Tensor) -> list[Tensor]:
        """Of `[B, M, T]` on one pilot, for each round `[B, slots, streams, streams]`."""
        pilots = len(self.signal.system.pilots)
        return [
            torch.einsum("btmio,btmjo->bmij", each, each.conj()) / (pilots * each.shape[-1])
            for each in self.by_round(samples.mT)
        ]

    @property
    def shapes(self) -> list[tuple[int, int, int]]:
        """The slots, streams and symbols of each round."""
        return [each.shape for each in self.rounds]

    def by_round(self, outputs: Tensor) -> list[Tensor]:
        """`[..., M]` as `[..., slots, streams, symbols]` for each round."""
        return self._split(outputs, self.shapes)

    def sum_by_symbol(self, outputs: Tensor) -> Tensor:
        """`[..., M]` summed over the streams, `[..., symbols]`."""
        return joined([each.sum(-2).flatten(-2) for each in self.by_round(outputs)])

    def mean_by_slot(self, outputs: Tensor) -> Tensor:
        """`[..., M]` averaged over each slot, `[..., slots]`."""
        return joined([each.mean((-2, -1)) for each in self.by_round(outputs)])

    def for_outputs(self, by_slot: Tensor) -> Tensor:
        """`[B, slots]` repeated for each of a slot's outputs, `[B, M]`."""
        parts = self._split(by_slot, [(m, 1, 1) for m, _, _ in self.shapes])
        pairs = zip(parts, self.shapes, strict=True)
        return joined([part.expand(-1, *shape).flatten(1) for part, shape in pairs])

    def _space(self, parameters: Tensor, derivatives: bool) -> Tensor:
        """The spatial factors at each node, `[B, ..., P, F, L, M]`."""
        signal = self.signal
        ud, bs, time, _ = signal.split(parameters)
        ratios, rounds = signal.nodes.ratio, self.rounds
        uds = wave_outputs(signal.ud, ud, ratios, [each.ud for each in rounds], derivatives)
        bss = wave_outputs(signal.bs, bs, ratios, [each.bs for each in rounds], derivatives)
        factors = self.symbol_factors(time[..., None, None, :, :])
        slope = 1j * signal.time.positions * sum(signal.time.resolution)
        slopes = self._split(slope, [(m, 1, o) for m, _, o in self.shapes])
        parts = []
        for number, (each, at_ud, at_bs) in enumerate(zip(rounds, uds, bss, strict=True)):
            received, sent = (at_bs, at_ud) if each.uplink else (at_ud, at_bs)
            sent = sent if factors is None else sent * factors[number]
            # Axes: family, path, slot, stream, symbol.
            received, sent = received[..., None], sent[..., None, :]
            at_ud, at_bs = (sent, received) if each.uplink else (received, sent)
            families = [at_ud * at_bs[..., :1, :, :, :, :]]
            if derivatives:
                families.append(at_ud[..., :1, :, :, :, :] * at_bs[..., 1:, :, :, :, :])
                families += [families[0][..., :1, :, :, :, :] * it for it in slopes[number]]
            parts.append(joined(families, -5).flatten(-3))
        return joined(parts)

    @staticmethod
    def _split(values: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
        parts = values.split([math.prod(shape) for shape in shapes], -1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=True)]


def to_taps(values: Tensor, system: System) -> Tensor:
    """The part of `[..., K]` that paths can reach, `[..., taps]`. White noise stays white.

    With a pilot on every subcarrier, that is the impulse response around the cyclic prefix, which
    is much shorter. Otherwise it is the pilots. Samples and atoms both pass through here, so the
    model stays exact.
    """
    if system.pilot_subcarriers is not None:
        return values.index_select(-1, torch.tensor(system.pilot_subcarriers, device=values.device))
    last = prefix_samples(system) + _MARGIN
    if last + _MARGIN >= system.subcarriers or not values.numel():
        return values
    taps = torch.fft.ifft(values, norm="ortho")
    return torch.cat([taps[..., -_MARGIN:], taps[..., :last]], -1)


def joined(parts: list[Tensor], axis: int = -1) -> Tensor:
    """`torch.cat`, with no copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
