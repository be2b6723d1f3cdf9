"""The LMMSE estimate `h = R A^H (A R A^H + noise I)^-1 y` over all subcarriers and antennas.

The axes are `b` link, `t` tap, `k` subcarrier, `d` basis vector over the pilots, `m` and `s` the
vectors and columns of a `Comb`, and `i` and `j` the eigenvectors at the UD and the BS. Where all
links share a sounding, `l` has size 1. Otherwise `l` is the link, and `b` has size 1.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchce.channel.models.covariance import Covariance
from torchce.checks import check_size
from torchce.linalg.regularised import abs_square
from torchce.receivers.linear import MOST_ENTRIES, ROUNDING, Comb, blank_channel, chunks, of_links
from torchce.system import System

# Conjugate gradients over the samples end when the residual's energy has fallen by this factor.
_TOLERANCE = {torch.complex64: 1e-5, torch.complex128: 1e-16}
# Those over the coefficients end when it is this share of the estimate's error. Up to so many
# coefficients in double precision, they go on to the exact solution.
_ACCURACY, _EXACT, _FEW_COEFFICIENTS = 2e-4, 1e-12, 2**14
_MOST_ITERATIONS = 500
# In a likelihood, the noise counts as at least this share of the samples' power.
_MODEL_ERROR = 1e-6

Operator = Callable[[Tensor], Tensor]


class SampleCovariance:
    """The covariance of one comb's samples, `A R A^H = sum_t f[t] f[t]^H (x) G[t]`.

    `f[t]` is a tap's frequency response on the pilots, and `G[t]` its covariance among the samples
    of one subcarrier. In the basis of the taps' singular vectors over the pilots, that matrix is
    block diagonal if the taps are orthogonal, and close to it otherwise.

    Attributes:
        basis: Those singular vectors, `[pilots, D]`.
        mixing: The taps in that basis, `[D, T]`.
        values: The eigenvalues of the diagonal blocks, `[B or 1, D, M]`.
        vectors: Their eigenvectors, `[B or 1, D, M, M]`.
    """

    def __init__(self, comb: Comb, covariance: Covariance, grams: Tensor) -> None:
        self.comb, band = comb, covariance.band[comb.pilots]
        strength = covariance.power.sum((1, 2)).sqrt()
        basis, values, _ = torch.linalg.svd(band * strength, full_matrices=False)
        self.basis = basis[:, values.square() >= ROUNDING * values[0].square()]
        self.mixing = self.basis.mH @ band
        shares = self.mixing * self.mixing.conj()
        blocks = [torch.linalg.eigh(torch.tensordot(row, grams, 1)) for row in shares]
        self.values, self.vectors = (torch.stack(each, 1) for each in zip(*blocks, strict=True))

    def white(self, samples: Sequence[Tensor]) -> Tensor:
        """The comb's whitened samples, `[l, b, pilots, M]`."""
        white = self.comb.whiten(samples[self.comb.round][:, self.comb.pilots])
        return white.unflatten(0, (len(self.values), -1))

    def in_basis(self, white: Tensor) -> Tensor:
        """Whitened samples as `[l, D, M, b]`."""
        return torch.einsum("kd,lbkm->ldmb", self.basis.conj(), white)

    def solve(self, vector: Tensor, noise: Tensor) -> Tensor:
        """`(blocks + noise I)^-1 vector` for `[l, D, M, b]`."""
        return self.vectors @ ((vector.mH @ self.vectors).mH / (self.values[..., None] + noise))

    def log_likelihood(self, samples: Sequence[Tensor], noise_power: Tensor) -> Tensor:
        """The Gaussian log-density of the whitened samples under the diagonal blocks, `[B]`."""
        white = self.white(samples)
        power, size = abs_square(white).sum((2, 3)), white[0, 0].numel()
        floor = _MODEL_ERROR * power / size + torch.finfo(torch.float32).tiny
        noise = noise_power.double().reshape(power.shape).maximum(floor)
        inside = abs_square(self.in_basis(white).mH @ self.vectors).transpose(1, 2)
        variance = self.values.clamp_min(0)[:, None] + noise[..., None, None]
        cost = (inside / variance + (torch.pi * variance).log()).sum((2, 3))
        # Outside the basis there is only noise.
        outside, dimensions = power - inside.sum((2, 3)), size - self.values[0].numel()
        return -(cost + outside / noise + dimensions * (torch.pi * noise).log()).flatten()


