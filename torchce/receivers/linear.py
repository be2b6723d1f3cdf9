"""Linear receivers for one downlink sounding that all links share, with one symbol a slot.

Each is factorised when it is built, in double precision, and then serves any batch at any SNR.
"""

import torch
from torch import Tensor

from torchce.channel.models.covariance import Covariance
from torchce.radio.sounding import Sounding, whitener
from torchce.receivers.pursuit.filling import fill_grid
from torchce.system import System

# Eigenvalues under this share of the largest are rounding. The noise counts as at least that.
_ROUNDING = 1e-11
# Conjugate gradients end when the residual's energy has fallen by this factor.
_TOLERANCE = {torch.complex64: 1e-5, torch.complex128: 1e-16}
_MOST_ITERATIONS = 200
# Links are estimated in chunks of about so many numbers.
_CHUNK = 2**22


class Whitened:
    """The samples `y[k, m] = combiner[m]^H H[k] block[m] + n`, in which the noise is white.

    Attributes:
        combiner: `[slots, N_UD, streams]`, with orthonormal columns.
        block: `[slots, N_BS]`.
    """

    def __init__(self, sounding: Sounding) -> None:
        combiner = sounding.combiner[0].to(torch.complex128)
        self._whitener = whitener(combiner)
        self.combiner = combiner @ self._whitener.mH
        self.block = sounding.block[0, :, :, 0].to(torch.complex128)

    def __call__(self, samples: Tensor) -> Tensor:
        """`[B, K, slots, streams, 1]` gives `[B, K, M]`, with `M = slots * streams`."""
        samples = samples[..., 0].to(torch.complex128)
        return torch.einsum("mrs,bkms->bkmr", self._whitener, samples).flatten(2)


class MinimumNorm:
    """`h[k] = A^H (A A^H)^+ y[k]`, where `A` takes a subcarrier's channel to its samples."""

    def __init__(self, system: System, sounding: Sounding) -> None:
        self.system, self.whitened = system, Whitened(sounding)
        combiner, block = self.whitened.combiner, self.whitened.block
        gram = torch.einsum("mis,nir,mn->msnr", combiner.conj(), combiner, block @ block.mH)
        gram = gram.flatten(2).flatten(0, 1)
        self.inverse = torch.linalg.pinv(gram, rtol=_ROUNDING, hermitian=True)

    def __call__(self, samples: Tensor, noise_power: Tensor) -> Tensor:
        """Samples `[B, K, slots, streams, 1]` and noise powers `[B]` give a dense channel."""
        combiner, block = self.whitened.combiner.to(samples), self.whitened.block.to(samples)
        channel = _blank(samples, self.system)
        for links in _chunks(channel):
            white = self.whitened(samples[links])
            white = fill_grid(white.mT, noise_power[links].double(), self.system).mT
            weights = (white @ self.inverse.T).to(samples).unflatten(2, (len(block), -1))
            channel[links] = torch.einsum("mis,bkms->bkim", combiner, weights) @ block.conj()
        return channel


