"""PCA hybrid beamforming: one analog stage for all subcarriers, a digital one for each."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.factors import Factors
from torchce.linalg import dominant_eigenvectors
from torchce.linalg.batched import on_host
from torchce.linalg.regularised import loaded, soft_root
from torchce.system import System

# A direction with less than this share of the strongest one's energy is rounding.
_RESOLUTION = 1e-10
# Equal principal components are told apart by so much of their energy in the channel.
_TIE_BREAK = 1e-6
# Above so many paths, it pays to find the rank of their responses.
_MANY = 16


class Beams(NamedTuple):
    """A hybrid design. A rate depends only on the span of the combiner, so that is what is kept.

    Attributes:
        analog_precoder: An orthonormal basis of `F_RF`, `[B, N_BS, RF chains]`.
        precoder: Each stream's unit vector in that basis, `[B, K, RF chains, streams]`.
        power: Each stream's share of the power, `[B, K, streams]`.
        analog_combiner: An orthonormal basis of `W_RF`, `[B, N_UD, RF chains]`.
        combiner: An orthonormal basis of `W_RF W_BB` in that one, `[B, K, RF chains, streams]`.
    """

    analog_precoder: Tensor
    precoder: Tensor
    power: Tensor
    analog_combiner: Tensor
    combiner: Tensor


def pca_beams(channel: Factors, system: System, noise_power: Tensor, streams: int) -> Beams:
    """Designs both ends for a channel in double precision, within the span of its factors."""
    exists = (channel.gain != 0).any(1)[:, None, None]
    (ud_basis, ud), (bs_basis, bs) = (_compress(a * exists) for a in (channel.ud, channel.bs))
    core = (ud * channel.gain[:, :, None]) @ bs.mH
    noise_power = noise_power[:, None, None]

    best, energy = _principal(core.mH @ core, streams)
    analog_precoder = _analog(bs_basis, best, energy, system.bs_rf_chains)
    effective = core @ (bs_basis.mH @ analog_precoder[:, None])
    precoder, energy = _principal(effective.mH @ effective, streams)
    power = water_fill(energy / noise_power)

    # The streams arrive orthogonal, so the MMSE combiner times the root of the received
    # covariance is each stream's response over the root of its power plus the noise.
    arriving = effective @ precoder
    weight = soft_root(power / (power * energy + noise_power))
    analog_combiner = _analog(ud_basis, arriving * weight[:, :, None], energy, system.ud_rf_chains)
    # Weighted least squares gives a combiner that spans the responses behind the analog stage.
    unit = arriving * ((power > 0) / soft_root(energy).where(energy > 0, 1))[:, :, None]
    combiner, _ = _orthonormalise((analog_combiner[:, None].mH @ ud_basis) @ unit)
    return Beams(analog_precoder, precoder, power, analog_combiner, combiner)


def water_fill(snr: Tensor) -> Tensor:
    """The shares of a unit power that maximise `sum log(1 + share snr)`; `snr` falls along `-1`."""
    floor = 1 / snr.where(snr > 0, 1)
    # Measuring from the lowest floor keeps the unit power from being lost in rounding.
    floor = floor - floor[..., :1]
    count = torch.arange(1, snr.shape[-1] + 1, device=snr.device)
    active = (snr > 0) & ((1 + floor.cumsum(-1)) / count > floor)
    level = (1 + (floor * active).sum(-1, keepdim=True)) / active.sum(-1, keepdim=True).clamp_min(1)
    return (level - floor) * active


def _analog(basis: Tensor, vectors: Tensor, energy: Tensor, rf_chains: int) -> Tensor:
    """An orthonormal basis for the phases of the principal components of all subcarriers' vectors.

    An RF chain with no component left stays off.
    """
    total = energy.sum((1, 2), keepdim=True) / energy.shape[1]
    vectors = vectors * (1 + _TIE_BREAK * energy / total.where(total > 0, 1))[:, :, None]
    shared = basis.shape[1] == 1
    stack = (vectors if shared else basis @ vectors).transpose(1, 2).flatten(2)
    components, energy = _principal(stack @ stack.mH, rf_chains)
    components = basis[:, 0] @ components if shared else components
    phases = components.where(components != 0, 1).sgn() * (energy > 0)[:, None]
    return _orthonormalise(phases)[0]


def _principal(covariance: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """At most `count` leading eigenvectors and their values, with zeros past the rank."""
    vectors = dominant_eigenvectors(
        covariance, min(count, covariance.shape[-1]), check_finite=False
    )
    values = (vectors.conj() * (covariance @ vectors)).real.sum(-2)
    real = values > _RESOLUTION * values[..., :1].clamp_min(0)
    return vectors * real[..., None, :], values * real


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
