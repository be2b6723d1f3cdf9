"""A small diffusion model of the channel, and a receiver that uses it as its prior.

This is an example to copy. It uses public names only, and trains on channels alone.
"""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from torchce import Air, Estimate, Paths, RandomBeams, Sounding, System

# The noise variances that the denoiser is trained for, in dB over a channel of unit power.
LOWEST_DB, HIGHEST_DB = -45.0, 25.0
# Each message moves this share of the way to its new value.
DAMPING = 0.7


class DiffusionPrior(nn.Module):
    """A downlink broadcast with random beams, and message passing with a learned denoiser.

    The diffusion adds white noise to a channel, `r = h + sqrt(v) n`. One network learns the mean
    and the variance of `h` given `r`, for every `v`. By Tweedie's formula, the mean gives the
    score:

        grad log p(r) = (E[h | r] - r) / v

    Training never sees a pilot, so the same weights serve any sounding and any SNR. In place of
    thousands of Langevin steps, the receiver runs vector approximate message passing (VAMP). It
    alternates between the denoiser and the exact Gaussian posterior given the samples
    `y = A h + n`. Each passes on only what it has added, so that the denoiser's input looks like a
    step of the diffusion, at a noise variance that falls from one iteration to the next.

    Args:
        system: The link. Its channels should have a mean power near 1, as `snr_db` assumes.
        overhead: Training symbols; `system.overhead` by default.
        layers: The hidden layers of the denoiser.
        width: The features of each layer.
        iterations: Those of the receiver. Training does not depend on them.

    Examples:
        >>> import torchce
        >>> from torchce.learned.diffusion import DiffusionPrior
        >>> system = torchce.System(bs_array=(8, 1), ud_array=(4, 1), subcarriers=1)
        >>> scheme, paths = DiffusionPrior(system, overhead=6), torchce.sample_paths(system, 2)
        >>> scheme.prior_loss(paths).mean().backward()
        >>> scheme(paths, snr_db=10.0).channel.shape
        torch.Size([2, 1, 4, 8])
    """

    def __init__(
        self,
        system: System,
        *,
        overhead: int | None = None,
        layers: int = 2,
        width: int = 16,
        iterations: int = 16,
    ) -> None:
        super().__init__()
        overhead = system.overhead if overhead is None else overhead
        sizes = {"overhead": overhead, "layers": layers, "width": width, "iterations": iterations}
        for name, value in sizes.items():
            if not isinstance(value, int | np.integer) or value < 1:
                raise ValueError(f"{name} must be an integer of at least 1, got {value!r}")
        self.system = system
        self.overhead, self.layers, self.width, self.iterations = map(int, sizes.values())
        self.shape = (system.subcarriers, system.ud.antennas, system.bs.antennas)
        if (size := math.prod(self.shape)) > 2**16:
            raise ValueError(
                f"a channel has {size:,} entries, and the denoiser's limit is {2**16:,}; use a "
                "smaller ud_array, bs_array or number of subcarriers"
            )
        self.beams = RandomBeams(system, self.overhead, uplink=False)
        # An array's antennas are numbered row by row.
        axes = (system.subcarriers, *system.ud_array[::-1], *system.bs_array[::-1])
        self.denoiser = Denoiser([size for size in axes if size > 1] or [1], layers, width)

    def forward(
        self,
        channel: Paths | Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: int | Tensor | None = None,
    ) -> Estimate:
        """Sounds a batch of channels and estimates them densely. It ignores `num_paths`.

        Returns:
            An `Estimate` whose `channel` is a tensor, `[B, K, N_UD, N_BS]`.
        """
        air = Air(channel, self.system, snr_db, generator)
        samples = air.sound(self.beams())
        return Estimate.from_air(air, self.receive(samples, air.noise_power, air.soundings[0]))

    def prior_loss(
        self, channel: Paths | Tensor, generator: torch.Generator | None = None
    ) -> Tensor:
        """Denoising score matching, at a random noise variance for each link, `[B]`.

        The loss is the negative log-likelihood of the channel under the denoiser's mean and
        variance, in nats for each entry. It is 0 for a denoiser that returns its input.
        """
        if isinstance(channel, Tensor | np.ndarray):
            clean = torch.as_tensor(channel)
        else:
            clean = channel.frequency_response(self.system)
        if clean.shape[1:] != self.shape:
            raise ValueError(
                f"a dense channel must have shape [batch, {', '.join(map(str, self.shape))}], "
                f"got {list(clean.shape)}"
            )
        clean, device = clean.flatten(1), getattr(generator, "device", clean.device)
        share = torch.rand(len(clean), 1, generator=generator, device=device).to(clean.real)
        noise = torch.randn(clean.shape, generator=generator, dtype=clean.dtype, device=device)
        level = 10 ** ((LOWEST_DB + share * (HIGHEST_DB - LOWEST_DB)) / 10)

        bases = self.denoiser.bases(clean)
        clean = self.denoiser.transform(clean, bases)
        mean, variance = self.denoiser(clean + level.sqrt() * noise.to(clean), level)
        return (squared(clean - mean) / variance + (variance / level).log() - 1).mean(1)

    def receive(
        self, samples: Tensor | np.ndarray, noise_power: float | Tensor, sounding: Sounding
    ) -> Tensor:
        """The channel `[B, K, N_UD, N_BS]`, from the samples of any sounding.

        Args:
            samples: `[B, K, slots, streams, symbols]`.
            noise_power: At each antenna; a number or `[B]`.
            sounding: What was transmitted and how it was combined, in either direction.
        """
        if not isinstance(sounding, Sounding) or noise_power is None:
            raise TypeError(
                "DiffusionPrior takes the samples of one round, their noise_power and one "
                f"Sounding; got noise_power={noise_power!r} and a {type(sounding).__name__}"
            )
        samples = samples if isinstance(samples, Tensor) else torch.tensor(samples)
        likelihood = Likelihood(samples, noise_power, sounding, self.system)
        mean = likelihood.samples.new_zeros(len(samples), math.prod(self.shape))
        variance = torch.ones_like(mean.real[:, :1])
        bases = self.denoiser.bases(mean)
        inverses = [basis.mH for basis in bases]
        for _ in range(self.iterations):
            noisy, level = likelihood.message(mean, variance)
            estimate, error = self.denoiser(self.denoiser.transform(noisy, bases), level)
            estimate = self.denoiser.transform(estimate, inverses)
            # The Onsager correction takes the denoiser's own input out of its output.
            slope = (error.mean(1, keepdim=True) / level).clamp(max=0.9)
            mean = mean + DAMPING * ((estimate - slope * noisy) / (1 - slope) - mean)
            variance = variance + DAMPING * (level * slope / (1 - slope) - variance)
        return estimate.unflatten(1, self.shape)


