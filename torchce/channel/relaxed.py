"""An estimate that carries the gradient of its path count."""

from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchce.channel.paths import Paths, tensors_of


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

    _: KW_ONLY
    neighbour: Paths
    weight: Tensor

    def __init__(self, paths: Paths, neighbour: Paths, probability: Tensor) -> None:
        super().__init__(**tensors_of(paths))
        object.__setattr__(self, "neighbour", neighbour)
        object.__setattr__(self, "weight", probability - probability.detach())
