"""Fitting the frequencies and gains of several paths together."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.linalg.regularised import energy, in_double, real_diagonal, solve
from torchce.receivers.joint.model import Measurements

# A step is at most this share of the resolution, within which the model is nearly linear.
_LONGEST_STEP = 0.35
# The damping of the first step, and the least after a failed one, as shares of the curvature.
_FIRST_DAMPING, _AFTER_FAILURE = 1e-3, 0.03
# A prior of a quarter of a resolution on each step, so that a faint path does not leap.
_STEP_PRIOR = 8
# A step must promise to lower the cost by so many noise powers, plus this share of what the paths
# leave unexplained.
_MIN_DECREASE, _MIN_DECREASE_SHARE = 0.3, 0.01
_MANY_ROWS = 32


class Fit(NamedTuple):
    """Paths with the gains `g` that minimise the cost `|Y - A g|^2 + ridge |g|^2`.

    The ridge is a Gaussian prior on the gains. It keeps two close paths from cancelling each other
    with huge ones.

    Attributes:
        frequencies: `[B, L, 5]`.
        mask: Which entries are paths, `[B, L]`.
        ridge: The noise power over the gains' prior variance, `[B]`.
        gain: `[B, L]`.
        gram: `A^H A` with the ridge on its diagonal, `[B, L, L]`.
        residual: `Y - A g`, `[B, M, taps]`.
    """

    frequencies: Tensor
    mask: Tensor
    ridge: Tensor
    gain: Tensor
    gram: Tensor
    residual: Tensor

    @property
    def cost(self) -> Tensor:
        """`[B]`."""
        return energy(self.residual, 2) + self.ridge * energy(self.gain)


def fit_gains(measured: Measurements, frequencies: Tensor, mask: Tensor) -> Fit:
    """The best gains for these frequencies."""
    return _fit(measured, frequencies, mask, *measured.atoms(frequencies))


def refit(measured: Measurements, frequencies: Tensor, mask: Tensor, steps: int) -> Tensor:
    """The frequencies after up to `steps` Levenberg-Marquardt steps.

    The gains are solved for at every step (variable projection). A step is kept only if it lowers
    the cost, and a link stops once a step promises next to nothing. The curvature costs the most,
    so each one serves two steps.
    """
    result, links = frequencies.clone(), torch.arange(len(measured), device=mask.device)
    fit, slope, derivatives = _linearise(measured, frequencies, mask)
    cost, ridge, curvature = fit.cost, fit.ridge, _curvature(fit, *derivatives)
    damping = torch.full_like(cost, _FIRST_DAMPING)
    for step in range(steps):
        unexplained = (cost - measured.noise_power * measured.size).clamp_min(0)
        move = _gauss_newton_step(curvature, slope, damping, measured.noise_power)
        min_decrease = _MIN_DECREASE * measured.noise_power + _MIN_DECREASE_SHARE * unexplained
        active = ((move * slope).sum(-1) > min_decrease).nonzero()[:, 0]
        if not len(active):
            break
        measured = measured[active]
        state = (links, frequencies, mask, ridge, cost, curvature, slope, damping, move)
        links, frequencies, mask, ridge, cost, curvature, slope, damping, move = (
            each[active] for each in state
        )
        tried = frequencies + _in_radians(measured, move.clamp(-_LONGEST_STEP, _LONGEST_STEP))
        last = step + 1 == steps
        if last:
            fit, new_slope = _fit(measured, tried, mask, *measured.atoms(tried), ridge), slope
        else:
            fit, new_slope, derivatives = _linearise(measured, tried, mask, ridge)
        new_cost = fit.cost
        better = new_cost < cost
        result[links] = frequencies = tried.where(better[:, None, None], frequencies)
        if step % 2 and not last:
            curvature = _curvature(fit, *derivatives).where(better[:, None, None], curvature)
        slope, cost = new_slope.where(better[:, None], slope), new_cost.where(better, cost)
        damping = torch.where(better, damping / 5, (damping * 10).clamp_min(_AFTER_FAILURE))
    return result


def with_gradient(measured: Measurements, frequencies: Tensor, mask: Tensor) -> Tensor:
    """The same frequencies, with the gradient of the minimum that they have reached.

    At a minimum the cost's slope is zero. By the implicit function theorem, the frequencies then
    follow the samples and the soundings as one more Gauss-Newton step does.
    """
    fit, slope, derivatives = _linearise(measured, frequencies, mask)
    curvature = _curvature(fit, *derivatives)
    move = _gauss_newton_step(curvature, slope, torch.zeros_like(fit.ridge), measured.noise_power)
    return frequencies + _in_radians(measured, move - move.detach())


def refine_peaks(measured: Measurements, residual: Tensor, frequencies: Tensor) -> Tensor:
    """One Gauss-Newton step of each of `frequencies [B, C, 5]` alone, towards a peak of its match.

    A candidate is one path, so this is `refit` for many fits of one path side by side.
    """
    space, tones = measured.derivatives(frequencies[:, :, None])
    matched = _match_derivatives(residual, space, tones)
    gram = _derivative_gram(space, tones)
    size = gram[..., :1, 0].real.clamp_min(torch.finfo(frequencies.dtype).tiny)
    gain, overlap = matched[..., :1] / size, gram[..., 1:, 0]
    projected = gram[..., 1:, 1:] - (overlap / size)[..., None] * overlap[..., None, :].conj()
    curvature = gain.abs().square()[..., None] * projected.real
    slope = (gain.conj() * (matched[..., 1:] - overlap * gain)).real
    move = _gauss_newton_step(curvature, slope, size.new_zeros(()), measured.noise_power[:, None])
    return frequencies + _in_radians(measured, move.clamp(-0.5, 0.5))[:, :, 0]


def normal_equations(samples: Tensor, space: Tensor, tones: Tensor) -> tuple[Tensor, Tensor]:
    """`A^H A`, `[B, L, L]`, and `A^H Y`, `[B, L]`, for these atoms, in double precision."""
    matched = torch.linalg.vecdot(space, tones.conj_physical() @ samples.mT)
    return in_double(_gram(space) * _gram(tones)), in_double(matched)


def _fit(
    measured: Measurements,
    frequencies: Tensor,
    mask: Tensor,
    space: Tensor,
    tones: Tensor,
    ridge: Tensor | None = None,
) -> Fit:
    tones = tones * mask[..., None]
    gram, matched = normal_equations(measured.samples, space, tones)
    sizes = real_diagonal(gram).detach()
    if ridge is None:
        variance = energy(matched.detach()) / sizes.square().sum(-1).clamp_min(1e-100)
        ridge = measured.noise_power / (variance + 1e-30)
    # The load is for paths that differ by no more than the samples' rounding.
    load = ridge[:, None] + 10 * torch.finfo(frequencies.dtype).eps * sizes
    gram = gram + torch.diag_embed(load.where(mask, 1))
    gain = solve(gram, matched[..., None]).to(space.dtype)
    residual = torch.baddbmm(measured.samples, space.mT, gain * tones, alpha=-1)
    return Fit(frequencies, mask, ridge, gain[..., 0], gram, residual)


def _linearise(
    measured: Measurements, frequencies: Tensor, mask: Tensor, ridge: Tensor | None = None
) -> tuple[Fit, Tensor, tuple[Tensor, Tensor]]:
    """The fit, its cost's downward slope `[B, 5 L]`, and both factors of the atoms' derivatives.

    With `D` those derivatives times their gains, the slope is `Re(D^H residual)`.
    """
    space, tones = measured.derivatives(frequencies)
    fit = _fit(measured, frequencies, mask, space[:, 0], tones[:, 0], ridge)
    tones, count = tones * mask[:, None, :, None], mask.shape[1]
    gain = fit.gain.repeat(1, 5)
    slope = (gain.conj() * _match_derivatives(fit.residual, space, tones)[:, count:]).real
    return fit, slope, (space, tones)


@torch.no_grad()
def _curvature(fit: Fit, space: Tensor, tones: Tensor) -> Tensor:
    """`Re(D^H P D)`, `[B, 5 L, 5 L]`, where `P` is the projection off the atoms."""
    gain, count = fit.gain.repeat(1, 5), fit.mask.shape[1]
    gram = _derivative_gram(space, tones)
    overlap = gram[:, :count, count:]
    along = solve(fit.gram, in_double(overlap)).to(gram.dtype)
    projected = torch.baddbmm(gram[:, count:, count:], overlap.mH, along, alpha=-1)
    return projected.mul_(gain.conj()[:, :, None]).mul_(gain[:, None]).real


def _match_derivatives(samples: Tensor, space: Tensor, tones: Tensor) -> Tensor:
    """The matches of the atoms, and then of their five derivatives, `[B, ..., 6 L]`."""
    along = tones.flatten(1, -2).conj_physical() @ samples.mT
    plain, sloped = along.view(*tones.shape[:-1], -1).split(1, -3)
    by_space = torch.linalg.vecdot(space, plain)
    by_delay = torch.linalg.vecdot(space[..., :1, :, :], sloped)
    return torch.cat([by_space, by_delay], -2).flatten(-2)


def _derivative_gram(space: Tensor, tones: Tensor) -> Tensor:
    """The Gram matrix of the atoms and their five derivatives, `[B, ..., 6 L, 6 L]`."""
    count = space.shape[-2]
    spatial, spectral = (
        _gram(each.flatten(-3, -2)).unflatten(-1, (-1, count)).unflatten(-3, (-1, count))
        for each in (space, tones)
    )
    # Each of the six families is a spatial part times a tone. These slices pick both factors.
    by_space = slice(0, 5), slice(0, 1)  # The atoms and their four spatial derivatives.
    by_delay = slice(0, 1), slice(1, 2)  # The plain spatial part, times the tone's derivative.

    def block(rows: tuple[slice, slice], columns: tuple[slice, slice]) -> Tensor:
        return spatial[..., rows[0], :, columns[0], :] * spectral[..., rows[1], :, columns[1], :]

    top = torch.cat([block(by_space, by_space), block(by_space, by_delay)], -2)
    bottom = torch.cat([block(by_delay, by_space), block(by_delay, by_delay)], -2)
    return torch.cat([top, bottom], -4).flatten(-2).flatten(-3, -2)


def _gauss_newton_step(
    curvature: Tensor, slope: Tensor, damping: Tensor, noise_power: Tensor
) -> Tensor:
    """`(curvature + damping and prior)^-1 slope`, in resolutions."""
    share = damping.clamp_min(100 * torch.finfo(slope.dtype).eps).to(slope.dtype)
    load = share[..., None] * real_diagonal(curvature).abs() + _STEP_PRIOR * noise_power[..., None]
    return solve(curvature + torch.diag_embed(load), slope[..., None])[..., 0]


def _in_radians(measured: Measurements, move: Tensor) -> Tensor:
    """A step `[..., 5 L]` in resolutions as one of the frequencies, `[..., L, 5]`."""
    return move.unflatten(-1, (5, -1)).mT * (2 * math.pi / move.new_tensor(measured.sizes))


def _gram(rows: Tensor) -> Tensor:
    """The inner products `conj(rows[i]) . rows[j]`.

    Their real part is symmetric and their imaginary part skew, so one real matrix holds both. It
    takes half the multiplications, which pays for many rows.
    """
    if rows.shape[-2] < _MANY_ROWS:
        return (rows @ rows.mH).mT
    turned, plain = (torch.view_as_real(each).flatten(-2) for each in (rows * (0.5 - 0.5j), rows))
    both = turned @ plain.mT
    return torch.complex(both + both.mT, both.mT - both)
