"""What a receiver keeps of the band: the delay taps that paths can reach, or the pilots."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchce.channel.pilot_grid import prefix_samples
from torchce.linalg.constants import on_device
from torchce.system import System

# Taps kept on either side of the cyclic prefix, for the side lobes of paths near its ends.
_MARGIN = 8
# The transform takes so many numbers at a time, which stay in the cache.
_CHUNK = 2**18


class Taps(NamedTuple):
    """A linear map from `[..., K]` to `[..., T]` under which white noise stays white.

    With one beam on every subcarrier, it keeps the impulse response around the cyclic prefix, which
    is much shorter than the symbol. Otherwise it keeps the pilots, comb after comb. Samples and
    atoms both pass through it, so the model stays exact.

    Attributes:
        widths: How many of the `T` entries each comb has.
        subcarriers: Those that are kept, if it picks any.
        delays: How many taps from a delay of 0 are kept, if it transforms the band.
    """

    widths: tuple[int, ...]
    subcarriers: Tensor | None = None
    delays: int | None = None

    @classmethod
    def pilots(cls, combs: Sequence[tuple[int, ...]], device: torch.device) -> Self:
        """Keeps the subcarriers of these combs."""
        return cls(tuple(map(len, combs)), on_device(sum(combs, ()), device))

    @classmethod
    def shortest(
        cls, combs: Sequence[tuple[int, ...]], system: System, device: torch.device
    ) -> Self:
        """Keeps the impulse response if one comb has the whole grid, and the pilots otherwise."""
        if len(combs[0]) < system.subcarriers:
            return cls.pilots(combs, device)
        delays = prefix_samples(system) + _MARGIN
        if delays + _MARGIN >= system.subcarriers:
            return cls((system.subcarriers,))
        return cls((delays + _MARGIN,), delays=delays)

    def __call__(self, values: Tensor) -> Tensor:
        if self.subcarriers is not None:
            return values.index_select(-1, self.subcarriers)
        if self.delays is None or not values.numel():
            return values[..., : self.widths[0]]
        links = max(_CHUNK // values[0].numel(), 1) if values.is_cpu else len(values)
        responses = (torch.fft.ifft(each, norm="ortho") for each in values.split(links))
        kept = [torch.cat([it[..., -_MARGIN:], it[..., : self.delays]], -1) for it in responses]
        return kept[0] if len(kept) == 1 else torch.cat(kept)

    def by_comb(self, values: Tensor) -> Sequence[Tensor]:
        """`[..., T]` as the entries of each comb."""
        return values.split(list(self.widths), -1)
