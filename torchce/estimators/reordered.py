"""An adapter for a combiner whose outputs are not in the order that the receiver expects."""

from collections.abc import Sequence

from torch import nn

from torchce.receivers.arrivals import Arrivals, Observation
from torchce.receivers.grouping import Count


class Reordered(nn.Module):
    """Passes the chosen outputs to `receiver` in order, each as a slot with one stream.

    Args:
        receiver: The receiver to call.
        outputs: Indices into the combiner's `slots * streams` outputs.
    """

    def __init__(self, receiver: nn.Module, outputs: Sequence[int]) -> None:
        super().__init__()
        self.receiver, self.outputs = receiver, list(outputs)

    def forward(self, observation: Observation, num_paths: Count | None = None) -> Arrivals:
        samples = observation.outputs[:, self.outputs, None].movedim(-1, 1)
        combiner = observation.combiner.mT.flatten(0, 1)[self.outputs, :, None]
        return self.receiver(Observation(samples, combiner, observation.noise_power), num_paths)
