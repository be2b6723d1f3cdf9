"""A receiver behind a combiner whose outputs come in another order than it reads them."""

from collections.abc import Sequence

from torch import nn

from torchce.receivers.arrivals import Arrivals, Observation
from torchce.receivers.grouping import Count


class Reordered(nn.Module):
    """Hands `receiver` the chosen outputs in order, each as a slot of one stream.

    Args:
        receiver: What reads them.
        outputs: Places among the combiner's `slots * streams` outputs.
    """

    def __init__(self, receiver: nn.Module, outputs: Sequence[int]) -> None:
        super().__init__()
        self.receiver, self.outputs = receiver, list(outputs)

    def forward(self, observation: Observation, num_paths: Count | None = None) -> Arrivals:
        samples = observation.outputs[:, self.outputs, None].movedim(-1, 1)
        combiner = observation.combiner.mT.flatten(0, 1)[self.outputs, :, None]
        return self.receiver(Observation(samples, combiner, observation.noise_power), num_paths)
