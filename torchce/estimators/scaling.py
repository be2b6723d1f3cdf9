"""Samples in any unit: volts near 1e-9 would underflow once they are squared twice."""

import torch
from torch import Tensor

from torchce.checks import check_finite


def link_scale(name: str, samples: Tensor) -> Tensor:
    """A power of two near the largest entry of each link, `[B]`; dividing by it loses no digit.

    Refuses NaN and infinity.
    """
    parts = torch.view_as_real(samples.detach().resolve_conj())
    axes = tuple(range(1, parts.ndim))
    peak = torch.maximum(parts.amax(axes), -parts.amin(axes))
    if not peak.isfinite().all():
        check_finite(**{name: samples})
    return peak.where(peak > 0, 1).log2().round().exp2()


def to_safe_scale(name: str, samples: Tensor) -> Tensor:
    """`samples` divided by their `link_scale`."""
    return samples * link_scale(name, samples).reciprocal().view(-1, *[1] * (samples.ndim - 1))
