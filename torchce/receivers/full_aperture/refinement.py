"""Gauss-Newton steps on the directions and delays of all paths together."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.channel.pilot_grid import on_pilots
from torchce.channel.steering import steering, vandermonde
from torchce.linalg.regularised import identity_like, in_double, loaded, real_diagonal, solve


class PathModel:
    """`Y[m, o, k] = sum_l b_m(mu_l, nu_l) c[l, o] exp(j k omega_l)`, with `b = matrix a`.

    The amplitudes `c` hold the gain and all that the other end did, and are solved for, so only
    the frequencies `[B, L, 3]` are searched (variable projection). They are the phase steps
    `(mu, nu)` between antennas and `omega` between subcarriers.

    Args:
        matrix: The whitened combiner, `[M, antennas]`.
        array: The antennas' layout.
        subcarriers: `K`.
        pilots: The subcarriers that have samples, in order, if not all.
    """

    def __init__(
        self,
        matrix: Tensor,
        array: tuple[int, int],
        subcarriers: int,
        pilots: Sequence[int] | None = None,
    ) -> None:
        self.matrix, self.array, self.subcarriers = matrix, array, subcarriers
        self.pilots = pilots
        first, last = (0, subcarriers - 1) if pilots is None else (pilots[0], pilots[-1])
        antenna = torch.arange(matrix.shape[1], device=matrix.device)
        tone = torch.arange(subcarriers, device=matrix.device)
        # Derivatives about the centre, in units of the resolution, are well conditioned.
        horizontal = _slope(antenna % array[0], array[0], matrix.dtype)
        vertical = _slope(antenna // array[0], array[1], matrix.dtype)
        self.with_slopes = torch.cat([matrix, matrix * horizontal, matrix * vertical])
        self.tone_slope = _slope(tone - first, last - first + 1, matrix.dtype)
        self.resolution = 2 * math.pi / matrix.real.new_tensor([*array, last - first + 1])

    def atoms(self, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """Each path's response over the outputs `[B, L, M]` and the subcarriers `[B, L, K]`."""
        arrays, tones = self._steering(frequencies)
        return arrays @ self.matrix.mT, tones

    def amplitudes(self, outputs: Tensor, noise: Tensor, space: Tensor, tones: Tensor) -> Tensor:
        """The `c [B, L, symbols]` that fit `outputs [B, M, symbols, K]` best with these atoms."""
        matched = in_double(_matched(outputs, space[:, None], tones[:, None])[:, 0, 0])
        gram = _gram(space) * _gram(tones)
        return solve(_with_prior(gram, matched, noise), matched).to(outputs.dtype)

    def step(
        self, outputs: Tensor, noise: Tensor, frequencies: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        """The frequencies after one damped step, of at most a third of the resolution.

        Paths outside `mask [B, L]` explain nothing, and stay where they are.
        """
        count = frequencies.shape[1]
        arrays, tones = self._steering(frequencies)
        arrays = arrays if mask is None else arrays * mask[..., None]
        space = (arrays @ self.with_slopes.mT).unflatten(-1, (3, -1)).transpose(1, 2)
        tones = torch.stack([tones, tones * self.tone_slope], 1)
        # Four families of atoms: the paths, and their derivatives by mu, nu and omega.
        matched = _matched(outputs, space, tones)
        matched = in_double(torch.cat([matched[:, :, 0], matched[:, :1, 1]], 1).flatten(1, 2))
        # Each family is a spatial part times a tone. These are the rows of both, family by family.
        plain, by_mu, by_nu = torch.arange(3 * count, device=outputs.device).view(3, count)
        plain_tone, by_omega = torch.arange(2 * count, device=outputs.device).view(2, count)
        in_space = torch.cat([plain, by_mu, by_nu, plain])
        in_tone = torch.cat([plain_tone, plain_tone, plain_tone, by_omega])
        gram = _gram(space.flatten(1, 2))[:, in_space[:, None], in_space]
        gram = gram * _gram(tones.flatten(1, 2))[:, in_tone[:, None], in_tone]

        # Solving for the amplitudes projects the paths out of the derivatives and of the samples.
        paths = _with_prior(gram[:, :count, :count], matched[:, :count], noise)
        rows = torch.cat([gram[:, :, count:], matched], 2)
        solved = solve(paths, rows[:, :count])
        projected = rows[:, count:] - gram[:, count:, :count] @ solved
        amplitudes = solved[..., 3 * count :].repeat(1, 3, 1)
        curvature = (projected[..., : 3 * count] * (amplitudes.conj() @ amplitudes.mT)).real
        slope = (amplitudes.conj() * projected[..., 3 * count :]).real.sum(-1, keepdim=True)
        # A path that is barely above the noise, or hidden by another, should not leap.
        damping = 4 * noise[:, None, None] * identity_like(curvature)
        move = solve(loaded(curvature + damping, _load(noise)), slope).view(-1, 3, count).mT
        return frequencies + move.clamp(-1 / 3, 1 / 3).to(frequencies.dtype) * self.resolution

    def _steering(self, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        arrays = steering(frequencies[..., :2], self.array)
        tones = on_pilots(vandermonde(frequencies[..., 2], self.subcarriers), self.pilots)
        return arrays.mT.contiguous(), tones.mT


def _slope(index: Tensor, size: int, dtype: torch.dtype) -> Tensor:
    return (index.to(dtype) - (size - 1) / 2) * (2j * math.pi / size)


def _matched(outputs: Tensor, space: Tensor, tones: Tensor) -> Tensor:
    """Matches `space [B, P, L, M]` and `tones [B, Q, L, K]`, giving `[B, P, Q, L, symbols]`."""
    along = tones.flatten(1, 2).conj_physical() @ outputs.flatten(1, 2).mT
    along = along.view(len(along), tones.shape[1], -1, *outputs.shape[1:3])
    matched = space.transpose(1, 2).conj_physical()[:, None] @ along
    return matched.permute(0, 3, 1, 2, 4)


def _gram(rows: Tensor) -> Tensor:
    return in_double(rows.conj() @ rows.mT)


def _load(like: Tensor) -> float:
    return max(torch.finfo(like.dtype).eps, 1e-13)


def _with_prior(gram: Tensor, matched: Tensor, noise: Tensor) -> Tensor:
    """Adds a Gaussian prior on the amplitudes, which keeps two close paths from cancelling."""
    energy = real_diagonal(gram)
    power = matched.abs().square().sum((1, 2)) / energy.square().sum(1).clamp_min(1e-100)
    ridge = noise * matched.shape[-1] / (power + 1e-100)
    return loaded(gram + ridge[:, None, None] * identity_like(gram), _load(noise))