class Wiener:
    """The estimate from one comb, by conjugate gradients over the samples.

    The diagonal blocks of the `SampleCovariance` precondition them, so they end after one step if
    the taps are orthogonal.
    """

    def __init__(self, system: System, comb: Comb, covariance: Covariance) -> None:
        self.system, self.covariance = system, covariance
        self.ud, self.bs = _projections(comb, covariance)
        self.grams = _tap_grams(comb, covariance)
        self.blocks = SampleCovariance(comb, covariance, self.grams)
        self.log_likelihood = self.blocks.log_likelihood

    def __call__(self, samples: Sequence[Tensor], noise_power: Tensor) -> Tensor:
        """Each sounding's samples and the noise powers `[B]` give a dense channel."""
        blocks, mixing, prior = self.blocks, self.blocks.mixing, self.covariance
        noise = noise_power.double().reshape(len(blocks.values), 1, 1, -1)
        noise = noise.maximum(ROUNDING * blocks.values.amax((1, 2))[:, None, None, None])

        def multiply(vector: Tensor) -> Tensor:
            taps = self.grams @ torch.einsum("dt,ldmb->tlmb", mixing.conj(), vector)
            return torch.einsum("dt,tlmb->ldmb", mixing, taps) + noise * vector

        right, tolerance = blocks.in_basis(blocks.white(samples)), _TOLERANCE[samples[0].dtype]
        solution = _conjugate_gradients(
            multiply,
            lambda it: blocks.solve(it, noise),
            right,
            (1, 2),
            lambda first: tolerance * first,
        )
        weights = torch.einsum("dt,ldmb->lbtm", mixing.conj(), solution).flatten(0, 1)

        channel = blank_channel(samples[0], self.system)
        for links in chunks(channel):
            correlations = _adjoint(
                of_links(self.ud, links), of_links(self.bs, links), weights[links]
            )
            channel[links] = _dense(
                prior.band, prior.ud, (prior.power * correlations).to(channel), prior.bs
            )
        return channel


class JointWiener:
    """The same estimate from several combs or rounds, whose samples are too many to factorise.

    With `h = U P^(1/2) z`, where `U` has the covariance's eigenvectors and `P` their powers,
    conjugate gradients solve

        (P^(1/2) U^H A^H A U P^(1/2) + noise I) z = P^(1/2) U^H A^H y

    Random beams leave `U^H A^H A U` close to its diagonal, which preconditions them.
    """

    def __init__(self, system: System, combs: list[Comb], covariance: Covariance) -> None:
        self.system, self.combs, self.covariance = system, combs, covariance
        self.projections = [_projections(comb, covariance) for comb in combs]
        self.bands = [covariance.band[comb.pilots] for comb in combs]
        gains = [
            abs_square(band).sum(0)[:, None, None] * (abs_square(ud).sum(3).mT @ abs_square(bs))
            for band, (ud, bs) in zip(self.bands, self.projections, strict=True)
        ]
        # The energy that each coefficient adds to the samples, `[B or 1, T, I, J]`.
        self.energy = covariance.power * torch.stack(gains).sum(0)

    def __call__(self, samples: Sequence[Tensor], noise_power: Tensor) -> Tensor:
        """Each sounding's samples and the noise powers `[B]` give a dense channel."""
        channel = blank_channel(samples[0], self.system)
        for links in chunks(channel):
            channel[links] = self._estimate(
                [it[links] for it in samples], noise_power[links], links
            )
        return channel

    def log_likelihood(self, samples: Sequence[Tensor], noise_power: Tensor) -> Tensor:
        """The sum of the combs' log-densities, as if they were independent, `[B]`."""
        return torch.stack([it.log_likelihood(samples, noise_power) for it in self._blocks]).sum(0)

    @cached_property
    def _blocks(self) -> list[SampleCovariance]:
        prior = self.covariance
        with torch.inference_mode(False), torch.no_grad():
            return [SampleCovariance(comb, prior, _tap_grams(comb, prior)) for comb in self.combs]

    def _estimate(self, samples: list[Tensor], noise_power: Tensor, links: slice) -> Tensor:
        like, prior = samples[0], self.covariance
        energy = of_links(self.energy, links).to(like.real)
        floor = ROUNDING * energy.amax((1, 2, 3), keepdim=True)
        noise = noise_power[:, None, None, None].maximum(floor)
        diagonal = energy + self._interference(energy, noise)
        # Each coefficient that the samples resolve takes one noise power into the estimate.
        error = noise * (energy / diagonal).sum((1, 2, 3), keepdim=True)
        exact = like.dtype == torch.complex128 and prior.power.numel() <= _FEW_COEFFICIENTS
        goal = (_EXACT if exact else _ACCURACY) * error

        # A cluster fills few directions, so most eigenvectors are too weak to matter.
        at_ud, at_bs = (energy.sum(axes, keepdim=True) > goal for axes in ((1, 3), (1, 2)))
        rows, columns = at_ud.any(0).flatten(), at_bs.any(0).flatten()
        root, diagonal = (
            each[:, :, rows][..., columns]
            for each in (prior.power.sqrt().to(energy) * at_ud * at_bs, diagonal)
        )
        projections = [
            (of_links(ud, links)[..., rows].to(like), of_links(bs, links)[..., columns].to(like))
            for ud, bs in self.projections
        ]
        overlaps = [(band.mH @ band).to(like) for band in self.bands]

        def multiply(vector: Tensor) -> Tensor:
            coefficients, total = root * vector, torch.zeros_like(vector)
            for (ud, bs), overlap in zip(projections, overlaps, strict=True):
                total = total + _adjoint(ud, bs, overlap @ _apply(ud, bs, coefficients))
            return root * total + noise * vector

        correlations = []
        for comb, band, (ud, bs) in zip(self.combs, self.bands, projections, strict=True):
            white = comb.whiten(samples[comb.round][:, comb.pilots], links)
            correlations.append(_adjoint(ud, bs, (band.mH @ white).to(like)))
        right = root * torch.stack(correlations).sum(0)
        solution = _conjugate_gradients(
            multiply, lambda it: it / diagonal, right, (1, 2, 3), lambda _: goal
        )
        return _dense(prior.band, prior.ud[..., rows], root * solution, prior.bs[..., columns])

    def _interference(self, energy: Tensor, noise: Tensor) -> Tensor:
        """The noise and the estimation error of the other coefficients, for each tap.

        A tap with more coefficients than samples cannot separate the weak ones, however low the
        noise. This is the fixed point of `v = noise + sum(energy v / (energy + v)) / samples`.
        """
        samples = sum(comb.size for comb in self.combs)
        level = noise + energy.sum((2, 3), keepdim=True) / samples
        for _ in range(8):
            error = level * (energy / (energy + level)).sum((2, 3), keepdim=True)
            level = noise + error / samples
        return level


