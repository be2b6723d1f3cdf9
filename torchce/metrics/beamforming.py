"""Beams for data, designed on a channel: the best single pair, and PCA hybrid beamforming."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.factors import Factors
from torchce.linalg import dominant_eigenvectors
from torchce.linalg.batched import on_host
from torchce.linalg.regularised import energy as energy_of
from torchce.linalg.regularised import loaded, soft_root
from torchce.system import System

# A direction with less than this share of the strongest one's energy is rounding.
_RESOLUTION = 1e-10
# Equal principal components are ordered by adding this share of their energy in the channel.
_TIE_BREAK = 1e-6
# Above so many paths, it pays to find the rank of their responses.
_MANY = 16


class AnalogStage(NamedTuple):
    """The phase shifters of one array, `weights = basis @ triangle`.

    Attributes:
        weights: Entries of unit modulus, `[B, antennas, RF chains]`; 0 for a chain that is off.
        basis: Orthonormal columns with the same span.
        triangle: Upper triangular, `[B, RF chains, RF chains]`.
    """

    weights: Tensor
    basis: Tensor
    triangle: Tensor


class HybridDesign(NamedTuple):
    """One analog stage for all subcarriers, and a digital one for each.

    Attributes:
        bs: The analog precoder.
        precoder: Each stream's unit vector in its basis, `[B, K, RF chains, streams]`.
        power: Each stream's share of the power, `[B, K, streams]`.
        ud: The analog combiner.
        combiner: Orthonormal columns in its basis, `[B, K, RF chains, streams]`. They span the
            MMSE combiner, and a rate depends on nothing but that span.
    """

    bs: AnalogStage
    precoder: Tensor
    power: Tensor
    ud: AnalogStage
    combiner: Tensor


def dominant_beams(channel: Factors) -> tuple[Tensor, Tensor]:
    """The unit-norm combiner `[B, K, N_UD]` and precoder `[B, K, N_BS]` with the largest gain."""
    ud_basis, core, bs_basis = _compressed(channel)
    left, right = dominant_singular_vectors(core)
    combiner = torch.einsum("bknr,bkr->bkn", ud_basis, left)
    precoder = torch.einsum("bknr,bkr->bkn", bs_basis, right)
    return _unit(combiner), _unit(precoder)


def dominant_singular_vectors(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The left and right ones of `[..., m, n]`, as `[..., m]` and `[..., n]`; zeros for zeros."""
    if matrix.shape[-2] > matrix.shape[-1]:
        right, left = dominant_singular_vectors(matrix.mH)
        return left, right

    def left_of(right: Tensor) -> Tensor:
        return (matrix @ right[..., None])[..., 0]

    def right_of(left: Tensor) -> Tensor:
        return (left.conj()[..., None, :] @ matrix)[..., 0, :].conj()

    # A scheme that ends in beams gives a matrix of rank one. There, a step of power iteration has
    # the exact value and gradient, for a small part of the cost of a decomposition.
    with torch.no_grad():
        rows = energy_of(matrix)
        strongest = matrix.take_along_dim(rows.argmax(-1)[..., None, None], -2)
        right = _unit(strongest[..., 0, :].conj())
        left = left_of(right)
        rounding = 100 * torch.finfo(rows.dtype).eps
        rank_one = (energy_of(left) >= (1 - rounding) * rows.sum(-1)).all()
    if not rank_one:
        left = dominant_eigenvectors(matrix @ matrix.mH, 1, check_finite=False)[..., 0]
        right = _unit(right_of(left))
        return _unit(left_of(right)), right
    return _unit(left_of(right)), _unit(right_of(_unit(left)))


def pca_beams(channel: Factors, system: System, noise_power: Tensor, streams: int) -> HybridDesign:
    """Designs both arrays' beams for a channel in double precision, within its factors' span."""
    ud_basis, core, bs_basis = _compressed(channel)
    noise_power = noise_power[:, None, None]

    best, energy = _principal(core.mH @ core, streams)
    bs = _analog(bs_basis, best, energy, system.bs_rf_chains)
    effective = core @ (bs_basis.mH @ bs.basis[:, None])
    precoder, energy = _principal(effective.mH @ effective, streams)
    power = water_fill(energy / noise_power)

    # The streams arrive orthogonal, so the MMSE combiner times the root of the received
    # covariance is each stream's response over the root of its power plus the noise.
    arriving = effective @ precoder
    weight = soft_root(power / (power * energy + noise_power))
    ud = _analog(ud_basis, arriving * weight[:, :, None], energy, system.ud_rf_chains)
    # Weighted least squares gives a combiner that spans the responses behind the analog stage.
    unit = arriving * ((power > 0) / soft_root(energy).where(energy > 0, 1))[:, :, None]
    combiner, _ = _orthonormalise((ud.basis[:, None].mH @ ud_basis) @ unit)
    return HybridDesign(bs, precoder, power, ud, combiner)


