"""What goes into a receiver, and what comes out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchce.channel.steering import direction_to_angles
from torchce.radio.sounding import whitener


@dataclass(frozen=True)
class Observation:
    """What a receiver knows of one round: the samples `Y[k, m] = W[m]^H (signal + noise)` and `W`.

    Attributes:
        samples: The received samples after descrambling, `[B, K, slots, streams, symbols]`. They
            are zero on subcarriers without pilots.
        combiner: The combiner `W` of each slot, `[slots, antennas, streams]`.
        noise_power: The noise variance at each antenna, `[B]`.

    Examples:
        >>> import torch, torchce
        >>> from torchce.estimators.arrivals import Observation
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=1, generator=rng)
        >>> air = torchce.Air(paths, system, snr_db=20.0, generator=rng)
        >>> combiner = torch.eye(16, dtype=paths.dtype).reshape(4, 4, 16).mT  # 4 antennas a slot
        >>> samples = air.downlink(air.draw.normal(1, 16, 3), combiner)
        >>> observation = Observation(samples, combiner, air.noise_power)
        >>> torchce.FullApertureReceiver(system)(observation).num_paths
        tensor([1, 1])
    """

    samples: Tensor
    combiner: Tensor
    noise_power: Tensor

    @property
    def outputs(self) -> Tensor:
        """The samples as `[B, slots * streams, symbols, K]`."""
        return self.samples.permute(0, 2, 3, 4, 1).flatten(1, 2)

    def whitened(self, outputs: Tensor) -> tuple[Tensor, Tensor]:
        """Whitens the noise in `outputs [B, slots * streams, ...]`.

        Returns:
            The whitened outputs, and the matrix `[slots * streams, antennas]` that maps the
            antennas' signals to them.
        """
        whiten = whitener(self.combiner)
        white = whiten @ outputs.unflatten(1, whiten.shape[:2]).flatten(3)
        return white.view(outputs.shape), (whiten @ self.combiner.mH).flatten(0, 1)


@dataclass(frozen=True)
class Arrivals:
    """The paths that the UD or the BS estimated, before the two sets are paired.

    Each link's paths come first along the axis `L`, and are followed by zeros.

    Attributes:
        directions: The directions `(mu, nu)` as in `Paths`, `[B, L, 2]`.
        mask: Boolean `[B, L]`, true for the entries that are paths.
        delay: The delays in seconds, `[B, L]`, if the receiver estimates them.
        evidence: The logarithm of each candidate's test statistic over the detection threshold,
            `[B, L]`, if the receiver estimated the model order. It is positive for the detected
            paths, and carries the threshold's gradient.
        count_logits: The logits for 0, 1, 2, ... paths, if a network chose the model order.
    """

    directions: Tensor
    mask: Tensor
    delay: Tensor | None = None
    evidence: Tensor | None = None
    count_logits: Tensor | None = None

    @property
    def angles(self) -> Tensor:
        """(azimuth, elevation) in radians, `[B, L, 2]`."""
        return direction_to_angles(self.directions)

    @property
    def num_paths(self) -> Tensor:
        """The number of paths of each link, `[B]`."""
        return self.mask.sum(-1, dtype=torch.int64)
