"""The detection threshold that decides the model order, and the soft decision that trains it."""

import math

import torch
from torch import Tensor, nn

from torchce.checks import check_positive
from torchce.linalg.precision import full_precision
from torchce.radio.state import Part, hold

_KNOTS_DB = range(-20, 31, 10)
# The width of the soft decision's sigmoid, in units of log(statistic / threshold).
_SOFTNESS = 0.3


class Threshold(Part):
    """A factor on the receiver's default detection threshold, as a function of the SNR.

    Its logarithm is a common level plus an offset at every 10 dB from -20 to 30 dB. The offsets are
    interpolated linearly, and are constant outside that range. The module maps `snr_db [B]` to the
    factor `[B]`.

    Args:
        factor: The initial factor, at every SNR.
        learnable: Whether the level and the offsets are parameters.
    """

    level: Tensor
    offsets: Tensor

    def __init__(self, factor: float = 1.0, *, learnable: bool = False) -> None:
        super().__init__()
        level = torch.tensor(math.log(check_positive("factor", factor)), device="cpu")
        hold(self, "level", level, learnable)
        hold(self, "offsets", level.new_zeros(len(_KNOTS_DB)), learnable)

    @full_precision()
    def forward(self, snr_db: Tensor) -> Tensor:
        place = ((snr_db - _KNOTS_DB.start) / _KNOTS_DB.step).clamp(0, len(_KNOTS_DB) - 1)
        knots = torch.arange(len(_KNOTS_DB), device=snr_db.device)
        weights = (1 - (place[..., None] - knots).abs()).clamp_min(0)
        return (self.level.to(snr_db) + weights @ self.offsets.to(snr_db)).exp()


def threshold_factor(threshold: nn.Module, noise_power: Tensor) -> Tensor:
    """What a threshold part returns for this noise, `[B]`, checked to be positive."""
    snr_db = (-10 * noise_power.detach().log10()).clamp(-300, 300)
    factor = threshold(snr_db)
    if factor.shape not in ((), snr_db.shape) or not (factor > 0).all():
        raise ValueError(
            f"the threshold must return a positive factor for each of {len(snr_db)} links, "
            f"got {factor.detach()}"
        )
    return factor.to(noise_power).expand_as(snr_db)


def log_ratio(statistic: Tensor, threshold: Tensor) -> Tensor:
    """`log(statistic / threshold)`, finite, and not positive where both are zero."""
    tiny = torch.finfo(statistic.dtype).tiny
    return statistic.clamp_min(tiny).log() - threshold.clamp_min(2 * tiny).log()


def runner_up(evidence: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """The second most likely model order, which is one more or one fewer, and its probability."""
    padded = nn.functional.pad(evidence, (1, 1), value=math.inf)
    fewer, more = padded.gather(1, torch.stack([count, count + 1], 1)).abs().unbind(1)
    other = count + torch.where(more < fewer, 1, -1)
    return other, torch.sigmoid(-torch.minimum(fewer, more) / _SOFTNESS)
