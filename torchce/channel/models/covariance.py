"""The covariance of a kind of channel, fitted to examples of it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchce.channel.factors import as_dense, factorise
from torchce.channel.impairments import ImpairedPaths
from torchce.channel.paths import Paths
from torchce.channel.steering import vandermonde
from torchce.system import System

Links = Paths | ImpairedPaths | Tensor | np.ndarray

_MOST_SHARED_DELAYS = 64
# Eigenvectors over the subcarriers with less than this share of the strongest's power are dropped.
_FAINTEST = 1e-9
# Links are read in chunks of about so many numbers.
_CHUNK = 2**22


@dataclass(frozen=True, eq=False)
class Covariance:
    """A sum of taps, each of which follows Weichselberger's model (IEEE Trans. Wireless, 2006).

        H[k] = sum_t band[k, t] ud[t] C[t] bs[t]^H

    All entries of all `C[t]` are uncorrelated and have mean zero.

    Attributes:
        band: Each tap's response over the subcarriers, of unit norm, `[K, T]`.
        ud: The eigenvectors of each tap's covariance at the UD, `[T, N_UD, N_UD]`.
        bs: The same at the BS, `[T, N_BS, N_BS]`.
        power: The variances of the entries of `C[t]`, `[T, N_UD, N_BS]`.
    """

    band: Tensor
    ud: Tensor
    bs: Tensor
    power: Tensor


@torch.no_grad()
def fit_covariance(channels: Links, system: System) -> Covariance:
    """The covariance of `channels`, in double precision.

    Paths are taken to have independent, uniform phases. Where the links share their delays, as
    those of a CDL model do, each delay is a tap. Otherwise the taps are the eigenvectors of the
    covariance over the subcarriers.
    """
    if not isinstance(channels, Links):
        raise TypeError(
            "channels must be Paths, impaired paths or a dense array [links, subcarriers, "
            f"ud_antennas, bs_antennas], got {type(channels).__name__}"
        )
    # Checking them whole lets an error name the right link.
    if isinstance(channels, Tensor | np.ndarray):
        channels = as_dense(channels, system)
    if not len(channels):
        raise ValueError("channels holds no link; statistics need at least one")
    band = _shared_delays(channels, system)
    by_delay = band is not None
    if band is None:
        values, vectors = torch.linalg.eigh(sum(it.over_band() for it in _chunks(channels, system)))
        band = vectors[:, values > _FAINTEST * values[-1]].flip(1)
    if not band.shape[1]:
        raise ValueError("channels has no power; statistics need a link that is not null")

    at_ud, at_bs, power = (
        band.new_zeros(band.shape[1], rows.antennas, columns.antennas)
        for rows, columns in ((system.ud,) * 2, (system.bs,) * 2, (system.ud, system.bs))
    )
    for chunk in _chunks(channels, system):
        for index, tap in enumerate(chunk.taps(band, by_delay)):
            at_ud[index] += tap.at_ud()
            at_bs[index] += tap.at_bs()
    ud, bs = (torch.linalg.eigh(each).eigenvectors for each in (at_ud, at_bs))
    for chunk in _chunks(channels, system):
        for index, tap in enumerate(chunk.taps(band, by_delay)):
            power[index] += tap.power(ud[index], bs[index])
    return Covariance(band, ud, bs, power.real / len(channels))


@dataclass(frozen=True)
class _Rays:
    """The terms `gain[k, l] ud[:, l] bs[:, l]^H` of several links. A tap has one row of gains."""

    ud: Tensor
    gain: Tensor
    bs: Tensor

    def over_band(self) -> Tensor:
        return (self.gain * _energy(self.ud) * _energy(self.bs)) @ self.gain.mH

    def taps(self, band: Tensor, by_delay: bool) -> Iterator["_Part"]:
        gain = band.mH @ self.gain
        nearest = gain.abs().argmax(0)
        for index, row in enumerate(gain):
            own = nearest == index if by_delay else slice(None)
            yield _Rays(self.ud[:, own], row[None, own], self.bs[:, own])

    def at_ud(self) -> Tensor:
        return (self.ud * (_energy(self.gain) * _energy(self.bs))) @ self.ud.mH

    def at_bs(self) -> Tensor:
        return (self.bs * (_energy(self.gain) * _energy(self.ud))) @ self.bs.mH

    def power(self, ud: Tensor, bs: Tensor) -> Tensor:
        return (_squared(ud.mH @ self.ud) * _energy(self.gain)) @ _squared(bs.mH @ self.bs).T


@dataclass(frozen=True)
class _Matrices:
    """The same for dense links, `[links, K, N_UD, N_BS]`. A tap is `[links, N_UD, N_BS]`."""

    dense: Tensor

    def over_band(self) -> Tensor:
        return (self.dense.flatten(2) @ self.dense.flatten(2).mH).sum(0)

    def taps(self, band: Tensor, by_delay: bool) -> Iterator["_Part"]:
        return map(_Matrices, torch.einsum("kt,bkij->tbij", band.conj(), self.dense))

    def at_ud(self) -> Tensor:
        return (self.dense @ self.dense.mH).sum(0)

    def at_bs(self) -> Tensor:
        return (self.dense.mH @ self.dense).sum(0)

    def power(self, ud: Tensor, bs: Tensor) -> Tensor:
        return _squared(ud.mH @ self.dense @ bs).sum(0)


_Part = _Rays | _Matrices


def _paths_of(channels: Links) -> Paths | None:
    """The paths of channels whose array responses hold over the whole band."""
    if isinstance(channels, ImpairedPaths) and not channels.beam_squint:
        return channels.paths
    return channels if isinstance(channels, Paths) else None


def _shared_delays(channels: Links, system: System) -> Tensor | None:
    """The responses `[K, T]` of all delays, if there are no more than one link has paths."""
    if (paths := _paths_of(channels)) is None:
        return None
    paths = paths.cleared()
    delays = paths.delay[paths.gain != 0].unique().double()
    if len(delays) > min(int(paths.num_paths.max()), _MOST_SHARED_DELAYS):
        return None
    return vandermonde(system.phase_slope * delays, system.subcarriers) / system.subcarriers**0.5


def _chunks(channels: Links, system: System) -> Iterator[_Part]:
    first = factorise(channels[:1], system)
    paths, size = _paths_of(channels), first.ud.numel() + first.gain.numel() + first.bs.numel()
    if paths is None:
        size += system.subcarriers * system.ud.antennas * system.bs.antennas
    step = max(_CHUNK // max(size, 1), 1)
    for start in range(0, len(channels), step):
        part = factorise(channels[start : start + step], system, torch.complex128)
        if paths is None:
            yield _Matrices(part.dense())
        else:
            terms = (part.ud[:, 0], part.gain, part.bs[:, 0])
            present = part.gain[:, 0] != 0
            yield _Rays(*(each.transpose(0, 1)[:, present] for each in terms))


def _squared(values: Tensor) -> Tensor:
    return values.real.square() + values.imag.square()


def _energy(columns: Tensor) -> Tensor:
    return _squared(columns).sum(0)
