"""The paper's two receivers (Sections II-B, II-D and III-A).

Both read the first outputs of the combiner as the antennas of the sub-array, and drop an axis
along which the array has one antenna.
"""

import math

import torch
from torch import Tensor, nn

from torchce.channel.pilot_grid import within_prefix
from torchce.channel.steering import frequencies_to_direction, on_both_axes, vandermonde
from torchce.checks import check_choice
from torchce.linalg.constants import on_device
from torchce.receivers.arrivals import Arrivals, Observation
from torchce.receivers.esprit.band import EvenBand
from torchce.receivers.esprit.needs import downlink_problem, uplink_problem
from torchce.receivers.esprit.unitary import UnitaryESPRIT
from torchce.receivers.grouping import Count, count_mask, widened
from torchce.receivers.path_count import COUNTS, PathCount
from torchce.system import End, System


class DownlinkESPRIT(nn.Module):
    """The UD's receiver: estimates the number of paths, then their directions by 2-D ESPRIT.

    Algorithm 1 makes the outputs those of a digital sub-array (Liao et al., 2019, Section II):

        y[h, v] = sum_l s[l] exp(j (h mu[l] + v nu[l])) + noise

    Each symbol of each subcarrier is a snapshot, with its own `s`.

    Args:
        system: The link.
        count: The model-order estimate: the paper's (`"paper"`), or `"centred"`, which first
            removes the mean delay.
        threshold: Maps `snr_db [B]` to a multiple of the default detection threshold.
        subspace: `"fast"`, or the exact `"svd"`.
        solver: `"tls"` or `"ls"`.

    Examples:
        >>> import torch, torchce
        >>> rng = torch.Generator().manual_seed(0)
        >>> system = torchce.System(bs_array=(6, 6), ud_array=(6, 6), subcarriers=16)
        >>> receiver = torchce.DownlinkESPRIT(system)
        >>> loop = torchce.ClosedLoopEstimator(system, ud_receiver=receiver)
        >>> paths = torchce.sample_paths(system, 2, num_paths=1, generator=rng)
        >>> torchce.nmse(loop(paths, 30.0, rng, num_paths=1).channel, paths, system) < 0.1
        tensor([True, True])
    """

    def __init__(
        self,
        system: System,
        *,
        count: str = "paper",
        threshold: nn.Module | None = None,
        subspace: str = "fast",
        solver: str = "tls",
    ) -> None:
        super().__init__()
        check_choice("count", count, COUNTS)
        self.system = system
        self.count = PathCount(system, centred=count == "centred", threshold=threshold)
        self.problem = downlink_problem(system)
        self.esprit = UnitaryESPRIT(self.problem.smoothing, subspace, solver)

    def forward(self, observation: Observation, num_paths: Count | None = None) -> Arrivals:
        """Returns the directions of `num_paths` paths, or of as many as it counts."""
        grid = _virtual_array(observation, self.system.ud_sub_array)
        evidence = None
        if num_paths is None:
            gains = torch.view_as_real(observation.combiner).square().sum((1, 3)).flatten()
            gain = gains[: math.prod(self.system.ud_sub_array)].mean()
            evidence = self.count(grid.flatten(1, 2), observation.noise_power, gain)
            num_paths = (evidence > 0).sum(-1)
        if self.system.pilot_subcarriers is not None:
            grid = grid[..., on_device(self.system.pilots, grid.device)]
        frequencies = self.esprit(grid.reshape(len(grid), *self.problem.sizes, -1), num_paths)
        directions = _directions(frequencies, self.system.ud)
        if evidence is not None:
            directions = widened(directions, self.system.max_paths)
        return Arrivals(directions, count_mask(num_paths, directions), evidence=evidence)


class UplinkESPRIT(nn.Module):
    """The BS's receiver: finds delays and directions together by 3-D ESPRIT.

    The subcarriers `k` are a third axis of the sub-array (Liao et al., 2019, Section III):

        y[k, h, v] = sum_l s[l] exp(j (k omega[l] - h mu[l] - v nu[l])) + noise

    Here `omega` is a delay's phase difference between subcarriers, and each symbol is a snapshot.

    Args:
        system: The link.
        subspace: `"fast"`, or the exact `"svd"`.
        solver: `"tls"` or `"ls"`.

    Examples:
        >>> import torch, torchce
        >>> rng = torch.Generator().manual_seed(0)
        >>> system = torchce.System(bs_array=(6, 6), ud_array=(6, 6), subcarriers=16)
        >>> receiver = torchce.UplinkESPRIT(system)
        >>> loop = torchce.ClosedLoopEstimator(system, bs_receiver=receiver)
        >>> paths = torchce.sample_paths(system, 2, num_paths=1, generator=rng)
        >>> torchce.nmse(loop(paths, 30.0, rng, num_paths=1).channel, paths, system) < 0.1
        tensor([True, True])
    """

    def __init__(self, system: System, *, subspace: str = "fast", solver: str = "tls") -> None:
        super().__init__()
        self.system, self.problem, self.band = system, uplink_problem(system), EvenBand(system)
        self.esprit = UnitaryESPRIT(self.problem.smoothing, subspace, solver)

    def forward(self, observation: Observation, num_paths: Count) -> Arrivals:
        """Returns the directions and the delays of `num_paths` paths."""
        system, step = self.system, self.band.subcarriers.step
        grid = self.band(_virtual_array(observation, system.bs_sub_array))
        centre = 0.0
        if step > 1:
            # A comb multiplies `omega`, and ESPRIT is weakest near pi, so centre the delays on 0.
            centre = system.phase_slope * system.delay_spread / 2
            grid = (
                grid * vandermonde(grid.real.new_full((1,), -step * centre), grid.shape[-1])[:, 0]
            )
        grid = grid.movedim(-1, 1).reshape(len(grid), *self.problem.sizes, -1)
        found = self.esprit(grid, num_paths)
        mask = count_mask(num_paths, found)
        omega = within_prefix(found[..., 0] / step + centre, system, step) * mask
        # The uplink carries conj(A_BS), which negates the BS's frequencies.
        return Arrivals(_directions(-found[..., 1:], system.bs), mask, omega / system.phase_slope)


def _directions(frequencies: Tensor, end: End) -> Tensor:
    """`(mu, nu)` from the spatial frequencies along the array's axes, the vertical first."""
    return frequencies_to_direction(on_both_axes(frequencies, end.axes[::-1]), end)


def _virtual_array(observation: Observation, sub_array: tuple[int, int]) -> Tensor:
    """`[B, vertical, horizontal, symbols, K]`."""
    outputs, antennas = observation.outputs, math.prod(sub_array)
    if outputs.shape[1] < antennas:
        raise ValueError(
            f"ESPRIT needs an output for each of the sub-array's {antennas} antennas, but the "
            f"combiner has {outputs.shape[1]} (slots x streams); give it more slots"
        )
    return outputs[:, :antennas].unflatten(1, sub_array[::-1])
