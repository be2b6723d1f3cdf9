"""The number of paths from the eigenvalues of the downlink's covariance (Section II-D)."""

import math

import torch
from torch import Tensor, nn

from torchce.channel.pilot_grid import pilot_mask
from torchce.channel.steering import phasor
from torchce.linalg.batched import eigvalsh
from torchce.linalg.constants import on_device
from torchce.receivers.threshold import Threshold, log_ratio, threshold_factor
from torchce.system import System

COUNTS = ("paper", "centred")
# At the paper's size, the largest noise eigenvalue is about this multiple of the noise power. The
# paper's threshold of 0.05 is lower, so it finds too many paths. Ours of 0.069 is just above it.
_PAPER_EDGE = (1 + math.sqrt(64 / 48)) ** 2 / (9 * 8)
_PAPER_THRESHOLD, _CENTRED_THRESHOLD = 0.05, 0.069


class PathCount(nn.Module):
    """Estimates the model order as the number of covariance eigenvalues above a threshold.

    Adjacent subcarriers are averaged first, and the result is at most `system.max_paths`. On other
    systems than the paper's, the threshold keeps its ratio to the largest noise eigenvalue that
    random matrix theory predicts.

    Args:
        system: The link.
        centred: Whether to remove the phase slope of half the delay spread before averaging.
            Without that, as in the paper, the average nulls a path at the largest delay.
        threshold: A module that maps `snr_db [B]` to a factor on the default threshold.
    """

    def __init__(
        self, system: System, *, centred: bool = False, threshold: nn.Module | None = None
    ) -> None:
        super().__init__()
        self.system, self.centred = system, centred
        self.threshold = Threshold() if threshold is None else threshold

    def forward(self, outputs: Tensor, noise_power: Tensor, noise_gain: Tensor) -> Tensor:
        """The evidence `log(eigenvalue / threshold)` for each candidate, `[B, max_paths]`.

        Args:
            outputs: The samples of the virtual array, `[B, antennas, symbols, K]`.
            noise_power: The noise variance at each antenna, `[B]`.
            noise_gain: The factor by which the combiner multiplies that variance.
        """
        averages = self._average(outputs.detach())
        antennas, snapshots = averages.shape[1:]
        gram = averages.mH @ averages if snapshots < antennas else averages @ averages.mH
        values = eigvalsh(gram).flip(-1) / snapshots
        values = nn.functional.pad(values, (0, self.system.max_paths - values.shape[1]))

        noise = (noise_power * noise_gain).detach() / self.system.coherent_subcarriers
        edge = noise * (1 + math.sqrt(antennas / snapshots)) ** 2
        default = (_CENTRED_THRESHOLD if self.centred else _PAPER_THRESHOLD) / _PAPER_EDGE
        threshold = default * edge * threshold_factor(self.threshold, noise_power)
        rounding = 20 * torch.finfo(values.dtype).eps * values[:, 0]
        return log_ratio(values, torch.maximum(threshold, rounding)[:, None])

    def _average(self, outputs: Tensor) -> Tensor:
        size = self.system.coherent_subcarriers
        slope = self.system.phase_slope * self.system.delay_spread / 2 if self.centred else 0.0
        index = torch.arange(size, dtype=outputs.real.dtype, device=outputs.device)
        weights = phasor(-slope * index) / size
        if self.system.pilot_subcarriers is None:
            groups = outputs.unfold(-1, size, size).flatten(1, 3)
            averages = torch.bmm(weights.expand(len(groups), 1, size), groups.mT)
            return averages.view(*outputs.shape[:2], -1)
        # Each group that holds a pilot is scaled to the noise of a full one.
        pilots = pilot_mask(self.system.pilots, outputs.shape[-1], outputs.device)
        outputs, pilots = (
            nn.functional.pad(each, (0, -len(pilots) % size)).unflatten(-1, (-1, size))
            for each in (outputs, pilots)
        )
        share = pilots.to(index.dtype).mean(1)
        sounded = on_device(sorted({pilot // size for pilot in self.system.pilots}), outputs.device)
        return ((outputs @ weights)[..., sounded] * share[sounded].rsqrt()).flatten(2)