class Likelihood:
    """What the samples `y = A h + n` say of the channel, through the SVD of each comb's `A`."""

    def __init__(
        self, samples: Tensor, noise_power: float | Tensor, sounding: Sounding, system: System
    ) -> None:
        sounding = replace(sounding, subcarriers=system.pilot_subcarriers)
        self.subcarriers, self.samples = system.subcarriers, sounding.whiten(samples)
        self.noise = torch.as_tensor(noise_power, device=samples.device).to(self.samples.real)
        if self.samples.shape[1] != system.subcarriers or not self.samples.isfinite().all():
            raise ValueError(f"samples must be finite, on all {system.subcarriers} subcarriers")
        if self.noise.numel() not in (1, len(samples)) or not (self.noise >= 0).all():
            raise ValueError(
                f"noise_power must be a power, as a number or for each link, got {noise_power!r}"
            )
        self.combs = []
        for comb in sounding.combs(system.subcarriers):
            matrix, pilots = comb.matrix().to(self.samples), list(comb.subcarriers or ())
            if matrix.shape[2] != system.ud.antennas * system.bs.antennas:
                raise ValueError("the sounding is for other arrays than ud_array and bs_array")
            left, values, right = torch.linalg.svd(matrix, full_matrices=False)
            rotated = torch.einsum("bkm,bmr->bkr", self.samples[:, pilots], left.conj())
            self.combs.append((pilots, rotated, values[:, None], right.resolve_conj()))

    def message(self, mean: Tensor, variance: Tensor) -> tuple[Tensor, Tensor]:
        """The channel in white noise, `[B, entries]`, and the variance of that noise, `[B, 1]`.

        It is the posterior for the prior `CN(mean, variance I)`, with that prior divided out.
        """
        grid = mean.unflatten(1, (self.subcarriers, -1))
        step, resolved = torch.zeros_like(grid), torch.zeros_like(variance)
        ratio = self.noise.reshape(-1, 1, 1) / variance[..., None]
        for pilots, rotated, values, right in self.combs:
            # The floor keeps singular values that are only rounding from being inverted.
            gain = values / (values.square() + ratio + 1e-7 * values[..., :1].square() + 1e-30)
            residual = rotated - values * torch.einsum("bkn,brn->bkr", grid[:, pilots], right)
            step[:, pilots] = torch.einsum("bkr,brn->bkn", (gain * residual).conj(), right).conj()
            resolved = resolved + (gain * values).sum(2) * len(pilots) / mean.shape[1]
        resolved = resolved.clamp_min(1e-12)
        level = variance * (1 - resolved) / resolved
        return mean + step.flatten(1) / resolved, level.clamp_min(10 ** (LOWEST_DB / 10))


