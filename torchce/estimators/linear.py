"""The linear baselines: least squares, and LMMSE with fitted statistics."""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from torchce.channel.factors import Channel
from torchce.channel.models.covariance import Covariance, Links, fit_covariance
from torchce.channel.pilot_grid import comb_step
from torchce.checks import check_integer, check_shape
from torchce.estimators.estimate import Estimate
from torchce.radio.air import Air
from torchce.radio.beams import RandomBeams
from torchce.radio.sounding import Sounding
from torchce.radio.state import Part, hold
from torchce.receivers.grouping import Count
from torchce.receivers.linear import MinimumNorm, Wiener
from torchce.system import System, check_system

_MOST_ENTRIES = 2**26

Receiver = Callable[[Tensor, Tensor], Tensor]


class _Linear(Part):
    """One downlink broadcast with `NOMP`'s random beams, and a receiver factorised for them."""

    def __init__(self, system: System, overhead: int | None, seed: int) -> None:
        super().__init__()
        check_system(system)
        self.system = system
        self.overhead = system.overhead if overhead is None else check_integer("overhead", overhead)
        self.seed = check_integer("seed", seed, 0, 2**60)
        self._check_size(matrices=1)
        self.beams = RandomBeams(system, self.overhead, uplink=False, seed=self.seed)
        self._factorised: tuple[list[Tensor], Receiver] | None = None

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
        samples = air.sound(self.beams())
        return Estimate.from_air(air, self._receiver(air.soundings[0])(samples, air.noise_power))

    def _factorise(self, sounding: Sounding) -> Receiver:
        raise NotImplementedError

    def _receiver(self, sounding: Sounding) -> Receiver:
        """The last call's receiver, unless the sounding or the state has changed since."""
        inputs = [sounding.block, sounding.combiner, *self.buffers()]
        if self._factorised is None or not all(map(_same, inputs, self._factorised[0])):
            self._factorised = None
            # What is made during a validation must also serve the training step after it.
            with torch.inference_mode(False), torch.no_grad():
                inputs = [each.clone() for each in inputs]
                self._factorised = inputs, self._factorise(Sounding(inputs[0], inputs[1]))
        return self._factorised[1]

    def _check_size(self, matrices: int) -> None:
        chains = self.system.ud_rf_chains
        if (size := matrices * (self.overhead * chains) ** 2) > _MOST_ENTRIES:
            raise ValueError(
                f"{type(self).__name__} would factorise {size:,} numbers for "
                f"overhead={self.overhead} and ud_rf_chains={chains}; the limit is "
                f"{_MOST_ENTRIES:,}, so lower one of them"
            )


class LeastSquares(_Linear):
    """The channel of least norm among those that fit the samples best, on each subcarrier alone.

        h[k] = A^+ y[k]

    `A` takes a subcarrier's channel to its samples, with the noise whitened. With `M` samples of
    `N > M` unknowns the NMSE stays near `1 - M / N` at any SNR. Subcarriers without a pilot are
    filled in first, as for `SWOMP`.

    Args:
        system: The link.
        overhead: Training symbols; `system.overhead` by default.
        seed: Seeds the random beams, which all links share.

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

    def __init__(self, system: System, *, overhead: int | None = None, seed: int = 0) -> None:
        super().__init__(system, overhead, seed)
        comb_step(system)

    def _factorise(self, sounding: Sounding) -> Receiver:
        return MinimumNorm(self.system, sounding)


class LMMSE(_Linear):
    """The best linear estimate for channels with the covariance `R`, over the whole band at once.

        h = R A^H (A R A^H + sigma^2 I)^-1 y

    `A` takes the channel to its samples, with the noise whitened. `R` is a sum of taps, each with
    eigenvectors of its own at both ends and a power for each pair of them, as in the model of
    Weichselberger, Herdin, Özcelik and Bonek (IEEE Trans. Wireless Communications, 2006). It is
    shrunk towards a white one, as far as cross-validation among the examples asks for.

    Args:
        system: The link.
        channels: Examples to fit `R` to, at the scale of the links to come: `Paths`, impaired
            paths or a dense `[B, K, N_UD, N_BS]`. Keep the scored links out of them. Another
            `LMMSE`'s `.covariance` is taken as it is.
        overhead: Training symbols; `system.overhead` by default.
        seed: Seeds the random beams, which all links share.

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
    ) -> None:
        super().__init__(system, overhead, seed)
        prior = channels if isinstance(channels, Covariance) else fit_covariance(channels, system)
        check_shape("the covariance's band", prior.band, subcarriers=system.subcarriers, taps=None)
        taps, ud, bs = prior.band.shape[1], system.ud.antennas, system.bs.antennas
        check_shape(
            "the covariance's power", prior.power, taps=taps, ud_antennas=ud, bs_antennas=bs
        )
        self._check_size(matrices=taps)
        for name, value in vars(prior).items():
            hold(self, f"covariance_{name}", value.to(self.beams.combiner.phases.device), False)

    @property
    def covariance(self) -> Covariance:
        """`R`, as it was fitted."""
        return stored_covariance(dict(self.named_buffers()))

    def _factorise(self, sounding: Sounding) -> Receiver:
        parts = (each.to(sounding.block.device) for each in vars(self.covariance).values())
        return Wiener(self.system, sounding, Covariance(*parts))


def stored_covariance(state: Mapping[str, Tensor]) -> Covariance:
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
