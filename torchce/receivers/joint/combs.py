"""Samples whose subcarriers carry several transmit beams, and the atoms of paths in them."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.radio.sounding import Sounding
from torchce.receivers.atoms import Atoms
from torchce.receivers.joint.neighbours import in_groups


class CommonComb(NamedTuple):
    """Pilot subcarriers on which every round transmits the same beams.

    Attributes:
        subcarriers: Their indices.
        beams: For each round, which of its transmit beams they carry.
    """

    subcarriers: tuple[int, ...]
    beams: tuple[int | None, ...]


def common_combs(
    soundings: Sequence[Sounding], pilots: Sequence[int], size: int
) -> list[CommonComb]:
    """Groups the subcarriers by the beams that they carry. `None` marks a round that skips them.

    Args:
        soundings: The rounds, which may differ in their number of beams.
        pilots: The subcarriers of a sounding that does not name its own.
        size: The number of subcarriers in the grid.
    """
    beam_on = []
    for each in soundings:
        named = each if each.subcarriers is not None else replace(each, subcarriers=pilots)
        combs = enumerate(named.combs(size))
        beam_on.append({k: beam for beam, comb in combs for k in comb.subcarriers or ()})
    groups = defaultdict(list)
    for subcarrier in sorted(set().union(*beam_on)):
        groups[tuple(each.get(subcarrier) for each in beam_on)].append(subcarrier)
    return [CommonComb(tuple(subcarriers), beams) for beams, subcarriers in groups.items()]


class CombAtoms(NamedTuple):
    """The `Atoms` of each comb, as those of all samples `[B, M, T]`.

    The combs follow each other along `T`. They share no sample, so their inner products add up.

    Attributes:
        combs: The atoms on each comb.
        widths: How many of the `T` columns each comb has.
    """

    combs: Sequence[Atoms]
    widths: Sequence[int]

    def plain(self) -> "CombAtoms":
        """Without the derivatives."""
        return self._replace(combs=[each.plain() for each in self.combs])

    def masked(self, mask: Tensor) -> "CombAtoms":
        """With zeros where `mask [B, L]` is false."""
        return self._replace(combs=[each.masked(mask) for each in self.combs])

    def grouped(self, size: int) -> "CombAtoms":
        """With an axis for the groups of `size` paths, after that of the links."""
        combs = [
            Atoms(*([in_groups(term, size) for term in factor] for factor in each))
            for each in self.combs
        ]
        return self._replace(combs=combs)

    def gram(self) -> Tensor:
        """As `Atoms.gram`."""
        return reduce(torch.add, (each.gram() for each in self.combs))

    def match(self, samples: Tensor) -> Tensor:
        """As `Atoms.match`."""
        return reduce(torch.add, (each.match(part) for each, part in self._beside(samples)))

    def match_rows(self, samples: Tensor) -> Tensor:
        """As `Atoms.match_rows`."""
        return reduce(torch.add, (each.match_rows(part) for each, part in self._beside(samples)))

    def subtracted_from(self, samples: Tensor, gain: Tensor) -> Tensor:
        """As `Atoms.subtracted_from`."""
        parts = [each.subtracted_from(part, gain) for each, part in self._beside(samples)]
        return parts[0] if len(parts) == 1 else torch.cat(parts, -1)

    def _beside(self, samples: Tensor) -> Iterator[tuple[Atoms, Tensor]]:
        return zip(self.combs, samples.split(list(self.widths), -1), strict=True)
