"""Whitened samples, beside the model of a path in them and what is known of their noise."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from torchce.channel.signal_model import SignalModel
from torchce.linalg.regularised import energy, identity_like
from torchce.radio.sounding import Sounding, symbol_times, whitener
from torchce.receivers.joint.combs import common_combs
from torchce.receivers.joint.hardware import distortion_covariance, distorts, phase_precision
from torchce.receivers.joint.model import SampleModel, joined
from torchce.receivers.joint.recording import lies_outside
from torchce.receivers.joint.taps import Taps
from torchce.system import System

# The RMS error of a squinted atom, for the worst directions, is at most this. At a high SNR it is
# also within so many times the noise of one sample.
_MOST_ERROR, _ERROR_OVER_NOISE = 2e-3, 20
_FEW_OUTPUTS, _MANY_OUTPUTS = 128, 1500
_LEAST_DISTORTION = 0.1


@dataclass(frozen=True)
class Measurements:
    """The samples of all rounds, each slot scaled so that all have the same noise.

    Attributes:
        model: What a path contributes to them.
        samples: `[B, M, T]`, over the outputs and the taps of `to_taps`.
        noise_power: Of each sample, `[B]`.
        unit: What the samples were divided by, to bring them near 1, `[B]`.
        isotropic_gain: The energy that an output takes from a path of unit gain, on average over
            the directions, `[B]`.
        distortion: The variance of each slot's noise and distortion over `noise_power`, before it
            was scaled, `[B, slots]`.
        phase_precision: The inverse covariance of the symbols' phases, if the oscillators drift.
        outside: Whether much of the signal lies at delays that these taps do not hold, `[B]`.
    """

    model: SampleModel
    samples: Tensor
    noise_power: Tensor
    unit: Tensor
    isotropic_gain: Tensor
    distortion: Tensor
    phase_precision: Tensor | None
    outside: Tensor

    @classmethod
    def whitened(
        cls,
        system: System,
        soundings: Sequence[Sounding],
        samples: Sequence[Tensor],
        noise_power: Tensor,
    ) -> Self:
        """From what the air delivered, each `[B, K, slots, streams, symbols]`."""
        whiteners = [whitener(each.combiner) for each in soundings]
        combs = common_combs(soundings, system.pilots, system.subcarriers)
        to_taps = Taps.shortest([each.subcarriers for each in combs], system, noise_power.device)
        taps = [to_taps(each.movedim(1, -1)) for each in samples]
        outside = torch.zeros_like(noise_power, dtype=torch.bool)
        if to_taps.delays is not None:
            outside = lies_outside(samples, taps, soundings, noise_power)
        white = [whiten @ each.flatten(3) for whiten, each in zip(whiteners, taps, strict=True)]
        white = [each.unflatten(3, (-1, sum(to_taps.widths))).movedim(1, 3) for each in white]
        rows = joined([each.flatten(1, 3) for each in white], 1)
        rows, noise_power, unit = _normalized(rows, noise_power)

        times = torch.cat([each.flatten() for each in symbol_times(soundings, system)])
        tolerance = _squint_tolerance(rows, noise_power) if system.beam_squint else _MOST_ERROR
        signal = SignalModel.of(system, times, noise_power, tolerance, moves=system.max_doppler > 0)
        model = SampleModel.of(signal, soundings, whiteners, combs, to_taps)

        powers = [energy(it.block.detach().movedim(2, -1)).flatten(1).mean(1) for it in soundings]
        isotropic = len(system.pilots) * sum(powers) / len(powers) * torch.ones_like(unit)
        distortion = torch.ones_like(model.mean_by_slot(rows.real[..., 0].detach()))
        # In one direction, a carrier offset is a Doppler shift of all paths, and is fitted as that.
        both_ways = len({each.uplink for each in soundings}) > 1
        precision = phase_precision(system, soundings, noise_power, with_offset=both_ways)
        if precision is not None:
            model = replace(model, phases=unit.new_zeros(len(unit), len(times)))
        measured = cls(model, rows, noise_power, unit, isotropic, distortion, precision, outside)
        return measured._with_distortion(whiteners)

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, links: Tensor) -> Self:
        """The links at these positions, which are in order."""
        if len(links) == len(self):
            return self
        return replace(
            self,
            model=self.model[links],
            samples=self.samples.index_select(0, links),
            noise_power=self.noise_power[links],
            unit=self.unit[links],
            isotropic_gain=self.isotropic_gain[links],
            distortion=self.distortion[links],
            outside=self.outside[links],
        )

    @property
    def signal(self) -> SignalModel:
        """The terms of a path's phase."""
        return self.model.signal

    @property
    def size(self) -> int:
        """How many samples a link has."""
        return math.prod(self.samples.shape[1:])

    @property
    def outputs(self) -> int:
        """How many spatial measurements a link has: the `M` outputs on each of its combs."""
        return self.samples.shape[1] * len(self.model.to_taps.widths)

    @property
    def has_few_outputs(self) -> bool:
        """Whether a refit is cheap, and a path that is missing disturbs the others much."""
        return self.outputs < _FEW_OUTPUTS

    @property
    def has_many_outputs(self) -> bool:
        """Whether paths in different directions hardly disturb each other."""
        return self.outputs >= _MANY_OUTPUTS

    @property
    def weights(self) -> Tensor:
        """What each slot has been multiplied by, `[B, slots]`."""
        weights = self.model.weights
        return torch.ones_like(self.distortion) if weights is None else weights

    def reweighted(self, weights: Tensor) -> Self:
        """With these weights on the slots, in place of the present ones."""
        samples = self.samples * self.model.for_outputs(weights / self.weights)[..., None]
        return replace(self, model=replace(self.model, weights=weights), samples=samples)

    def with_phases(self, phases: Tensor | None) -> Self:
        """With this estimate of the symbols' phases, if the oscillators drift."""
        if self.phase_precision is None:
            return self
        return replace(self, model=replace(self.model, phases=phases))

    def _with_distortion(self, whiteners: Sequence[Tensor]) -> Self:
        """Counts what the radios add as noise, at the level of each slot's worst direction."""
        system = self.signal.system
        if not distorts(system):
            return self
        noise_power, variances = self.noise_power[:, None, None, None], []
        noise_in_taps = self.samples.shape[2] / len(system.pilots) * noise_power
        received = self.model.stream_covariances(self.samples.detach())
        for total, whiten in zip(received, whiteners, strict=True):
            signal = total - noise_in_taps * identity_like(total)
            covariance = distortion_covariance(system, signal, noise_power, whiten.detach())
            # No eigenvalue exceeds the largest sum of a row's magnitudes.
            variances.append(covariance.abs().sum(-1).amax(-1))
        variance = self.noise_power[:, None] + joined(variances)
        typical = variance.log().mean(1).exp()
        # A slot near a null of the beams has next to no distortion, but must not outweigh the rest.
        distortion = (variance / typical[:, None]).clamp_min(_LEAST_DISTORTION)
        measured = replace(self, noise_power=typical, distortion=distortion)
        return measured.reweighted(distortion.rsqrt())


def _squint_tolerance(samples: Tensor, noise_power: Tensor) -> float:
    """An error of the squinted atoms that is too small to pass for a path on any of the links."""
    share = (noise_power / energy(samples.detach(), 2)).nan_to_num(1.0).min()
    return min(_ERROR_OVER_NOISE * math.sqrt(share), _MOST_ERROR)


def _normalized(samples: Tensor, noise_power: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Samples and noise in a unit `[B]` near their own size, with rounding counted as noise."""
    peak = torch.view_as_real(samples.detach()).flatten(1).abs().amax(1)
    unit = torch.maximum(peak, noise_power.sqrt())
    unit = unit.where(unit > 0, 1)
    samples = samples * unit.reciprocal()[:, None, None]
    rounding = torch.finfo(unit.dtype).eps ** 1.5 * energy(samples.detach(), 2).clamp_min(1)
    return samples, torch.maximum(noise_power / unit / unit, rounding), unit