class Wiener:
    """`h = R A^H (A R A^H + noise I)^-1 y`, over all subcarriers and antennas at once.

    `A R A^H = sum_t f[t] f[t]^H (x) G[t]`, where `f[t]` is a tap's response on the pilots and
    `G[t]` its covariance among the samples of one subcarrier. In the basis of the taps' singular
    vectors over the pilots that matrix is close to block diagonal. Its blocks are diagonalised
    once, and precondition conjugate gradients, which end after one step if the taps are orthogonal.
    """

    def __init__(self, system: System, sounding: Sounding, covariance: Covariance) -> None:
        self.system, self.whitened = system, Whitened(sounding)
        self.covariance, self.pilots = covariance, list(system.pilots)
        # Axes: b link, t tap, d basis vector, m and n slots, s and r streams, i and j eigenvectors.
        self.heard = torch.einsum("mas,tai->tmsi", self.whitened.combiner.conj(), covariance.ud)
        self.sent = self.whitened.block @ covariance.bs.conj()
        self.grams = torch.stack(list(map(_tap_gram, self.heard, self.sent, covariance.power)))

        band = covariance.band[self.pilots]
        strength = covariance.power.sum((1, 2)).sqrt()
        basis, values, _ = torch.linalg.svd(band * strength, full_matrices=False)
        self.basis = basis[:, values.square() >= _ROUNDING * values[0].square()]
        self.mixing = self.basis.mH @ band
        shares = self.mixing * self.mixing.conj()
        blocks = [torch.linalg.eigh(torch.tensordot(row, self.grams, 1)) for row in shares]
        self.values, self.vectors = map(torch.stack, zip(*blocks, strict=True))

    def __call__(self, samples: Tensor, noise_power: Tensor) -> Tensor:
        """Samples `[B, K, slots, streams, 1]` and noise powers `[B]` give a dense channel."""
        white = self.whitened(samples[:, self.pilots])
        noise = noise_power.double().clamp_min(_ROUNDING * self.values.max())
        right = torch.einsum("kd,bkm->dmb", self.basis.conj(), white)
        solution = self._solve(right, noise, _TOLERANCE[samples.dtype])
        weights = torch.einsum("dt,dmb->btm", self.mixing.conj(), solution)
        weights = weights.unflatten(2, self.heard.shape[1:3])

        prior, channel = self.covariance, _blank(samples, self.system)
        band, ud, bs = (each.to(samples) for each in (prior.band, prior.ud, prior.bs))
        for links in _chunks(channel):
            heard = torch.einsum("tmsi,btms->btim", self.heard.conj(), weights[links])
            coefficients = (prior.power * (heard @ self.sent.conj())).to(samples)
            channel[links] = torch.einsum("kt,btij->bkij", band, ud @ coefficients @ bs.mH)
        return channel

    def _solve(self, right: Tensor, noise: Tensor, tolerance: float) -> Tensor:
        """`(A R A^H + noise I)^-1 right` for `[D, M, B]`. Each link stops on its own."""

        def multiply(vector: Tensor) -> Tensor:
            taps = self.grams @ torch.tensordot(self.mixing.mH, vector, 1)
            return torch.tensordot(self.mixing, taps, 1) + noise * vector

        def precondition(vector: Tensor) -> Tensor:
            return self.vectors @ ((vector.mH @ self.vectors).mH / (self.values[..., None] + noise))

        def inner(a: Tensor, b: Tensor) -> Tensor:
            return (a.conj() * b).real.sum((0, 1))

        solution, residual, direction = torch.zeros_like(right), right, precondition(right)
        error = inner(residual, direction)
        goal = tolerance * error
        for _ in range(_MOST_ITERATIONS):
            if not (active := error > goal).any():
                break
            image = multiply(direction)
            step = active * error / inner(direction, image).where(active, 1)
            solution, residual = solution + step * direction, residual - step * image
            correction = precondition(residual)
            before, error = error, inner(residual, correction)
            direction = correction + active * error / before.where(active, 1) * direction
        return solution


def _tap_gram(heard: Tensor, sent: Tensor, power: Tensor) -> Tensor:
    """One tap's covariance among the samples of a subcarrier, `[M, M]`."""
    power, conjugate = power.T.to(sent), heard.conj_physical()
    rows = []
    # Slot by slot, which keeps the memory at the size of the result.
    for slot in range(len(sent)):
        weights = (sent[slot] * sent.conj()) @ power
        rows.append(heard[slot] @ (conjugate * weights[:, None]).flatten(0, 1).T)
    return torch.cat(rows)


def _blank(samples: Tensor, system: System) -> Tensor:
    return samples.new_empty(*samples.shape[:2], system.ud.antennas, system.bs.antennas)


def _chunks(channel: Tensor) -> list[slice]:
    step = max(_CHUNK // channel[0].numel(), 1)
    return [slice(start, start + step) for start in range(0, len(channel), step)]
