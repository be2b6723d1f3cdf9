"""The linear baselines: least squares, and LMMSE with fitted statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchce.channel.factors import Channel
from torchce.channel.models.covariance import Covariance, Links, fit_covariance
from torchce.channel.pilot_grid import comb_step, on_pilots
from torchce.checks import check_finite, check_integer, check_shape
from torchce.estimators.estimate import Estimate
from torchce.radio.air import Air
from torchce.radio.beams import RandomBeams
from torchce.radio.sounding import Sounding
from torchce.radio.state import Part, hold
from torchce.receivers.grouping import Count
from torchce.receivers.joint.recording import estimate_noise_power
from torchce.receivers.linear import MOST_ENTRIES, Comb, MinimumNorm, combs_of
from torchce.receivers.recordings import as_noise_power, as_rounds
from torchce.receivers.wiener import JointWiener, Wiener
from torchce.system import System, check_system

Samples = Sequence[Tensor | np.ndarray] | Tensor | np.ndarray
NoisePower = float | Tensor | np.ndarray | None
Soundings = Sequence[Sounding] | Sounding
Receiver = TypeVar("Receiver", bound=MinimumNorm | Wiener | JointWiener)


class _Linear(Part, Generic[Receiver]):
    """One downlink broadcast with `NOMP`'s random beams, and a receiver factorised for them."""

    def __init__(self, system: System, overhead: int | None, seed: int, tx_beams: int) -> None:
        super().__init__()
        check_system(system)
        self.system = system
        self.overhead = system.overhead if overhead is None else check_integer("overhead", overhead)
        self.seed = check_integer("seed", seed, 0, 2**60)
        self._check_size(matrices=1)
        self.beams = RandomBeams(
            system, self.overhead, uplink=False, tx_beams=tx_beams, seed=self.seed
        )
        self.tx_beams = self.beams.tx_beams
        self._factorised: tuple[list[Tensor], list[bool], Receiver] | None = None

    def forward(
        self,
        channel: Channel,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: Count | None = None,
    ) -> Estimate:
        """Sounds a batch of channels and estimates them as a dense `[B, K, N_UD, N_BS]`.

        Args:
            channel: `Paths`, or a dense `[B, K, N_UD, N_BS]`. It sets device and precision.
            snr_db: A number or `[B]`; `inf` for no noise.
            generator: The source of the noise.
            num_paths: Ignored, as a linear estimate has no paths.

        Returns:
            An `Estimate` whose `channel` is a tensor.
        """
        air = Air(channel, self.system, snr_db, generator)
        air.sound(self.beams())
        return Estimate.from_air(air, self._receiver(air.soundings)(air.samples, air.noise_power))

    def receive(self, samples: Samples, noise_power: NoisePower, soundings: Soundings) -> Tensor:
        """The receiver alone, which also runs on recorded samples.

        It keeps its factorisation for as long as the soundings stay the same.

        Args:
            samples: For each sounding, `[B, K, slots, streams, symbols]`.
            noise_power: At each antenna, in the square of the samples' unit; a number or `[B]`.
                `None` estimates it from the delays outside the cyclic prefix.
            soundings: What was transmitted and how it was combined, in either direction. They need
                not be this scheme's own.

        Returns:
            The channel, `[B, K, N_UD, N_BS]`.
        """
        rounds, noise, checked = self._checked(samples, noise_power, soundings)
        return self._receiver(checked)(rounds, noise)

    def _checked(
        self, samples: Samples, noise_power: NoisePower, soundings: Soundings
    ) -> tuple[list[Tensor], Tensor, list[Sounding]]:
        rounds, checked = as_rounds(samples, soundings, self.system)
        rounds = [on_pilots(each, self.system.pilot_subcarriers) for each in rounds]
        for each in rounds:
            check_finite(samples=each)
        if noise_power is None:
            return rounds, estimate_noise_power(rounds, checked, self.system), checked
        return rounds, as_noise_power(noise_power, rounds[0]), checked

    def _factorise(self, combs: list[Comb]) -> Receiver:
        raise NotImplementedError

    def _receiver(self, soundings: Sequence[Sounding]) -> Receiver:
        """The last call's receiver, unless the soundings or the state have changed since."""
        inputs = [
            *(it for each in soundings for it in (each.block, each.combiner)),
            *self.buffers(),
        ]
        directions, last = [each.uplink for each in soundings], self._factorised
        if last is not None and last[1] == directions and all(map(_same, inputs, last[0])):
            return last[2]
        self._factorised = last = None
        # What is made during a validation must also serve the training step after it.
        with torch.inference_mode(False), torch.no_grad():
            inputs = [each.clone() for each in inputs]
            copies = [
                replace(each, block=inputs[2 * index], combiner=inputs[2 * index + 1])
                for index, each in enumerate(soundings)
            ]
            self._factorised = inputs, directions, self._factorise(combs_of(copies, self.system))
        return self._factorised[2]

    def _check_size(self, matrices: int) -> None:
        chains = self.system.ud_rf_chains
        if (size := matrices * (self.overhead * chains) ** 2) > MOST_ENTRIES:
            raise ValueError(
                f"{type(self).__name__} would factorise {size:,} numbers for "
                f"overhead={self.overhead} and ud_rf_chains={chains}; the limit is "
                f"{MOST_ENTRIES:,}, so lower one of them"
            )


