"""The covariance of a kind of channel, fitted to examples of it."""

import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from torchce.channel.factors import as_dense, factorise
from torchce.channel.impairments import ImpairedPaths
from torchce.channel.paths import Paths
from torchce.channel.steering import phasor, vandermonde
from torchce.checks import check_shape, check_size
from torchce.linalg.regularised import abs_square
from torchce.system import System

Links = Paths | ImpairedPaths | Tensor | np.ndarray

_MOST_SHARED_DELAYS = 64
# Eigenvectors over the subcarriers with less than this share of the strongest's power are dropped.
_FAINTEST = 1e-9
# The shares of shrinkage that are tried. They are judged under noise of this share of the power.
_SHARES = (0.0, *(10 ** (-step / 4) for step in range(24, -1, -1)))
_NOISE = 1e-6
# Of so few links each is left out in turn. More are split into two halves.
_FEW_LINKS = 8
# Links are read in chunks of about so many numbers.
_CHUNK = 2**22


@dataclass(frozen=True, eq=False)
class Covariance:
    """A sum of taps, each of which follows Weichselberger's model (IEEE Trans. Wireless, 2006).

        H[k] = sum_t band[k, t] ud[t] C[t] bs[t]^H

    All entries of all `C[t]` are uncorrelated and have mean zero. `fit_covariance` makes one, and
    `LMMSE` takes it in place of examples.

    Attributes:
        band: Each tap's response over the subcarriers, of unit norm, `[K, T]`.
        ud: The eigenvectors of each tap's covariance at the UD, `[T, N_UD, N_UD]`.
        bs: The same at the BS, `[T, N_BS, N_BS]`.
        power: The variances of the entries of `C[t]`, `[T, N_UD, N_BS]`.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(8, 1), ud_array=(4, 1), subcarriers=1)
        >>> one, ud, bs = (torch.eye(size, dtype=torch.complex128) for size in (1, 4, 8))
        >>> white = torchce.Covariance(one, ud[None], bs[None], torch.ones(1, 4, 8))
        >>> estimator = torchce.LMMSE(system, white, overhead=8)
    """

    band: Tensor
    ud: Tensor
    bs: Tensor
    power: Tensor

    def log_likelihood(self, channels: Tensor) -> Tensor:
        """The Gaussian log-density of each dense channel `[B, K, N_UD, N_BS]`, as `[B]`.

        A covariance may be singular, so white noise of a millionth of its power is added. The
        taps must be orthogonal, as those that are fitted to dense channels are.
        """
        (subcarriers, taps), (_, ud, bs) = self.band.shape, self.power.shape
        sizes = {"subcarriers": subcarriers, "ud_antennas": ud, "bs_antennas": bs}
        check_shape("channels", channels, batch=None, **sizes)
        if (self.band.mH @ self.band).triu(1).abs().max() > 1e-4:
            raise ValueError(
                "log_likelihood needs orthogonal taps, but these are the delays that the examples "
                "shared; fit the covariance to dense channels"
            )
        size = subcarriers * ud * bs
        noise, cost = _NOISE * self.power.sum() / size, []
        variance = self.power + noise
        for chunk in channels.split(max(_CHUNK // size, 1)):
            chunk = chunk.to(self.band)
            in_taps = torch.einsum("kt,bkij->btij", self.band.conj(), chunk)
            energy = abs_square(self.ud.mH @ in_taps @ self.bs)
            outside = abs_square(chunk).sum((1, 2, 3)) - energy.sum((1, 2, 3))
            cost.append((energy / variance).sum((1, 2, 3)) + outside / noise)
        empty = (subcarriers - taps) * ud * bs
        return -torch.cat(cost) - (math.pi * variance).log().sum() - empty * (math.pi * noise).log()


@torch.no_grad()
def fit_covariance(channels: Links, system: System, *, weights: Tensor | None = None) -> Covariance:
    """The covariance of `channels`, in double precision.

    Paths are taken to have independent, uniform phases. Where the links share their delays, as
    those of a CDL model do, each delay is a tap. Otherwise the taps are the eigenvectors of the
    covariance over the subcarriers.

    A few examples would rule out every direction and delay that they lack. So the covariance is
    shrunk towards an uninformed one, `(1 - rho) R + rho R_0`. Over the subcarriers `R_0` has
    uniform delays within the cyclic prefix, and within a tap it is white. Each `rho` maximises the
    likelihood of examples that were left out of the fit, and falls to 0 with many examples.

    Args:
        channels: `Paths`, impaired paths or a dense `[B, K, N_UD, N_BS]`.
        system: The link.
        weights: How much each link counts, `[B]`, as in the M-step of a mixture. Links of weight
            0 are left out.

    Examples:
        >>> import torchce
        >>> system = torchce.System(bs_array=(8, 1), ud_array=(4, 1), subcarriers=1)
        >>> torchce.fit_covariance(torchce.sample_paths(system, 100), system).power.shape
        torch.Size([1, 4, 8])
    """
    if not isinstance(channels, Links):
        raise TypeError(
            "channels must be Paths, impaired paths or a dense array [links, subcarriers, "
            f"ud_antennas, bs_antennas], got {type(channels).__name__}"
        )
    # Checking them whole lets an error name the right link.
    if isinstance(channels, Tensor | np.ndarray):
        channels = as_dense(channels, system)
    if weights is not None:
        check_shape("weights", weights, links=len(channels))
        if not (weights.isfinite() & (weights >= 0)).all() or (len(weights) and not weights.any()):
            raise ValueError("weights must be finite and not negative, and not all 0")
        channels, weights = channels[weights > 0], weights[weights > 0].double()
    if not len(channels):
        raise ValueError("channels holds no link; statistics need at least one")
    if len(channels) == 1:
        warnings.warn(
            "channels holds one link, so the covariance is that link's own and fits no other; "
            "give more examples",
            stacklevel=3,
        )
    count = len(channels) if len(channels) <= _FEW_LINKS else 2
    edges = [len(channels) * fold // count for fold in range(count + 1)]
    folds = [
        _Fold(channels[start:stop], None if weights is None else weights[start:stop])
        for start, stop in pairwise(edges)
    ]
    if (band := _shared_delays(channels, system)) is not None:
        return _fit_taps(folds, system, band)
    return _fit_taps(folds, system, *_fit_band(folds, system))


@dataclass(frozen=True)
class _Fold:
    """The links that cross-validation leaves out together, and their weights if they have any."""

    links: Links
    weights: Tensor | None

    @property
    def count(self) -> float:
        return len(self.links) if self.weights is None else float(self.weights.sum())


def _fit_band(folds: list[_Fold], system: System) -> tuple[Tensor, Tensor]:
    """The eigenvectors `[K, T]` and eigenvalues of the shrunk covariance over the subcarriers."""
    sums = torch.stack(
        [reduce(torch.add, (it.over_band() for it in _chunks(fold, system))) for fold in folds]
    )
    links = sums.real.new_tensor([fold.count for fold in folds])[:, None, None]
    covariance = sums.sum(0) / links.sum()
    if not (level := float(covariance.diagonal().real.mean())):
        raise ValueError("channels has no power; statistics need a link that is not null")

    # The covariance of delays that are uniform over the cyclic prefix.
    index = torch.arange(system.subcarriers, dtype=torch.float64, device=sums.device)
    cycles = (index[:, None] - index) * system.max_delay * system.bandwidth / system.subcarriers
    uniform, share = level * phasor(-math.pi * cycles) * cycles.sinc(), 0.0
    if len(folds) > 1:
        fitted, vectors = torch.linalg.eigh((sums.sum(0) - sums) / (links.sum() - links))
        held_out, target = _powers(sums / links, vectors), _powers(uniform, vectors)
        share = float(_shrinkage(fitted, held_out, target, level))
    values, vectors = torch.linalg.eigh((1 - share) * covariance + share * uniform)
    kept = values > _FAINTEST * values[-1]
    return vectors[:, kept].flip(1), values[kept].flip(0)


def _fit_taps(
    folds: list[_Fold], system: System, band: Tensor, tap_power: Tensor | None = None
) -> Covariance:
    """Each tap's eigenvectors at both ends, and its powers, shrunk towards their mean.

    The powers sum to `tap_power`. Without it, each tap is a delay and has the power of its paths.
    """
    by_delay = tap_power is None

    def taps() -> Iterator[tuple[int, int, _Part]]:
        for fold, links in enumerate(folds):
            for chunk in _chunks(links, system):
                yield from ((fold, *each) for each in enumerate(chunk.taps(band, by_delay)))

    # Fit `f` leaves fold `f` out, and the last fit none.
    fits, antennas = len(folds) + 1, max(system.ud.antennas, system.bs.antennas)
    check_size(
        "the covariances over bs_array and ud_array",
        antennas_squared=antennas**2,
        taps=band.shape[1],
        copies=4 * fits,
    )
    at_ud, at_bs = (
        band.new_zeros(fits, band.shape[1], end.antennas, end.antennas)
        for end in (system.ud, system.bs)
    )
    for fold, index, tap in taps():
        at_ud[fold, index] += tap.at_ud()
        at_bs[fold, index] += tap.at_bs()
    ud, bs = (torch.linalg.eigh(each.sum(0) - each).eigenvectors for each in (at_ud, at_bs))
    total, left_out = band.real.new_zeros(2, *ud.shape[:3], system.bs.antennas)
    for fold, index, tap in taps():
        energy = tap.power(ud[:, index], bs[:, index])
        total[:, index] += energy
        left_out[fold, index] += energy[fold]

    links = total.new_tensor([fold.count for fold in folds])[:, None, None]
    if tap_power is not None:
        # The floor leaves a tap white if the examples have nothing in it.
        total = total + _FAINTEST**2 * tap_power[:, None, None]
        scale = (tap_power * links.sum() / total[-1].sum((1, 2)))[:, None, None]
        total, left_out = scale * total, scale * left_out
    power = total[-1] / links.sum()
    if len(folds) > 1:
        fitted = (total - left_out)[:-1].flatten(2) / (links.sum() - links)
        held_out, white = left_out[:-1].flatten(2) / links, power.mean((1, 2))[:, None]
        share = _shrinkage(fitted, held_out, white, float(white.sum()) / system.subcarriers)
        power = torch.lerp(power, white[..., None], share[:, None, None])
    return Covariance(band, ud[-1].clone(), bs[-1].clone(), power)


def _shrinkage(fitted: Tensor, held_out: Tensor, target: Tensor, level: float) -> Tensor:
    """The share `rho` of `target` under which the held-out links are likeliest.

    With `v = (1 - rho) fitted + rho target`, it minimises `sum(log v + held_out / v)` over all
    folds and entries of `[folds, ..., entries]`. `level` is the channel's power an entry.
    """
    costs = []
    for share in _SHARES:
        variance = (1 - share) * fitted + share * target + _NOISE * level
        costs.append((variance.log() + held_out / variance).sum((0, -1)))
    return fitted.new_tensor(_SHARES)[torch.stack(costs).argmin(0)]


def _powers(covariance: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.conj() * (covariance @ vectors)).real.sum(-2).clamp_min(0)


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
        return (abs_square(ud.mH @ self.ud) * _energy(self.gain)) @ abs_square(bs.mH @ self.bs).mT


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
        return abs_square(ud.mH @ self.dense[:, None] @ bs).sum(0)


_Part = _Rays | _Matrices


def _paths_of(channels: Links, system: System) -> Paths | None:
    """The paths of channels whose array responses hold over the whole band."""
    if system.beam_squint:
        return None
    if isinstance(channels, ImpairedPaths) and not channels.beam_squint:
        return channels.paths
    return channels if isinstance(channels, Paths) else None


def _shared_delays(channels: Links, system: System) -> Tensor | None:
    """The responses `[K, T]` of all delays, if there are no more than one link has paths."""
    if (paths := _paths_of(channels, system)) is None or system.subcarriers == 1:
        return None
    paths = paths.cleared()
    delays = paths.delay[paths.gain != 0].unique().double()
    if not 0 < len(delays) <= min(int(paths.num_paths.max()), _MOST_SHARED_DELAYS):
        return None
    return vandermonde(system.phase_slope * delays, system.subcarriers) / system.subcarriers**0.5


def _chunks(fold: _Fold, system: System) -> Iterator[_Part]:
    channels = fold.links
    first = factorise(channels[:1], system)
    paths, size = (
        _paths_of(channels, system),
        first.ud.numel() + first.gain.numel() + first.bs.numel(),
    )
    if paths is None:
        size += system.subcarriers * system.ud.antennas * system.bs.antennas
    step = max(_CHUNK // max(size, 1), 1)
    for start in range(0, len(channels), step):
        part = factorise(channels[start : start + step], system, torch.complex128)
        if fold.weights is not None:
            scale = fold.weights[start : start + step, None, None].sqrt()
            part = replace(part, gain=part.gain * scale.to(part.gain.device))
        if paths is None:
            yield _Matrices(part.dense())
        else:
            terms = (part.ud[:, 0], part.gain, part.bs[:, 0])
            present = part.gain[:, 0] != 0
            yield _Rays(*(each.transpose(0, 1)[:, present] for each in terms))


def _energy(columns: Tensor) -> Tensor:
    return abs_square(columns).sum(0)
