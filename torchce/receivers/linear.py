"""The samples of any soundings as a linear model with white noise, and its least-squares solution.

A linear receiver is factorised for its soundings when it is built, in double precision. It then
serves any batch at any SNR.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchce.channel.pilot_grid import on_pilots
from torchce.checks import check_size
from torchce.radio.sounding import Sounding, whitener
from torchce.receivers.pursuit.filling import fill_grid
from torchce.system import System

# Eigenvalues under this share of the largest are rounding errors.
ROUNDING = 1e-11
# The most numbers that a receiver factorises.
MOST_ENTRIES = 2**26
# Links are estimated in chunks of about so many numbers.
_CHUNK = 2**22


class Comb:
    """The samples `y[k, m] = ud[m]^H H[k] bs[m] + n` of one transmit beam's subcarriers.

    Any sounding takes this form, in which the noise is white. There is an index `m` for each vector
    at the BS: each symbol of a downlink, or each stream of an uplink.

    Attributes:
        round: Which of the soundings it is a part of.
        pilots: Its subcarriers.
        ud: `[B or 1, vectors, N_UD, columns]`.
        bs: `[B or 1, vectors, N_BS]`.
        size: The samples on each subcarrier, `M = vectors * columns`.
    """

    def __init__(self, sounding: Sounding, round: int, links: int) -> None:
        self.round, self.pilots = round, list(sounding.subcarriers or ())
        self._uplink = sounding.uplink
        block, combiner = (
            each.to(torch.complex128).expand(links, sounding.combiner.shape[1], -1, -1)
            for each in (sounding.block, sounding.combiner)
        )
        self._whitener = whitener(combiner)
        combiner = combiner @ self._whitener.mH
        ud, bs = (block.conj(), combiner.conj()) if sounding.uplink else (combiner, block)
        self.ud = ud.repeat_interleave(bs.shape[3], 1).resolve_conj()
        self.bs = bs.mT.flatten(1, 2).resolve_conj()
        self.size = self.ud.shape[1] * self.ud.shape[3]

    def whiten(self, samples: Tensor, links: slice = slice(None)) -> Tensor:
        """These links' `[B, subcarriers, slots, streams, symbols]` as `[B, subcarriers, M]`."""
        matrix = of_links(self._whitener, links)
        white = torch.einsum("bmrs,bkmso->bkmro", matrix, samples.to(matrix))
        return (white if self._uplink else white.mT).flatten(2)


def combs_of(soundings: Sequence[Sounding], system: System) -> list[Comb]:
    """Each comb of each sounding. If one sounding differs between links, all have a link axis."""
    links = max(len(matrix) for each in soundings for matrix in (each.block, each.combiner))
    return [
        Comb(comb, round, links)
        for round, sounding in enumerate(soundings)
        for comb in sounding.combs(system.subcarriers)
    ]


class MinimumNorm:
    """`h[k] = A^H (A A^H)^+ y[k]`, where `A` takes a subcarrier's channel to its samples.

    The samples of each comb are first interpolated over the band, so `A` has the rows of them all.
    """

    def __init__(self, system: System, combs: list[Comb]) -> None:
        self.system, self.combs = system, combs
        size = sum(comb.size for comb in combs)
        check_size("least squares", MOST_ENTRIES, links=len(combs[0].ud), samples_squared=size**2)
        gram = torch.cat([torch.cat([_gram(a, b) for b in combs], 2) for a in combs], 1)
        self.inverse = torch.linalg.pinv(gram, rtol=ROUNDING, hermitian=True)

    def __call__(self, samples: Sequence[Tensor], noise_power: Tensor) -> Tensor:
        """Each sounding's samples and the noise powers `[B]` give a dense channel."""
        channel = blank_channel(samples[0], self.system).zero_()
        for links in chunks(channel):
            filled = torch.cat(
                [self._filled(it, samples, noise_power, links) for it in self.combs], 2
            )
            weights = torch.einsum("bmn,bkn->bkm", of_links(self.inverse, links), filled)
            parts = weights.to(channel).split([comb.size for comb in self.combs], 2)
            for comb, part in zip(self.combs, parts, strict=True):
                ud, bs = (of_links(each, links).to(channel) for each in (comb.ud, comb.bs))
                at_ud = torch.einsum("bmis,bkms->bkim", ud, part.unflatten(2, (bs.shape[1], -1)))
                channel[links] += torch.einsum("bkim,bmj->bkij", at_ud, bs.conj())
        return channel

    def _filled(
        self, comb: Comb, samples: Sequence[Tensor], noise_power: Tensor, links: slice
    ) -> Tensor:
        """A comb's whitened samples on every subcarrier, `[B, K, M]`."""
        system = self.system
        if len(comb.pilots) < len(system.pilots):
            system = replace(system, pilot_subcarriers=comb.pilots)
        white = comb.whiten(on_pilots(samples[comb.round][links], system.pilot_subcarriers), links)
        return fill_grid(white.mT, noise_power[links].double(), system).mT


def blank_channel(samples: Tensor, system: System) -> Tensor:
    """An empty dense channel for the links of these samples."""
    return samples.new_empty(*samples.shape[:2], system.ud.antennas, system.bs.antennas)


def chunks(channel: Tensor) -> list[slice]:
    """The links of a dense channel, in chunks that bound the memory."""
    step = max(_CHUNK // channel[0].numel(), 1)
    return [slice(start, start + step) for start in range(0, len(channel), step)]


def of_links(values: Tensor, links: slice) -> Tensor:
    """Those links of `values [B or 1, ...]`."""
    return values if len(values) == 1 else values[links]


def _gram(first: Comb, second: Comb) -> Tensor:
    """The block of `A A^H` that has the rows of one comb and the columns of another."""
    at_bs = first.bs @ second.bs.mH
    gram = torch.einsum("bmis,bnir,bmn->bmsnr", first.ud.conj(), second.ud, at_bs)
    return gram.flatten(3).flatten(1, 2)
