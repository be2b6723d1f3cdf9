"""What one path contributes to the whitened samples of any soundings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchce.channel.signal_model import SignalModel
from torchce.channel.steering import phasor
from torchce.linalg.regularised import energy
from torchce.radio.sounding import Sounding
from torchce.receivers.atoms import Atoms
from torchce.receivers.joint.combs import CombAtoms, CommonComb
from torchce.receivers.joint.responses import real_weights, wave_outputs
from torchce.receivers.joint.taps import Taps


class Round(NamedTuple):
    """One sounding as the weights that it puts on the real responses of both ends.

    Attributes:
        ud: `[B or 1, size, outputs, slots]`. The outputs are the streams at the receiver. At the
            transmitter they are the symbols of each comb in turn.
        bs: The same at the BS.
        uplink: Whether the UD transmits.
        combs: The number of combs.
    """

    ud: Tensor
    bs: Tensor
    uplink: bool
    combs: int

    @classmethod
    def of(
        cls, sounding: Sounding, whiten: Tensor, beams: Sequence[int | None], signal: SignalModel
    ) -> "Round":
        """From a checked sounding, the matrices that whiten its slots, and each comb's beam."""
        receiving = whiten @ sounding.combiner.mH
        blocks = sounding.block.unbind(4) if sounding.block.ndim == 5 else [sounding.block]
        pilots = joined([0 * blocks[0] if beam is None else blocks[beam] for beam in beams])
        sending = pilots.mT.expand(-1, receiving.shape[1], -1, -1)
        ud, bs = (sending, receiving) if sounding.uplink else (receiving, sending)
        ud, bs = real_weights(signal.ud, ud), real_weights(signal.bs, bs)
        return cls(ud, bs, sounding.uplink, len(beams))

    @property
    def shape(self) -> tuple[int, int, int]:
        """Its slots, streams and symbols."""
        receiving, sending = (self.bs, self.ud) if self.uplink else (self.ud, self.bs)
        return receiving.shape[3], receiving.shape[2], sending.shape[2] // self.combs