def _conjugate_gradients(
    multiply: Operator, precondition: Operator, right: Tensor, axes: tuple[int, ...], goal: Operator
) -> Tensor:
    """Solves `multiply(x) = right` over `axes`.

    Each link stops on its own, when its preconditioned residual's energy is `goal` of the first.
    """

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum(axes, keepdim=True)

    solution, residual, direction = torch.zeros_like(right), right, precondition(right)
    error = inner(residual, direction)
    enough = goal(error)
    for _ in range(_MOST_ITERATIONS):
        if not (active := error > enough).any():
            break
        image = multiply(direction)
        step = active * error / inner(direction, image).where(active, 1)
        solution, residual = solution + step * direction, residual - step * image
        correction = precondition(residual)
        before, error = error, inner(residual, correction)
        direction = correction + active * error / before.where(active, 1) * direction
    return solution


def _projections(comb: Comb, covariance: Covariance) -> tuple[Tensor, Tensor]:
    """The comb's vectors in each tap's eigenvectors: `[l, T, m, s, I]` and `[l, T, m, J]`."""
    (links, vectors, _, columns), ud, bs = comb.ud.shape, covariance.ud, covariance.bs
    sizes = {
        "taps": len(ud),
        "samples": vectors * columns,
        "antennas": max(ud.shape[1], bs.shape[1]),
    }
    check_size("LMMSE", links=links, **sizes)
    at_ud = torch.einsum("lmas,tai->ltmsi", comb.ud.conj(), ud).contiguous()
    return at_ud, torch.einsum("lma,taj->ltmj", comb.bs, bs.conj()).contiguous()


def _apply(ud: Tensor, bs: Tensor, coefficients: Tensor) -> Tensor:
    """The samples of each tap's coefficients: `[B, T, I, J]` gives `[B, T, M]`."""
    at_ud = torch.einsum("btij,btmj->btmi", coefficients, bs)
    return torch.einsum("btmsi,btmi->btms", ud, at_ud).flatten(2)


def _adjoint(ud: Tensor, bs: Tensor, weights: Tensor) -> Tensor:
    """The adjoint of `_apply`."""
    at_ud = torch.einsum("btmsi,btms->btmi", ud, weights.conj().unflatten(2, ud.shape[2:4]))
    return torch.einsum("btmi,btmj->btij", at_ud, bs).conj()


def _dense(band: Tensor, ud: Tensor, coefficients: Tensor, bs: Tensor) -> Tensor:
    """The channel of these coefficients, in their precision."""
    band, ud, bs = (it.to(coefficients) for it in (band, ud, bs))
    return torch.einsum("kt,btij->bkij", band, ud @ coefficients @ bs.mH)


def _tap_grams(comb: Comb, covariance: Covariance) -> Tensor:
    """Each tap's covariance among the samples of a subcarrier, `[T, B or 1, M, M]`."""
    sizes = {"links": len(comb.ud), "taps": len(covariance.power), "samples_squared": comb.size**2}
    check_size("LMMSE's factorisation", MOST_ENTRIES, **sizes)
    ud, bs = _projections(comb, covariance)
    return torch.stack(list(map(_tap_gram, ud.unbind(1), bs.unbind(1), covariance.power)))


def _tap_gram(ud: Tensor, bs: Tensor, power: Tensor) -> Tensor:
    power, conjugate = power.T.to(bs), ud.conj_physical()
    rows = []
    # One vector at a time, which keeps the memory at the size of the result.
    for vector in range(bs.shape[1]):
        weights = (bs[:, vector, None] * bs.conj()) @ power
        rows.append(ud[:, vector] @ (conjugate * weights[:, :, None]).flatten(1, 2).mT)
    return torch.cat(rows, 1)
