"""Gauss-Newton steps on the directions and delays of all paths together."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.channel.pilot_grid import on_pilots
from torchce.channel.steering import steering, vandermonde
from torchce.channel.terms import LinearPhase, ramp
from torchce.linalg.constants import on_device
from torchce.linalg.regularised import identity_like, in_double, loaded, real_diagonal, solve
from torchce.receivers.atoms import Atoms, projected_hessian


class PathModel:
    """`Y[m, o, k] = sum_l b_m(mu_l, nu_l) c[l, o] exp(j k omega_l)`, with `b = matrix a`.

    The amplitudes `c` hold the gain and all that the other end did, and are solved for, so only
    the frequencies `[B, L, 3]` are searched (variable projection). They are the spatial frequencies
    `(mu, nu)`, and the phase difference `omega` between subcarriers.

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
        subcarrier = torch.arange(subcarriers, device=matrix.device)
        # Derivatives about the centre, in units of the resolution, are well conditioned.
        axes = (
            ramp(antenna % array[0], 0, array[0] - 1, matrix.real),
            ramp(antenna // array[0], 0, array[1] - 1, matrix.real),
            ramp(subcarrier, first, last, matrix.real),
        )
        horizontal, vertical, self.by_omega = map(_derivative, axes)
        self.with_derivatives = torch.cat([matrix, matrix * horizontal, matrix * vertical])
        resolutions = [each.resolution[0] for each in axes]
        self.resolution = on_device(resolutions, matrix.device, matrix.real.dtype)

    def atoms(self, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        """Each path's response over the outputs `[B, L, M]` and the subcarriers `[B, L, K]`."""
        arrays, delay_responses = self._steering(frequencies)
        return arrays @ self.matrix.mT, delay_responses

    def amplitudes(
        self, outputs: Tensor, noise: Tensor, space: Tensor, delay_responses: Tensor
    ) -> Tensor:
        """The `c [B, L, symbols]` that fit `outputs [B, M, symbols, K]` best with these atoms."""
        matched = in_double(_matched(outputs, space[:, None], delay_responses[:, None])[:, 0, 0])
        gram = in_double(Atoms([space[:, None]], [delay_responses[:, None]]).gram())
        return solve(_with_prior(gram, matched, noise), matched).to(outputs.dtype)

    def step(
        self, outputs: Tensor, noise: Tensor, frequencies: Tensor, mask: Tensor | None = None
    ) -> Tensor:
        """The frequencies after one damped step, of at most a third of the resolution.

        Paths outside `mask [B, L]` explain nothing, and stay where they are.
        """
        count = frequencies.shape[1]
        arrays, delay_responses = self._steering(frequencies)
        arrays = arrays if mask is None else arrays * mask[..., None]
        space = (arrays @ self.with_derivatives.mT).unflatten(-1, (3, -1)).transpose(1, 2)
        delay_responses = torch.stack([delay_responses, delay_responses * self.by_omega], 1)
        # Four families of atoms: the paths, and their derivatives by mu, nu and omega.
        matched = _matched(outputs, space, delay_responses)
        matched = in_double(torch.cat([matched[:, :, 0], matched[:, :1, 1]], 1).flatten(1, 2))
        gram = in_double(Atoms([space], [delay_responses]).gram())

        paths = _with_prior(gram[:, :count, :count], matched[:, :count], noise)
        amplitudes = solve(paths, matched[:, :count])
        gains = amplitudes.repeat(1, 3, 1)
        hessian = projected_hessian(gram, paths, gains)
        # The derivatives, matched to the residual.
        left = matched[:, count:] - gram[:, count:, :count] @ amplitudes
        gradient = (gains.conj() * left).real.sum(-1, keepdim=True)
        # A path that is barely above the noise, or hidden by another, should not leap.
        damping = 4 * noise[:, None, None] * identity_like(hessian)
        move = (
            solve(loaded(hessian + damping, _diagonal_loading(noise)), gradient)
            .view(-1, 3, count)
            .mT
        )
        return frequencies + move.clamp(-1 / 3, 1 / 3).to(frequencies.dtype) * self.resolution

    def _steering(self, frequencies: Tensor) -> tuple[Tensor, Tensor]:
        arrays = steering(frequencies[..., :2], self.array)
        delay_responses = on_pilots(vandermonde(frequencies[..., 2], self.subcarriers), self.pilots)
        return arrays.mT.contiguous(), delay_responses.mT


def _derivative(axis: LinearPhase) -> Tensor:
    return 1j * axis.resolution[0] * axis.positions[0]


def _matched(outputs: Tensor, space: Tensor, delay_responses: Tensor) -> Tensor:
    """Correlates with `[B, P, L, M]` and `[B, Q, L, K]`, giving `[B, P, Q, L, symbols]`."""
    along = delay_responses.flatten(1, 2).conj_physical() @ outputs.flatten(1, 2).mT
    along = along.view(len(along), delay_responses.shape[1], -1, *outputs.shape[1:3])
    matched = space.transpose(1, 2).conj_physical()[:, None] @ along
    return matched.permute(0, 3, 1, 2, 4)


def _diagonal_loading(like: Tensor) -> float:
    return max(torch.finfo(like.dtype).eps, 1e-13)


def _with_prior(gram: Tensor, matched: Tensor, noise: Tensor) -> Tensor:
    """Adds a Gaussian prior on the amplitudes, which keeps two close paths from cancelling."""
    energy = real_diagonal(gram)
    power = matched.abs().square().sum((1, 2)) / energy.square().sum(1).clamp_min(1e-100)
    ridge = noise * matched.shape[-1] / (power + 1e-100)
    return loaded(gram + ridge[:, None, None] * identity_like(gram), _diagonal_loading(noise))