@dataclass(frozen=True)
class SampleModel:
    """The map from a path's parameters to its atom: its samples at unit gain.

    In slot `m`, stream `i`, symbol `o` and subcarrier `k` of a downlink, an atom is

        weight[m] (W[m, i]^H a_UD) (a_BS^H X[m, o]) exp(j (doppler t + phase)[m, o]) exp(j k omega)

    `X` is the pilot matrix of the comb that holds `k`. The `M` outputs of all rounds follow each
    other in the order of `(i, o, m)`: with the slots last, products along them are vectorised.

    Attributes:
        signal: The terms of a path's phase.
        rounds: The soundings.
        to_taps: The linear map from `[..., K]` to what is kept of the band.
        weights: What each slot is multiplied by, `[B, slots]`, if their noise differs.
        phases: The phase that the oscillators add to each symbol, `[B, symbols]`, if they drift.
    """

    signal: SignalModel
    rounds: tuple[Round, ...]
    to_taps: Taps
    weights: Tensor | None = None
    phases: Tensor | None = None

    @classmethod
    def of(
        cls,
        signal: SignalModel,
        soundings: Sequence[Sounding],
        whiteners: Sequence[Tensor],
        combs: Sequence[CommonComb],
        to_taps: Taps,
    ) -> Self:
        """For checked soundings, with the matrices that whiten their slots, and their combs."""
        beams = zip(*(each.beams for each in combs), strict=True)
        rounds = zip(soundings, whiteners, beams, strict=True)
        return cls(signal, tuple(Round.of(*each, signal) for each in rounds), to_taps)

    def __getitem__(self, links: Tensor) -> Self:
        """For the links at these positions."""

        def chosen(weights: Tensor) -> Tensor:
            return weights if len(weights) == 1 else weights[links]

        rounds = tuple(it._replace(ud=chosen(it.ud), bs=chosen(it.bs)) for it in self.rounds)
        weights, phases = (None if it is None else it[links] for it in (self.weights, self.phases))
        return replace(self, rounds=rounds, weights=weights, phases=phases)

    def atoms(self, parameters: Tensor, derivatives: bool = False) -> CombAtoms:
        """The atoms of `[B, ..., L, n]`, and their derivatives by a resolution if asked for."""
        signal, taps = self.signal, self.to_taps
        spaces = self._space(parameters, derivatives)
        spectrum = phasor(signal.band.phase(signal.split(parameters)[3]))[..., None, :, :]
        if derivatives and signal.band.resolution:
            slope = 1j * signal.band.resolution[0] * signal.band.positions[0]
            spectrum = torch.cat([spectrum, spectrum * slope], -3)
        if signal.nodes.basis is not None:
            terms = [taps.by_comb(taps(spectrum * each)) for each in signal.nodes.basis]
            pairs = zip(spaces, zip(*terms, strict=True), strict=True)
            return CombAtoms([Atoms(space.unbind(-4), it) for space, it in pairs], taps.widths)
        # Every subcarrier has a spatial factor of its own, so the atoms are written out.
        spectrum, combs = spectrum[..., None, :], []
        for comb, space in enumerate(each.movedim(-4, -1) for each in spaces):
            plain, derived = spectrum[..., :1, :, :, :], spectrum[..., 1:, :, :, :]
            whole = torch.cat([space * plain, space[..., :1, :, :, :] * derived], -4)
            whole = taps.by_comb(taps(whole))[comb].flatten(-2)
            combs.append(Atoms([whole], [torch.ones_like(whole[..., :1, :, :1])]))
        return CombAtoms(combs, taps.widths)

    def energy_at(self, delays: Tensor, samples: Tensor) -> Tensor:
        """The energy `[B, D]` of `samples [B, M, T]` at each of the `delays [B, D, n]`."""
        spectra = self.to_taps(phasor(self.signal.band.phase(delays)))
        pairs = zip(*map(self.to_taps.by_comb, (spectra, samples)), strict=True)
        energies = [energy(it.conj_physical() @ part.mT) / energy(it) for it, part in pairs]
        return sum(energies[1:], energies[0])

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

    def gram_with_phases(self, atoms: CombAtoms, fitted: Tensor) -> Tensor:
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
        rounds = self._split(outputs, [(i, o, m) for m, i, o in self.shapes])
        return [each.movedim(-1, -3) for each in rounds]

    def sum_by_symbol(self, outputs: Tensor) -> Tensor:
        """`[..., M]` summed over the streams, `[..., symbols]`."""
        return joined([each.sum(-2).flatten(-2) for each in self.by_round(outputs)])

    def mean_by_slot(self, outputs: Tensor) -> Tensor:
        """`[..., M]` averaged over each slot, `[..., slots]`."""
        return joined([each.mean((-2, -1)) for each in self.by_round(outputs)])

    def for_outputs(self, by_slot: Tensor) -> Tensor:
        """`[B, slots]` repeated for each of a slot's outputs, `[B, M]`."""
        pairs = zip(
            self._split(by_slot, [(m,) for m, _, _ in self.shapes]), self.shapes, strict=True
        )
        return joined([part.repeat(1, i * o) for part, (_, i, o) in pairs])

    def _space(self, parameters: Tensor, derivatives: bool) -> list[Tensor]:
        """For each comb, the spatial factors at each node, `[B, ..., P, F, L, M]`."""
        signal = self.signal
        ud, bs, time, _ = signal.split(parameters)
        ratios, rounds = signal.nodes.ratio, self.rounds
        uds = wave_outputs(signal.ud, ud, ratios, [each.ud for each in rounds], derivatives)
        bss = wave_outputs(signal.bs, bs, ratios, [each.bs for each in rounds], derivatives)
        factors = self.symbol_factors(time[..., None, None, :, :])
        by_doppler = 1j * signal.time.positions * sum(signal.time.resolution)
        by_doppler_rounds = self._split(by_doppler, [(m, o) for m, _, o in self.shapes])
        combs: list[list[Tensor]] = [[] for _ in self.to_taps.widths]
        for number, (each, at_ud, at_bs) in enumerate(zip(rounds, uds, bss, strict=True)):
            if derivatives:
                at_ud, at_bs = _product_rule(at_ud, at_bs, time.shape[-1])
            received, sent = (at_bs, at_ud) if each.uplink else (at_ud, at_bs)
            # Axes: family, path, comb or stream, symbol, slot.
            received, sent = received[..., None, :], sent.unflatten(-2, (each.combs, -1))
            if factors is not None:
                sent = sent * factors[number].mT[..., None, :, :]
            if derivatives and time.shape[-1]:
                others, last = sent.tensor_split([-1], -5)
                sent = torch.cat([others, last * by_doppler_rounds[number][0].mT], -5)
            for parts, on_comb in zip(combs, sent.split(1, -3), strict=True):
                parts.append((received * on_comb).flatten(-3))
        return [joined(parts) for parts in combs]

    @staticmethod
    def _split(values: Tensor, shapes: Sequence[tuple[int, ...]]) -> list[Tensor]:
        parts = values.split([math.prod(shape) for shape in shapes], -1)
        return [part.unflatten(-1, shape) for part, shape in zip(parts, shapes, strict=True)]


def _product_rule(at_ud: Tensor, at_bs: Tensor, further: int) -> tuple[Tensor, Tensor]:
    """Two factors, each followed by its derivatives, as the factors of their product's families.

    The families are the product, its derivatives at the UD and at the BS, and `further` copies.
    """
    ud, bs = at_ud.split(1, -4), at_bs.split(1, -4)
    return (
        torch.cat([*ud, *[ud[0]] * (len(bs) - 1 + further)], -4),
        torch.cat([*[bs[0]] * len(ud), *bs[1:], *[bs[0]] * further], -4),
    )


def joined(parts: list[Tensor], axis: int = -1) -> Tensor:
    """`torch.cat`, with no copy of a single part."""
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