def water_fill(snr: Tensor) -> Tensor:
    """The shares of a unit power that maximise `sum log(1 + share snr)`; `snr` falls along `-1`."""
    floor = 1 / snr.where(snr > 0, 1)
    # Measuring from the lowest floor keeps the unit power from being lost in rounding.
    floor = floor - floor[..., :1]
    count = torch.arange(1, snr.shape[-1] + 1, device=snr.device)
    active = (snr > 0) & ((1 + floor.cumsum(-1)) / count > floor)
    level = (1 + (floor * active).sum(-1, keepdim=True)) / active.sum(-1, keepdim=True).clamp_min(1)
    return (level - floor) * active


def _analog(basis: Tensor, vectors: Tensor, energy: Tensor, rf_chains: int) -> AnalogStage:
    """The phases of the principal components of all subcarriers' vectors.

    An RF chain with no component left stays off.
    """
    total = energy.sum((1, 2), keepdim=True) / energy.shape[1]
    vectors = vectors * (1 + _TIE_BREAK * energy / total.where(total > 0, 1))[:, :, None]
    shared = basis.shape[1] == 1
    stack = (vectors if shared else basis @ vectors).transpose(1, 2).flatten(2)
    components, energy = _principal(stack @ stack.mH, rf_chains)
    components = basis[:, 0] @ components if shared else components
    phases = components.where(components != 0, 1).sgn() * (energy > 0)[:, None]
    return AnalogStage(phases, *_orthonormalise(phases))


def _principal(covariance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At most `count` leading eigenvectors and their values, with zeros past the rank."""
    vectors = dominant_eigenvectors(
        covariance, min(count, covariance.shape[-1]), check_finite=False
    )
    values = (vectors.conj() * (covariance @ vectors)).real.sum(-2)
    real = values > _RESOLUTION * values[..., :1].clamp_min(0)
    return vectors * real[..., None, :], values * real


def _unit(vectors: Tensor) -> Tensor:
    """Scaled to unit norm along the last axis. A zero vector stays zero."""
    energy = energy_of(vectors)[..., None]
    return vectors * energy.where(energy > 0, 1).rsqrt()


def _compressed(channel: Factors) -> tuple[Tensor, Tensor, Tensor]:
    """`(U, C, V)` with `H[k] = U C[k] V^H`, where `U` and `V` are orthonormal and `C` is small."""
    exists = (channel.gain != 0).any(1)[:, None, None]
    (ud_basis, ud), (bs_basis, bs) = (_compress(a * exists) for a in (channel.ud, channel.bs))
    return ud_basis, (ud * channel.gain[:, :, None]) @ bs.mH, bs_basis


def _compress(responses: Tensor) -> tuple[Tensor, Tensor]:
    """`(Q, R)` with `Q R = responses` and no more columns in `Q` than there are antennas."""
    batch, shared, antennas, paths = responses.shape
    if shared == 1 and paths > _MANY and not responses.requires_grad:
        # The atoms of a pursuit share their directions, so they span far less than their number.
        basis, values, _ = on_host(partial(torch.linalg.svd, full_matrices=False), responses)
        rank = int((values.square() > 1e-2 * _RESOLUTION * values[..., :1].square()).sum(-1).max())
        basis = basis[..., : max(rank, 1)]
        return basis, basis.mH @ responses
    if 0 < paths < antennas:
        return _orthonormalise(responses)
    identity = torch.eye(antennas, dtype=responses.dtype, device=responses.device)
    return identity.expand(batch, 1, -1, -1), responses


def _orthonormalise(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """QR by Cholesky. A dependent column gives next to nothing in `Q`, and a finite gradient."""
    upper = torch.linalg.cholesky_ex(loaded(matrix.mH @ matrix, 1e-13)).L.mH
    return torch.linalg.solve_triangular(upper, matrix, upper=True, left=False), upper
