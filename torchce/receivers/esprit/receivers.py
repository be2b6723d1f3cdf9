"""The paper's two receivers (Sections II-B, II-D and III-A).

Both read the first outputs of the combiner as the antennas of the sub-array.
"""

import math

import torch
from torch import Tensor, nn

from torchce.channel.steering import wrap
from torchce.receivers.arrivals import Arrivals, Observation
from torchce.receivers.esprit.unitary import UnitaryESPRIT
from torchce.receivers.grouping import Count, count_mask, widened
from torchce.receivers.path_count import PathCount
from torchce.system import System


class DownlinkESPRIT(nn.Module):
    """The UD's receiver: counts the paths, then finds their directions by 2-D ESPRIT."""

    def __init__(
        self, system: System, count: PathCount, subspace: str = "fast", solver: str = "tls"
    ) -> None:
        super().__init__()
        self.system, self.count = system, count
        self.esprit = UnitaryESPRIT(system.downlink_smoothing[::-1], subspace, solver)

    def forward(self, observation: Observation, num_paths: Count | None = None) -> Arrivals:
        grid = _virtual_array(observation, self.system.ud_sub_array)
        evidence = None
        if num_paths is None:
            gains = torch.view_as_real(observation.combiner).square().sum((1, 3)).flatten()
            gain = gains[: math.prod(self.system.ud_sub_array)].mean()
            evidence = self.count(grid.flatten(1, 2), observation.noise_power, gain)
            num_paths = (evidence > 0).sum(-1)
        directions = self.esprit(grid.flatten(3), num_paths).flip(-1)
        if evidence is not None:
            directions = widened(directions, self.system.max_paths)
        return Arrivals(directions, count_mask(num_paths, directions), evidence=evidence)


class UplinkESPRIT(nn.Module):
    """The BS's receiver: finds delays and directions together by 3-D ESPRIT."""

    def __init__(self, system: System, subspace: str = "fast", solver: str = "tls") -> None:
        super().__init__()
        self.system = system
        smoothing = (system.subcarrier_shifts, *system.uplink_smoothing[::-1])
        self.esprit = UnitaryESPRIT(smoothing, subspace, solver)

    def forward(self, observation: Observation, num_paths: Count) -> Arrivals:
        grid = _virtual_array(observation, self.system.bs_sub_array)
        found = self.esprit(grid.movedim(-1, 1), num_paths)
        slope = self.system.phase_slope
        delay = wrap(found[..., 0], centre=slope * self.system.max_delay / 2) / slope
        # The uplink carries conj(A_BS), which negates the BS's frequencies.
        return Arrivals(-found[..., 1:].flip(-1), count_mask(num_paths, found), delay)


def _virtual_array(observation: Observation, sub_array: tuple[int, int]) -> Tensor:
    """`[B, vertical, horizontal, symbols, K]`."""
    outputs, antennas = observation.outputs, math.prod(sub_array)
    if outputs.shape[1] < antennas:
        raise ValueError(
            f"ESPRIT needs an output for each of the sub-array's {antennas} antennas, but the "
            f"combiner has {outputs.shape[1]} (slots x streams); give it more slots"
        )
    return outputs[:, :antennas].unflatten(1, sub_array[::-1])