class LeastSquares(_Linear[MinimumNorm]):
    """The channel of least norm among those that fit the samples best, on each subcarrier alone.

        h[k] = A^+ y[k]

    `A` takes a subcarrier's channel to its samples, with the noise whitened. With `M` samples of
    `N > M` unknowns the NMSE stays near `1 - M / N` at any SNR. The samples of each transmit beam
    are first interpolated onto the subcarriers that it does not sound, as for `SWOMP`.

    Args:
        system: The link.
        overhead: Training symbols; `system.overhead` by default.
        seed: Seeds the random beams, which all links share.
        tx_beams: How many transmit beams share each symbol's subcarriers and power.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=2, generator=rng)
        >>> estimator = torchce.LeastSquares(system, overhead=128)  # 512 samples of 256 unknowns
        >>> estimate = estimator(paths, snr_db=30.0, generator=rng)
        >>> torchce.nmse(estimate.channel, paths, system) < 0.01
        tensor([True, True])
    """

    def __init__(
        self, system: System, *, overhead: int | None = None, seed: int = 0, tx_beams: int = 1
    ) -> None:
        super().__init__(system, overhead, seed, tx_beams)
        self._check_size(matrices=self.tx_beams**2)
        comb_step(system)

    def _factorise(self, combs: list[Comb]) -> MinimumNorm:
        return MinimumNorm(self.system, combs)


class LMMSE(_Linear[Wiener | JointWiener]):
    """The best linear estimate for channels with the covariance `R`, over the whole band at once.

        h = R A^H (A R A^H + sigma^2 I)^-1 y

    `A` takes the channel to its samples, with the noise whitened. `R` is a sum of taps, each with
    eigenvectors of its own at both ends and a power for each pair of them, as in the model of
    Weichselberger, Herdin, Özcelik and Bonek (IEEE Trans. Wireless Communications, 2006). It is
    shrunk towards a white covariance, by an amount that cross-validation chooses.

    Args:
        system: The link.
        channels: Examples to fit `R` to, at the scale of the links to come: `Paths`, impaired
            paths or a dense `[B, K, N_UD, N_BS]`. Keep the scored links out of them. A
            `Covariance`, such as another `LMMSE`'s `.covariance`, is taken as it is.
        overhead: Training symbols; `system.overhead` by default.
        seed: Seeds the random beams, which all links share.
        tx_beams: How many transmit beams share each symbol's subcarriers and power.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> training = torchce.sample_paths(system, 200, sector_deg=10.0, generator=rng)
        >>> paths = torchce.sample_paths(system, 2, sector_deg=10.0, generator=rng)
        >>> estimator = torchce.LMMSE(system, training, overhead=16)
        >>> estimate = estimator(paths, snr_db=20.0, generator=rng)
        >>> torchce.nmse(estimate.channel, paths, system) < 0.1
        tensor([True, True])
    """

    def __init__(
        self,
        system: System,
        channels: Links | Covariance,
        *,
        overhead: int | None = None,
        seed: int = 0,
        tx_beams: int = 1,
    ) -> None:
        super().__init__(system, overhead, seed, tx_beams)
        prior = channels if isinstance(channels, Covariance) else fit_covariance(channels, system)
        check_shape("the covariance's band", prior.band, subcarriers=system.subcarriers, taps=None)
        taps, ud, bs = prior.band.shape[1], system.ud.antennas, system.bs.antennas
        check_shape(
            "the covariance's power", prior.power, taps=taps, ud_antennas=ud, bs_antennas=bs
        )
        check_shape("the covariance's ud", prior.ud, taps=taps, antennas=ud, eigenvectors=ud)
        check_shape("the covariance's bs", prior.bs, taps=taps, antennas=bs, eigenvectors=bs)
        self._check_size(matrices=taps)
        for name, value in vars(prior).items():
            hold(self, f"covariance_{name}", value.to(self.beams.combiner.phases.device), False)

    @classmethod
    def from_weights(cls, system: System, weights: Mapping[str, Tensor], **options: Any) -> Self:
        """The scheme with the covariance of a `state_dict`, as a checkpoint needs it."""
        return cls(system, _stored_covariance(weights), **options)

    @property
    def covariance(self) -> Covariance:
        """`R`, as it was fitted."""
        return _stored_covariance(dict(self.named_buffers()))

    def log_likelihood(
        self, samples: Samples, noise_power: NoisePower, soundings: Soundings
    ) -> Tensor:
        """`log p(y)` of each link's whitened samples, `[B]`, for a channel from `CN(0, R)`.

        It is exact for one sounding with one beam, if the taps are orthogonal over the pilots.
        Otherwise it leaves out the correlation between taps, combs and rounds. The arguments are
        those of `receive`.
        """
        rounds, noise, checked = self._checked(samples, noise_power, soundings)
        return self._receiver(checked).log_likelihood(rounds, noise).to(noise)

    def _factorise(self, combs: list[Comb]) -> Wiener | JointWiener:
        prior = Covariance(*(it.to(combs[0].ud.device) for it in vars(self.covariance).values()))
        if len(combs) == 1:
            return Wiener(self.system, combs[0], prior)
        return JointWiener(self.system, combs, prior)


def _stored_covariance(state: Mapping[str, Tensor]) -> Covariance:
    """A copy of the covariance in the state of an `LMMSE`, in double precision."""
    parts = []
    for name, axes in (("band", 3), ("ud", 4), ("bs", 4), ("power", 3)):
        value = state.get(f"covariance_{name}")
        pairs = name != "power"
        if not isinstance(value, Tensor) or value.ndim != axes or (pairs and value.shape[-1] != 2):
            raise ValueError(f"it has no covariance_{name} of the right shape")
        value = value.to(torch.float64, copy=True)
        parts.append(torch.view_as_complex(value) if pairs else value)
    return Covariance(*parts)


def _same(a: Tensor, b: Tensor) -> bool:
    return (a.dtype, a.device) == (b.dtype, b.device) and torch.equal(a, b)
