"""An estimate that carries the gradient of its path count."""

from dataclasses import dataclass

from torch import Tensor

from torchce.channel.paths import Paths


@dataclass(frozen=True, eq=False, init=False)
class RelaxedPaths(Paths):
    """Paths from a hard count, with what another likely count would have given.

    A metric `m` becomes `m + weight (m(neighbour) - m)`. Its value does not change, and its
    gradient is that of the expected metric under a soft count. So a threshold or a network feels
    both the paths that it missed and those that it made up.

    Attributes:
        neighbour: The estimate with the other count, on the same noise.
        weight: Zeros, `[B]`, with the gradient of the neighbour's probability.
    """

    neighbour: Paths
    weight: Tensor

    def __init__(self, paths: Paths, neighbour: Paths, probability: Tensor) -> None:
        super().__init__(paths.gain, paths.delay, paths.ud, paths.bs, paths.mask)
        object.__setattr__(self, "neighbour", neighbour)
        object.__setattr__(self, "weight", probability - probability.detach())
