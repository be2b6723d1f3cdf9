"""A path as a vector of real parameters, for the joint receiver and the Cramér-Rao bound."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from torchce.channel.paths import Paths
from torchce.channel.squint import Nodes, band_nodes, frequency_ratios, frequency_step
from torchce.channel.steering import on_both_axes, phasor, wrap
from torchce.channel.terms import (
    LinearPhase,
    SphericalWave,
    Term,
    constant,
    ramp,
    wave_parameters,
    wavefront,
)
from torchce.linalg.constants import on_device
from torchce.system import End, System

# A fitted curvature or Doppler shift may reach this multiple of the largest that the system states.
_SLACK = 2


@dataclass(frozen=True)
class SignalModel:
    """The terms of a path's phase on one link. Their parameters are concatenated in one vector.

    In this model, a path's gain is referred to the centres of both arrays, of the band and of the
    pilot transmission. In `Paths` it is referred to the first antennas, the first subcarrier and
    time 0.

    Attributes:
        system: The link.
        ud: The wave at the UD. It has a spatial frequency for each axis, and in the near field a
            curvature.
        bs: The wave at the BS, with the signs that it has in `H`.
        time: The Doppler shift in radians per symbol, if the link moves.
        band: The delay in radians per subcarrier, unless the link is narrowband.
        nodes: The frequencies at which squinted steering vectors are computed.
        mid_time: The centre of the pilot transmission, in symbols from time 0.
    """

    system: System
    ud: Term
    bs: Term
    time: LinearPhase
    band: LinearPhase
    nodes: Nodes
    mid_time: float

    @classmethod
    def of(
        cls,
        system: System,
        times: Tensor,
        like: Tensor,
        tolerance: float,
        moves: bool,
        paths: Paths | None = None,
    ) -> Self:
        """The model with the terms that `system` states, and with ranges if `paths` have them.

        Args:
            system: The link.
            times: The time of each pilot symbol, in seconds, on the CPU.
            like: A real tensor with the precision and the device to work in.
            tolerance: The RMS error allowed in the interpolation of squinted steering vectors.
            moves: Whether paths have Doppler shifts.
            paths: True paths, for the bound.
        """

        def wave(end: End, field: str) -> Term:
            has_range = system.min_range is not None or getattr(paths, field, None) is not None
            return wavefront(end, has_range, like)

        ud, bs = wave(system.ud, "ud_range"), wave(system.bs, "bs_range")

        symbols = times / system.symbol_time
        first, last = float(symbols.min()), float(symbols.max())
        time = ramp(symbols, first, last, like) if moves else constant(len(times), like)

        subcarriers = torch.arange(system.subcarriers, device=like.device)
        band = ramp(subcarriers, system.pilots[0], system.pilots[-1], like)
        band = band if system.subcarriers > 1 else constant(1, like)
        nodes = band_nodes(system, like, tolerance, rms=True)
        return cls(system, ud, bs, time, band, nodes, (first + last) / 2)

    @property
    def terms(self) -> tuple[Term, ...]:
        """The terms in the order of their parameters. The delay comes last."""
        return self.ud, self.bs, self.time, self.band

    @property
    def size(self) -> int:
        """How many parameters a path has, beside its gain."""
        return sum(len(term.resolution) for term in self.terms)

    @property
    def is_periodic(self) -> bool:
        """Whether spatial frequencies that differ by `2 pi` give the same channel."""
        spherical = any(isinstance(term, SphericalWave) for term in self.terms)
        return not (spherical or self.system.beam_squint)

    @cached_property
    def resolution(self) -> Tensor:
        """The resolution of each parameter, `[n]`. It is the unit of steps and derivatives."""
        resolutions = [each for term in self.terms for each in term.resolution]
        return on_device(resolutions, self.nodes.ratio.device, self.nodes.ratio.dtype)

    @cached_property
    def spans(self) -> tuple[list[tuple[float, float]], ...]:
        """For each term, the interval in which the system expects each of its parameters."""
        system, anywhere = self.system, (-math.inf, math.inf)
        curvature = 0.0, system.wavelength / (system.min_range or math.inf)
        doppler = 2 * math.pi * system.max_doppler * system.symbol_time
        spans = (
            [*[anywhere] * len(system.ud.axes), curvature],
            [*[anywhere] * len(system.bs.axes), curvature],
            [(-doppler, doppler)],
            [anywhere],
        )
        return tuple(it[: len(term.resolution)] for it, term in zip(spans, self.terms, strict=True))

    @cached_property
    def limits(self) -> tuple[Tensor, Tensor] | None:
        """The lower and upper limits `[n]` of a fit, or `None` if no parameter is bounded."""
        spans = [span for term in self.spans for span in term]
        if all(math.isinf(high) for _, high in spans):
            return None
        bounds = on_device(spans, self.resolution.device, self.resolution.dtype)
        low, high = (_SLACK * bounds).unbind(1)
        return low, high

    def split(self, parameters: Tensor) -> Sequence[Tensor]:
        """`[..., n]` as the parameters of each term."""
        return parameters.split([len(term.resolution) for term in self.terms], -1)

    def parameters_of(self, paths: Paths) -> Tensor:
        """The parameters `[B, L, n]` of paths whose masked entries hold no NaN."""
        system = self.system

        def wave(term: Term, end: End, direction: Tensor, distance: Tensor | None) -> Tensor:
            distance = torch.full_like(paths.delay, math.inf) if distance is None else distance
            parameters = wave_parameters(end, direction, distance, system.wavelength)
            return parameters[..., : len(term.resolution)]

        ud = wave(self.ud, system.ud, paths.ud, paths.ud_range)
        bs = wave(self.bs, system.bs, -paths.bs, paths.bs_range)
        doppler = torch.zeros_like(paths.delay) if paths.doppler is None else paths.doppler
        time = 2 * math.pi * system.symbol_time * doppler
        squint = frequency_step(system) * self._corner_phase(ud, bs)
        band = system.phase_slope * paths.delay - squint
        ramps = (time[..., None], self.time), (band[..., None], self.band)
        return torch.cat([ud, bs, *(it[..., : len(term.resolution)] for it, term in ramps)], -1)

    def to_paths(self, gain: Tensor, parameters: Tensor, mask: Tensor) -> Paths:
        """The channel of these gains `[B, L]` and parameters `[B, L, n]`."""
        system, parameters = self.system, parameters * mask[..., None]
        phase, omega = self.at_origin(parameters)
        ud, bs, time, _ = self.split(parameters)
        ud, ud_range = self._direction_and_range(ud, system.ud)
        bs, bs_range = self._direction_and_range(bs, system.bs)
        return Paths(
            gain * phasor(phase) * mask,
            omega / system.phase_slope,
            ud,
            -bs,
            mask,
            doppler=time[..., 0] / (2 * math.pi * system.symbol_time) if time.shape[-1] else None,
            ud_range=ud_range,
            bs_range=bs_range,
        )

    def at_origin(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """A path's phase and its change per subcarrier, `[...]`, at the reference of `Paths`."""
        ud, bs, time, band = self.split(parameters)
        corner = self._corner_phase(ud, bs)
        phase = frequency_ratios(self.system, corner)[0] * corner + self.band.phase(band)[..., 0]
        # Under squint, a path's delay between the first antennas differs from that at the centres.
        omega = band.sum(-1) + frequency_step(self.system) * corner
        return phase - self.mid_time * time.sum(-1), omega

    def origin_derivatives(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """The derivatives of both results of `at_origin` by each parameter, `[..., n]`."""
        ud, bs, time, band = self.split(parameters)
        spatial = [*self.ud.derivatives(ud), *self.bs.derivatives(bs)]
        corner = torch.cat(
            [ud[..., :0], *(it[..., :1].expand(*ud.shape[:-1], 1) for it in spatial)], -1
        )
        time, band = torch.ones_like(time), torch.ones_like(band)
        first_ratio = frequency_ratios(self.system, ud)[0]
        first_subcarrier = self.band.positions[:, 0]
        return (
            torch.cat([first_ratio * corner, -self.mid_time * time, first_subcarrier * band], -1),
            torch.cat([frequency_step(self.system) * corner, 0 * time, band], -1),
        )

    def _corner_phase(self, ud: Tensor, bs: Tensor) -> Tensor:
        """The phase between the first antennas of both ends, at the carrier."""
        return self.ud.phase(ud)[..., 0] + self.bs.phase(bs)[..., 0]

    def _direction_and_range(self, parameters: Tensor, end: End) -> tuple[Tensor, Tensor | None]:
        """The inverse of `wave_parameters`: the direction, and the range if there is one."""
        frequencies, curvature = parameters.tensor_split([len(end.axes)], -1)
        frequencies = on_both_axes(wrap(frequencies) if self.is_periodic else frequencies, end.axes)
        direction = frequencies / on_device(end.stretch, frequencies.device, frequencies.dtype)
        if not curvature.shape[-1]:
            return direction, None
        curved = curvature[..., 0] > 1e-12
        distance = self.system.wavelength / curvature[..., 0].where(curved, 1)
        return direction, distance.where(curved, math.inf)
