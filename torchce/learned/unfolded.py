"""Sparse Bayesian learning, unfolded into layers that train.

This is an example to copy. It uses public names only.
"""

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import gelu

from torchce import Air, Estimate, Paths, PhaseShifterNetwork, Sounding, System


class UnfoldedSBL(nn.Module):
    """A downlink broadcast with learned beams, and a few iterations of SBL with learned updates.

    Each delay tap's samples are `y = A x + n`, where `x` has an entry for each pair of directions.
    SBL (Tipping, JMLR 2001) gives each entry a variance `v`. With `C = A diag(v) A^H + E[n n^H]`,
    a layer updates the variance of the column `a` by MacKay's rule, which a network corrects:

        v <- v gain ratio^exponent,    ratio = |a^H C^-1 y|^2 / (a^H C^-1 a)

    The estimate is the posterior mean, `x = diag(v) A^H C^-1 y`. Every gain and exponent starts at
    1 and the beams start at random, so the untrained module is the classical algorithm.

    Args:
        system: The link. Keep it small: every layer inverts a `C` for each tap of each link.
        overhead: Training symbols; `system.overhead` by default.
        layers: Iterations, each with a network of its own.
        width: The hidden features of those networks.

    Examples:
        >>> import torchce
        >>> from torchce.learned.unfolded import UnfoldedSBL
        >>> system = torchce.System(bs_array=(8, 1), ud_array=(4, 1), subcarriers=16)
        >>> estimate = UnfoldedSBL(system, overhead=8)(torchce.sample_paths(system, 2), 10.0)
        >>> estimate.channel.shape
        torch.Size([2, 16, 4, 8])
    """

    def __init__(
        self, system: System, *, overhead: int | None = None, layers: int = 5, width: int = 24
    ) -> None:
        super().__init__()
        overhead = system.overhead if overhead is None else overhead
        for name, value in (("overhead", overhead), ("layers", layers), ("width", width)):
            if not isinstance(value, int | np.integer) or value < 1:
                raise ValueError(f"{name} must be an integer of at least 1, got {value!r}")
        self.system, self.overhead = system, int(overhead)
        self.layers, self.width = int(layers), int(width)
        ud, bs, bits = system.ud, system.bs, system.phase_bits
        transmit = (self.overhead, bs.antennas, 1)
        receive = (self.overhead, ud.antennas, ud.rf_chains)
        self.precoder = PhaseShifterNetwork(transmit, bits, learnable=True, seed=0)
        self.combiner = PhaseShifterNetwork(receive, bits, learnable=True, seed=1)

        self.to_taps, self.from_taps = delay_basis(system)
        self.ud_grid, self.bs_grid = direction_grid(ud.array), direction_grid(bs.array)
        taps = len(self.to_taps)
        if (size := taps * self.ud_grid.shape[1] * self.overhead**2) > 2**24:
            raise ValueError(
                f"each layer would hold {size:,} numbers a link, and the limit is {2**24:,}; "
                "use a smaller overhead, ud_array or cyclic_prefix"
            )
        self.corrections = nn.ModuleList(Correction(system, taps, width) for _ in range(layers))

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
        samples = air.downlink(self.precoder(), self.combiner())
        return Estimate.from_air(air, self.receive(samples, air.noise_power, air.soundings[0]))

    def receive(self, samples: Tensor, noise_power: float | Tensor, sounding: Sounding) -> Tensor:
        """Samples `[B, K, slots, streams, 1]` give the channel `[B, K, N_UD, N_BS]`."""
        block, combiner = sounding.block, sounding.combiner
        if sounding.uplink or block.shape[3:] != (1,) or len(block) != 1 or len(combiner) != 1:
            raise ValueError(
                "UnfoldedSBL takes one downlink sounding that all links share, with one symbol in "
                f"each slot and one beam in each symbol; got pilots of shape {list(block.shape)}"
            )
        atoms = Dictionary(sounding, self.ud_grid.to(samples), self.bs_grid.to(samples))
        y = self.to_taps.to(samples) @ samples.flatten(2)

        # Work in units of the noise, with a floor 40 dB under the strongest tap.
        power = squared(y).mean(2, keepdim=True)
        floor = 1e-4 * power.amax(1, keepdim=True) + torch.finfo(power.dtype).tiny
        noise = torch.as_tensor(noise_power).to(floor).reshape(-1, 1, 1).maximum(floor)
        y = y / noise.sqrt()

        # Each tap starts with its power above the noise, spread evenly over the directions.
        signal = (power / noise - 1).clamp_min(0.1)[..., None] * y.shape[2]
        variance = (signal / atoms.energy.sum()).expand(-1, -1, *atoms.energy.shape)
        for correction in self.corrections:
            # Not `linalg.inv`: on a CPU, PyTorch's LU of a batch of large matrices can hang.
            inverse = torch.cholesky_inverse(torch.linalg.cholesky(atoms.covariance(variance)))
            precision = atoms.quadratic_form(inverse).clamp_min(1e-12)
            ratio = squared(atoms.correlate(inverse @ y[..., None])) / precision
            gain, exponent = correction(ratio, variance * precision, variance * atoms.energy)
            variance = variance * gain * (ratio + 1e-6) ** exponent

        factor = torch.linalg.cholesky(atoms.covariance(variance))
        weights = torch.cholesky_solve(y[..., None], factor)
        x = variance * atoms.correlate(weights)
        taps = atoms.ud @ x @ atoms.bs.mH * noise.sqrt()[..., None]
        return torch.einsum("kt,btuv->bkuv", self.from_taps.to(taps), taps)


