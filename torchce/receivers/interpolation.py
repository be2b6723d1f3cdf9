"""Interpolation of the samples from the nearest pilots to subcarriers without pilots."""

import torch
from torch import Tensor

from torchce.channel.steering import phasor
from torchce.linalg.constants import on_device
from torchce.system import System

_NEIGHBOURS = 32


class Interpolation:
    """The Wiener filter for delays that are uniform over the cyclic prefix.

    Let `w` be the prefix's length as a fraction of the symbol. Subcarriers that are `d` apart then
    have the correlation `r(d) = sinc(w d) exp(-j pi w d)`. The weights for one target subcarrier
    are `r^T (R + noise I)^-1`.

    Args:
        system: The link.
        targets: The subcarriers to fill in, `[T]`, on the CPU.
        noise: The ratio of noise power to signal power for which the filter is designed.

    Attributes:
        error: Each target's mean square error at that ratio, relative to the signal power, `[T]`.
    """

    def __init__(self, system: System, targets: Tensor, noise: float) -> None:
        pilots = on_device(system.pilots, torch.device("cpu"))
        taps = torch.arange(min(_NEIGHBOURS, len(pilots)), device="cpu")
        first = torch.searchsorted(pilots, targets) - len(taps) // 2
        self.sources = pilots[first.clamp(0, len(pilots) - len(taps))[:, None] + taps]
        # A regular grid has few patterns of neighbours, and each is solved once.
        distance, pattern = (targets[:, None] - self.sources).unique(dim=0, return_inverse=True)
        cycles = distance.double() * system.max_delay * system.bandwidth / system.subcarriers
        identity = torch.eye(len(taps), dtype=torch.float64, device="cpu")
        covariance = (cycles[:, :, None] - cycles[:, None]).sinc() + noise * identity
        weights = torch.linalg.solve(covariance, cycles.sinc()[..., None])[..., 0]
        self.error = (1 - (weights * cycles.sinc()).sum(1))[pattern]
        self.weights = (weights * phasor(-torch.pi * cycles))[pattern]

    def __call__(self, samples: Tensor) -> Tensor:
        """`[..., K]` gives `[..., T]`. Only the pilots are read."""
        sources, weights = self.sources.to(samples.device), self.weights.to(samples)
        total = samples[..., sources[:, 0]] * weights[:, 0]
        for tap in range(1, sources.shape[1]):
            total = total.addcmul(samples[..., sources[:, tap]], weights[:, tap])
        return total
