"""An estimate that carries the gradient of its model order."""

from dataclasses import KW_ONLY, dataclass

from torch import Tensor

from torchce.channel.paths import Paths, tensors_of


@dataclass(frozen=True, eq=False, init=False)
class RelaxedPaths(Paths):
    """An estimate with a hard model order, together with the estimate for another likely order.

    A metric `m` becomes `m + weight (m(neighbour) - m)`. Since `weight` is zero, the value does not
    change. The gradient is that of the expected metric when the order is drawn at random. So a
    threshold or a network learns from both missed paths and false alarms.

    Attributes:
        neighbour: The estimate with the other model order, on the same noise.
        weight: Zeros, `[B]`, that carry the gradient of the neighbour's probability.
    """

    _: KW_ONLY
    neighbour: Paths
    weight: Tensor

    def __init__(self, paths: Paths, neighbour: Paths, probability: Tensor) -> None:
        super().__init__(**tensors_of(paths))
        object.__setattr__(self, "neighbour", neighbour)
        object.__setattr__(self, "weight", probability - probability.detach())