class SharedSupportSBL(UnfoldedSBL):
    """The best untrained baseline: SBL with random beams, whose taps share one support.

    The variance of a coefficient is the power of its tap times that of its pair of directions, so
    each update pools the evidence of all taps.

    Args:
        system: The link.
        overhead: Training symbols; `system.overhead` by default.
        layers: Iterations. More than eight gain nothing on CDL-C.

    Examples:
        >>> import torchce
        >>> from torchce.learned.unfolded import SharedSupportSBL
        >>> system = torchce.System(bs_array=(8, 1), ud_array=(4, 1), subcarriers=16)
        >>> estimate = SharedSupportSBL(system, overhead=8)(torchce.sample_paths(system, 2), 10.0)
    """

    def __init__(self, system: System, *, overhead: int | None = None, layers: int = 8) -> None:
        super().__init__(system, overhead=overhead, layers=layers, width=1)
        self.corrections = nn.ModuleList(PooledUpdate() for _ in range(layers))
        self.requires_grad_(False)


class PooledUpdate(nn.Module):
    """MacKay's rule for variances that are a tap's power times a pair of directions' power."""

    def forward(self, ratio: Tensor, certainty: Tensor, snr: Tensor) -> tuple[Tensor, float]:
        """As `Correction`. The gain is the whole update, so the exponent is 0."""

        def pooled(*axes: int) -> Tensor:
            total = certainty.sum(axes, keepdim=True).clamp_min(1e-30)
            return (certainty * ratio).sum(axes, keepdim=True) / total + 1e-6

        return pooled(1) * pooled(2, 3) / pooled(1, 2, 3), 0.0


class Dictionary:
    """The matrix `A`, whose column `(i, j)` holds the samples of the channel `ud[i] bs[j]^H`.

    Its entries are `at_ud[m, s, i] * at_bs[m, j]`, so it is never formed. The axes are `b` link,
    `t` tap, `m` and `n` slots, `s` and `r` streams, `i` and `j` directions at the UD and the BS.
    """

    def __init__(self, sounding: Sounding, ud: Tensor, bs: Tensor) -> None:
        # `adjoint` will be given taps in place of subcarriers, so it must not mask any.
        self.sounding, self.ud, self.bs = Sounding(sounding.block, sounding.combiner), ud, bs
        combiner, block = sounding.combiner[0], sounding.block[0, :, :, 0]
        at_ud, at_bs = combiner.mH @ ud, block @ bs.conj()
        self.energy = squared(at_ud).sum(1).T @ squared(at_bs)
        self.ud_pairs = torch.einsum("msi,nri->mnisr", at_ud, at_ud.conj()).contiguous()
        self.bs_pairs = torch.einsum("mj,nj->mnj", at_bs, at_bs.conj()).contiguous()
        self.noise = torch.block_diag(*(combiner.mH @ combiner))
        self.slots = len(combiner)

    def covariance(self, variance: Tensor) -> Tensor:
        """`C = A diag(variance) A^H + E[n n^H]`, `[B, taps, samples, samples]`."""
        partial = torch.einsum("mnj,btij->mnbti", self.bs_pairs, variance.to(self.ud))
        signal = torch.einsum("mnbti,mnisr->btmsnr", partial, self.ud_pairs)
        total = signal.flatten(4).flatten(2, 3) + self.noise
        # Diagonal loading keeps it invertible where a combiner's streams depend on each other.
        return total + torch.diag_embed(1e-5 * total.diagonal(dim1=2, dim2=3))

    def quadratic_form(self, matrix: Tensor) -> Tensor:
        """`a^H matrix a` for each column `a`, `[B, taps, UD directions, BS directions]`."""
        matrix = matrix.unflatten(3, (self.slots, -1)).unflatten(2, (self.slots, -1))
        partial = torch.einsum("btmsnr,mnisr->mnbti", matrix, self.ud_pairs.conj())
        return torch.einsum("mnbti,mnj->btij", partial, self.bs_pairs.conj()).real

    def correlate(self, vector: Tensor) -> Tensor:
        """`A^H vector` for `[B, taps, samples, 1]`, in the same shape as `quadratic_form`."""
        return self.ud.mH @ self.sounding.adjoint(vector.unflatten(2, (self.slots, -1))) @ self.bs


