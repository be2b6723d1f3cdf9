"""What goes into a receiver, and what comes out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchce.channel.steering import direction_to_angles
from torchce.radio.sounding import whitener


@dataclass(frozen=True)
class Observation:
    """All that a receiver knows of one round: `Y[k, m] = W[m]^H (signal + noise)`, and `W`.

    Attributes:
        samples: Descrambled, `[B, K, slots, streams, symbols]`, with zeros off the pilots.
        combiner: `W`, `[slots, antennas, streams]`.
        noise_power: At each antenna, `[B]`.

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
        """Makes the noise white in `outputs [B, slots * streams, ...]`.

        Returns:
            The new outputs, and the matrix `[slots * streams, antennas]` that gives them from the
            antennas' signals.
        """
        whiten = whitener(self.combiner)
        white = whiten @ outputs.unflatten(1, whiten.shape[:2]).flatten(3)
        return white.view(outputs.shape), (whiten @ self.combiner.mH).flatten(0, 1)


@dataclass(frozen=True)
class Arrivals:
    """The paths that one end found, before pairing. Each link's paths come first, then zeros.

    Attributes:
        directions: `(mu, nu)` as in `Paths`, `[B, L, 2]`.
        mask: Which entries are paths, `[B, L]`.
        delay: In seconds, `[B, L]`, from a receiver that estimates it.
        evidence: From a receiver that counted: the log of each candidate's statistic over the
            threshold, `[B, L]`. It is positive for the paths and carries the threshold's gradient.
        count_logits: Where a network chose the count: its logits for 0, 1, 2, ... paths.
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