class Denoiser(nn.Module):
    """A Wiener filter in a learned basis, whose prior variances a network adapts to each link.

    Each axis of the channel has a unitary basis, which starts as the DFT. Each coefficient has a
    learned variance `p`, so with no network the mean would be `r p / (p + v)`. The network corrects
    `p` from the power of the coefficient, of its neighbours, and of the lines through it.
    """

    def __init__(self, grid: list[int], layers: int, width: int) -> None:
        super().__init__()
        self.grid = grid
        self.rotations = nn.ParameterList(torch.zeros(size, size) for size in grid)
        self.log_variance = nn.Parameter(torch.zeros(grid))
        self.embed = nn.Linear(3, width)
        self.mixers = nn.ModuleList(Mixer(len(grid), width) for _ in range(layers))
        self.output = nn.Linear(width, 2)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def bases(self, like: Tensor) -> list[Tensor]:
        """Each axis's unitary matrix: the DFT, and then the exponential of a skew-Hermitian one."""
        bases = []
        for rotation in self.rotations:
            skew = torch.complex(rotation - rotation.T, rotation + rotation.T).to(like)
            identity = torch.eye(len(skew), dtype=like.dtype, device=like.device)
            bases.append(torch.matrix_exp(0.1 * skew) @ torch.fft.fft(identity, norm="ortho"))
        return bases

    def transform(self, values: Tensor, bases: list[Tensor]) -> Tensor:
        """Applies a matrix along each axis of `values [B, entries]`."""
        values = values.unflatten(1, self.grid)
        for basis in bases:
            values = values.movedim(1, -1) @ basis.T
        return values.flatten(1)

    def forward(self, noisy: Tensor, level: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior mean and variance of coefficients `[B, entries]` in noise `[B, 1]`."""
        # Variances span many decades. The factor lets them learn at the rate of the weights.
        log_snr = 5 * self.log_variance.flatten().to(level) - level.log()
        observed = (squared(noisy) / level).log1p()
        inputs = torch.stack([observed, log_snr, level.log().expand_as(observed)], -1) / 4
        hidden = gelu(self.embed(inputs.unflatten(1, self.grid).to(self.embed.weight)))
        for mixer in self.mixers:
            hidden = hidden + gelu(mixer(hidden))
        correction, doubt = self.output(hidden).flatten(1, -2).to(level).unbind(-1)
        gain = torch.sigmoid(log_snr + correction)
        return gain * noisy, level * (gain * doubt.tanh().exp() + 1e-6)


class Mixer(nn.Module):
    """A linear layer over each coefficient, its neighbours and the mean along each axis."""

    def __init__(self, axes: int, width: int) -> None:
        super().__init__()
        self.own = nn.Linear(width, width)
        self.adjacent = nn.ModuleList(nn.Linear(width, width, False) for _ in range(axes))
        self.means = nn.ModuleList(nn.Linear(width, width, False) for _ in range(axes))

    def forward(self, hidden: Tensor) -> Tensor:
        """`[B, *grid, width]` gives the same shape."""
        total = self.own(hidden)
        for axis, (adjacent, mean) in enumerate(zip(self.adjacent, self.means, strict=True), 1):
            total = total + adjacent(hidden.roll(1, axis) + hidden.roll(-1, axis))
            total = total + mean(hidden.mean(axis, keepdim=True))
        return total


def squared(values: Tensor) -> Tensor:
    """`|values|^2`."""
    return values.real.square() + values.imag.square()