class Correction(nn.Module):
    """The gain and the exponent of each update, from what SBL knows of the columns around it.

    Classical SBL updates each variance alone. This network sees all taps of a pair of directions,
    the adjacent pairs and the means over either end, so it can learn that rays come in clusters.
    """

    def __init__(self, system: System, taps: int, width: int) -> None:
        super().__init__()
        # The grid is (vertical, horizontal) at the UD and then at the BS.
        self.grid = [points(size) for size in (*system.ud_array[::-1], *system.bs_array[::-1])]
        self.axes = [axis for axis, size in enumerate(self.grid, 1) if size > 1]
        self.embed = nn.Linear(3 * taps, width)
        views = 3 + 2 * len(self.axes)
        self.mixers = nn.ModuleList(nn.Linear(views * width, width) for _ in range(2))
        self.output = nn.Linear(width + 3 * taps, 2 * taps)
        nn.init.zeros_(self.output.weight)
        nn.init.zeros_(self.output.bias)

    def forward(self, ratio: Tensor, certainty: Tensor, snr: Tensor) -> tuple[Tensor, Tensor]:
        """All are `[B, taps, UD directions, BS directions]`, and none depends on the scale.

        Args:
            ratio: MacKay's factor.
            certainty: `v a^H C^-1 a`, from 0 to 1: how far the samples determine an entry.
            snr: `v |a|^2`, an entry's expected energy over the noise.
        """
        inputs = (torch.cat([ratio, certainty, snr], 1) + 1e-3).log() / 3
        inputs = inputs.movedim(1, -1).reshape(len(ratio), *self.grid, -1).to(self.embed.weight)
        hidden = gelu(self.embed(inputs))
        for mixer in self.mixers:
            adjacent = [hidden.roll(step, axis) for axis in self.axes for step in (-1, 1)]
            means = [hidden.mean(end, keepdim=True).expand_as(hidden) for end in ((1, 2), (3, 4))]
            hidden = hidden + gelu(mixer(torch.cat([hidden, *adjacent, *means], -1)))
        output = self.output(torch.cat([hidden, inputs], -1)).movedim(-1, 1).to(ratio)
        # Bounds keep one bad step of training from overflowing the variances.
        exponent, gain = output.reshape(len(ratio), 2, *ratio.shape[1:]).tanh().unbind(1)
        return (4 * gain).exp(), 1 + exponent


def delay_basis(system: System) -> tuple[Tensor, Tensor]:
    """The maps `[taps, K]` from the pilots to a few taps, and `[K, taps]` back to the whole grid.

    The taps are the principal components of paths whose power decays over the cyclic prefix. They
    keep the noise white, and unlike a few bins of a DFT they hold delays between the samples too.
    """
    subcarriers, pilots = system.subcarriers, list(system.pilots)
    share = torch.linspace(0, 1, 4 * subcarriers, dtype=torch.float64)
    phase = system.phase_slope * system.max_delay * torch.arange(subcarriers)[:, None] * share
    paths = torch.exp(1j * phase - 2 * share)
    left, values, right = torch.linalg.svd(paths[pilots], full_matrices=False)
    kept = values > 0.03 * values[0]
    to_taps = paths.new_zeros(int(kept.sum()), subcarriers)
    to_taps[:, pilots] = left[:, kept].mH
    return to_taps, paths @ right[kept].mH / values[kept]


def direction_grid(array: tuple[int, int]) -> Tensor:
    """An array's steering vectors on a grid of spatial frequencies, `[antennas, directions]`."""
    horizontal, vertical = (
        torch.fft.fft(torch.eye(size, dtype=torch.float64), points(size)) for size in array
    )
    return torch.kron(vertical, horizontal)


def points(antennas: int) -> int:
    """The grid's points along an axis: two for each antenna, or one for a single antenna."""
    return 2 * antennas if antennas > 1 else 1


def squared(values: Tensor) -> Tensor:
    """`|values|^2`."""
    return values.real.square() + values.imag.square()
