"""The full-aperture receiver, which is the same at both ends."""

import torch
from torch import Tensor, nn

from torchce.channel.pilot_grid import comb_step, within_prefix
from torchce.channel.steering import frequencies_to_direction, wrap
from torchce.checks import check_integer
from torchce.receivers.arrivals import Arrivals, Observation
from torchce.receivers.full_aperture.detection import Grid, above_rounding, chance_level, detect
from torchce.receivers.full_aperture.refinement import PathModel
from torchce.receivers.grouping import Count, check_count, count_mask, widened
from torchce.receivers.threshold import Threshold, log_ratio, threshold_factor
from torchce.system import System


class FullApertureReceiver(nn.Module):
    """Whitens, detects paths until only noise is left, and refines them off the grid.

    It fits each path's direction `a` and delay to the outputs of the combiner `W`:

        y[k] = W^H sum_l a(mu[l], nu[l]) exp(j k omega[l]) s[l] + noise

    It takes any combiner, array and set of pilots. The detection on a grid has no gradient. The
    closing Gauss-Newton steps have the gradient of the fit that they converge to.

    Args:
        system: The link.
        uplink: Whether this is the BS's receiver.
        threshold: Maps `snr_db [B]` to a multiple of the default stopping threshold.
        steps: The number of closing Gauss-Newton steps.

    Examples:
        >>> import torch, torchce
        >>> rng = torch.Generator().manual_seed(0)
        >>> system = torchce.System(bs_array=(6, 6), ud_array=(6, 6), subcarriers=16)
        >>> receiver = torchce.FullApertureReceiver(system, uplink=True)
        >>> loop = torchce.ClosedLoopEstimator(system, bs_receiver=receiver)
        >>> paths = torchce.sample_paths(system, 2, num_paths=1, generator=rng)
        >>> torchce.nmse(loop(paths, 30.0, rng, num_paths=1).channel, paths, system) < 0.1
        tensor([True, True])
    """

    def __init__(
        self,
        system: System,
        *,
        uplink: bool = False,
        threshold: nn.Module | None = None,
        steps: int = 2,
    ) -> None:
        super().__init__()
        self.system, self.uplink, self.steps = system, uplink, check_integer("steps", steps)
        self.end, self.comb = system.bs if uplink else system.ud, comb_step(system)
        self.threshold = Threshold() if threshold is None else threshold
        symbols = system.uplink_symbols if uplink else system.downlink_symbols
        self.default = chance_level(system, self.end.array, symbols)

    def forward(self, observation: Observation, num_paths: Count | None = None) -> Arrivals:
        """Returns the directions and delays of `num_paths` paths, or of as many as it counts."""
        outputs, matrix = observation.whitened(observation.outputs)
        system, noise = self.system, observation.noise_power
        model = PathModel(matrix, self.end.array, system.subcarriers, system.pilot_subcarriers)
        with torch.no_grad():
            grid = Grid(model, system)
        evidence = None
        if num_paths is None:
            thresholds = self._thresholds(outputs, noise)
            coarse, energies = detect(model, grid, outputs, noise, thresholds)
            evidence = log_ratio(energies, thresholds)
            num_paths = (energies > thresholds).sum(-1)
            most = int(num_paths.max())
        else:
            num_paths, most = check_count(num_paths, len(outputs), outputs.device)
            check_integer("num_paths", most, 0, outputs.shape[1] * len(system.pilots))
            wanted = count_mask(num_paths, noise.new_empty(len(noise), most))
            thresholds = noise.new_full(wanted.shape, torch.inf).masked_fill(wanted, -1)
            coarse, _ = detect(model, grid, outputs, noise, thresholds)
        mask = count_mask(num_paths, coarse)
        found = coarse[:, :most]
        for _ in range(self.steps if most else 0):
            found = model.step(outputs, noise, found, mask[:, :most])
        found = widened(found, mask.shape[1])
        # The uplink carries conj(A_BS), which negates the BS's frequencies.
        steps = wrap(-found[..., :2] if self.uplink else found[..., :2])
        omega = found[..., 2] if self.comb == 1 else within_prefix(found[..., 2], system, self.comb)
        directions, delay = frequencies_to_direction(steps, self.end), omega / system.phase_slope
        return Arrivals(directions, mask, delay, evidence)

    def _thresholds(self, outputs: Tensor, noise: Tensor) -> Tensor:
        threshold = self.default * noise.detach() * threshold_factor(self.threshold, noise)
        return above_rounding(threshold, outputs)[:, None].expand(-1, self.system.max_paths)
