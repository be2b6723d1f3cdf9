"""What every scheme returns."""

from dataclasses import dataclass

from torch import Tensor

from torchce.channel.factors import Factored
from torchce.radio.sounding import Sounding


@dataclass(frozen=True)
class Estimate:
    """The result of one call of a scheme.

    Attributes:
        channel: The estimated channel, which every metric takes.
        num_paths: How many paths or atoms each link's estimate has, `[B]`.
        soundings: What was radiated and how it was combined, the downlink first.
    """

    channel: Factored
    num_paths: Tensor
    soundings: tuple[Sounding, ...]
