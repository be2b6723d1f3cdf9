"""Analog-to-digital converters of a few bits, behind an automatic gain control."""

import math
from functools import cache

import numpy as np
import torch
from scipy.optimize import minimize_scalar
from scipy.special import ndtr
from torch import Tensor


def convert(waveform: Tensor, bits: int) -> Tensor:
    """Rounds I and Q to `2^bits` uniform levels. The gradient passes straight through.

    The gain control scales each symbol to the power that the step was chosen for. The output is
    divided by the symbol's Bussgang gain, so that it is the input plus an uncorrelated error.

    Shape:
        waveform: Complex `[..., samples of a symbol]`. The output is alike.
    """
    parts = torch.view_as_real(waveform.detach()).flatten(-2)
    power = parts.square().mean(-1, keepdim=True)
    step = _best_quantiser(bits)[0] * power.where(power > 0, 1).sqrt()
    half = 2 ** (bits - 1)
    level = (parts / step).floor().clamp(-half, half - 1) + 0.5
    correlation = (level * parts).mean(-1, keepdim=True)
    output = level * (power / correlation.where(correlation > 0, 1))
    return waveform + torch.view_as_complex((output - parts).unflatten(-1, (-1, 2)))


def distortion_share(bits: int | None) -> float:
    """The power of `convert`'s error over that of a Gaussian input; 0 with no converter."""
    error = 0.0 if bits is None else _best_quantiser(bits)[1]
    return error / (1 - error)


@cache
def _best_quantiser(bits: int) -> tuple[float, float]:
    """The uniform step with the least mean square error on a standard Gaussian, and that error."""
    half = 2 ** (bits - 1)

    def error(full_scale: float) -> float:
        # The output rises by half a step at 0, and by a whole one at each threshold above it.
        step = full_scale / half
        thresholds = step * np.arange(1, half)
        correlation = step * (1 + 2 * np.exp(-(thresholds**2) / 2).sum()) / math.sqrt(2 * math.pi)
        power = step**2 / 4 + 4 * step * thresholds @ ndtr(-thresholds)
        return 1 - 2 * correlation + power

    best = minimize_scalar(error, bounds=(1, 7), method="bounded")
    return float(best.x) / half, float(best.fun)
