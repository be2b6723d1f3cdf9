"""What one path contributes to the samples of any soundings, kept in factors."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchce.channel.paths import Paths
from torchce.channel.pilot_grid import prefix_samples
from torchce.channel.steering import phasor, wrap
from torchce.radio.sounding import Sounding, whitener
from torchce.receivers.joint.responses import (
    for_real_responses,
    real_response,
    weigh,
    with_derivatives,
)
from torchce.system import End, System

# Taps kept on either side of the cyclic prefix, for the side lobes of paths near its ends.
_MARGIN = 8


class Round(NamedTuple):
    """One sounding as the weights that it puts on the antennas of both ends.

    Attributes:
        rx: `[B or 1, antennas, slots, outputs]`, for the real responses of the end that received
            the first sounding. In a sounding of the other direction, it transmits with these.
        tx: The same at the other end.
    """

    rx: Tensor
    tx: Tensor


@dataclass(frozen=True)
class Measurements:
    """Whitened samples, and the model of a path in them.

    A path of unit gain, an atom, has five frequencies: the phase steps between the antennas along
    both axes of the `rx` end, the same at the `tx` end, and the step between subcarriers. Its
    sample in slot `m`, outputs `i` and `j`, and subcarrier `k` is

        (rx[m, i] . a_rx) (tx[m, j] . a_tx) exp(j k omega)

    So an atom is the outer product of a spatial part and of a tone, and every Gram matrix is the
    entrywise product of two small ones. Antennas and subcarriers count from their centres, which
    keeps a gain's phase apart from the frequencies.

    Attributes:
        system: The link.
        uplink: Whether the `rx` end is the BS.
        rounds: The soundings.
        samples: Of all rounds, `[B, M, taps]`; see `to_taps`.
        noise_power: Of each sample, `[B]`.
    """

    system: System
    uplink: bool
    rounds: tuple[Round, ...]
    samples: Tensor
    noise_power: Tensor

    @classmethod
    def whitened(
        cls,
        system: System,
        soundings: Sequence[Sounding],
        samples: Sequence[Tensor],
        noise_power: Tensor,
    ) -> Self:
        """From what the air delivered, each `[B, K, slots, streams, symbols]`."""
        uplink, rounds, rows = soundings[0].uplink, [], []
        for sounding, heard in zip(soundings, samples, strict=True):
            whiten = whitener(sounding.combiner)
            listening = for_real_responses(whiten @ sounding.combiner.mH)
            sending = for_real_responses(sounding.block.mT.expand(-1, heard.shape[2], -1, -1))
            heard = to_taps(heard.movedim(1, -1), system)
            white = (whiten @ heard.flatten(3)).view(heard.shape)
            same = sounding.uplink == uplink
            rounds.append(Round(listening, sending) if same else Round(sending, listening))
            rows.append((white if same else white.transpose(2, 3)).flatten(1, 3))
        return cls(system, uplink, tuple(rounds), _joined(rows, 1), noise_power)

    def __len__(self) -> int:
        return len(self.samples)

    def __getitem__(self, links: Tensor) -> Self:
        """The links at these positions, which are in order."""
        if len(links) == len(self):
            return self
        rounds = tuple(
            Round(*(end if len(end) == 1 else end[links] for end in each)) for each in self.rounds
        )
        samples = self.samples.index_select(0, links)
        return replace(self, rounds=rounds, samples=samples, noise_power=self.noise_power[links])

    @property
    def ends(self) -> tuple[End, End]:
        """The `rx` end and the `tx` end."""
        system = self.system
        return (system.bs, system.ud) if self.uplink else (system.ud, system.bs)

    @property
    def size(self) -> int:
        """How many samples a link has."""
        return math.prod(self.samples.shape[1:])

    @property
    def band(self) -> tuple[int, int]:
        """The first and the last pilot."""
        return self.system.pilots[0], self.system.pilots[-1]

    @property
    def sizes(self) -> tuple[int, ...]:
        """The aperture along each of the five axes. The resolution is `2 pi` over it."""
        (rx, tx), (first, last) = self.ends, self.band
        return (*rx.array, *tx.array, last - first + 1)

    def by_round(self, rows: Tensor) -> list[Tensor]:
        """`[B, M, ...]` as `[B, slots, rx outputs, tx outputs, ...]` for each round."""
        shapes = [(*each.rx.shape[2:], each.tx.shape[3]) for each in self.rounds]
        parts = rows.split([math.prod(shape) for shape in shapes], 1)
        return [part.unflatten(1, shape) for part, shape in zip(parts, shapes, strict=True)]

    def atoms(self, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """The spatial parts `[B, ..., M]` and the tones `[B, ..., taps]` of `[B, ..., 5]`."""
        rx, tx = self._responses(frequencies)
        parts = [_outer(weigh(each.rx, rx), weigh(each.tx, tx)) for each in self.rounds]
        return _joined(parts), self.tones(frequencies[..., 4])

    def derivatives(self, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """The atoms of `[B, ..., L, 5]` and their derivatives, for a step of one resolution.

        Returns:
            The spatial parts and their four derivatives, `[B, ..., 5, L, M]`, and the tones and
            their derivatives, `[B, ..., 2, L, taps]`.
        """
        rx, tx = (
            with_derivatives(response, end.array)
            for response, end in zip(self._responses(frequencies), self.ends, strict=True)
        )
        parts = []
        for each in self.rounds:
            heard, sent = weigh(each.rx, rx), weigh(each.tx, tx)
            at_rx = _outer(heard, sent[..., :1, :, :, :])
            at_tx = _outer(heard[..., :1, :, :, :], sent[..., 1:, :, :, :])
            parts.append(torch.cat([at_rx, at_tx], -3))
        index = self._subcarriers(frequencies)
        tones = phasor(frequencies[..., 4:] * index)
        tones = torch.stack([tones, tones * (index * (2j * math.pi / self.sizes[4]))], -3)
        return _joined(parts), to_taps(tones, self.system)

    def tones(self, omega: Tensor) -> Tensor:
        """The tones `[..., taps]` of the steps between subcarriers `omega [...]`."""
        return to_taps(phasor(omega[..., None] * self._subcarriers(omega)), self.system)

    def to_paths(self, gain: Tensor, frequencies: Tensor, mask: Tensor) -> Paths:
        """The channel of these atoms."""
        at_centre = (frequencies * frequencies.new_tensor(self._centres)).sum(-1)
        directions = wrap(frequencies[..., :4]) / frequencies.new_tensor(self._stretch)
        rx, tx = (directions * mask[..., None]).split(2, -1)
        ud, bs = (tx, rx) if self.uplink else (rx, tx)
        delay = frequencies[..., 4] / self.system.phase_slope
        return Paths(gain * phasor(-at_centre) * mask, delay * mask, ud, bs, mask)

    def to_frequencies(self, paths: Paths) -> Tensor:
        """The frequencies `[B, L, 5]` of these paths."""
        directions = torch.cat([paths.bs, paths.ud] if self.uplink else [paths.ud, paths.bs], -1)
        steps = directions * directions.new_tensor(self._stretch)
        return torch.cat([steps, self.system.phase_slope * paths.delay[..., None]], -1)

    @property
    def _stretch(self) -> list[float]:
        """Phase steps for a unit of direction. `H` holds the conjugate of the BS's response."""
        ud, bs = list(self.system.ud.stretch), [-each for each in self.system.bs.stretch]
        return bs + ud if self.uplink else ud + bs

    @property
    def _centres(self) -> list[float]:
        return [*((size - 1) / 2 for size in self.sizes[:4]), sum(self.band) / 2]

    def _responses(self, frequencies: Tensor) -> list[Tensor]:
        steps = frequencies[..., :2], frequencies[..., 2:4]
        return [real_response(it, end.array) for it, end in zip(steps, self.ends, strict=True)]

    def _subcarriers(self, like: Tensor) -> Tensor:
        index = torch.arange(self.system.subcarriers, dtype=like.dtype, device=like.device)
        return index - self._centres[4]


def to_taps(values: Tensor, system: System) -> Tensor:
    """The part of `[..., K]` that paths can reach, `[..., taps]`. White noise stays white.

    With a pilot on every subcarrier, that is the impulse response around the cyclic prefix, which
    is much shorter. Otherwise it is the pilots. Samples and tones both pass through here, so the
    model stays exact.
    """
    if system.pilot_subcarriers is not None:
        return values.index_select(-1, torch.tensor(system.pilot_subcarriers, device=values.device))
    last = prefix_samples(system) + _MARGIN
    if last + _MARGIN >= system.subcarriers or not values.numel():
        return values
    taps = torch.fft.ifft(values, norm="ortho")
    return torch.cat([taps[..., -_MARGIN:], taps[..., :last]], -1)


def _outer(rx: Tensor, tx: Tensor) -> Tensor:
    """Every product of a slot's outputs at the two ends, `[..., samples]`."""
    return (rx[..., :, None] * tx[..., None, :]).flatten(-3)


def _joined(parts: list[Tensor], axis: int = -1) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)
