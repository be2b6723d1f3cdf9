"""Samples for the subcarriers between and beside the pilots, since a pursuit knows no delays."""

import torch
from torch import Tensor

from torchce.channel.pilot_grid import comb_step, pilot_mask, within_prefix
from torchce.channel.steering import vandermonde
from torchce.receivers.full_aperture.detection import Grid, above_rounding, chance_level, detect
from torchce.receivers.full_aperture.refinement import PathModel
from torchce.receivers.grouping import by_count
from torchce.receivers.interpolation import Interpolation
from torchce.system import System

# What the strongest delays leave is taken to lie 10 dB above the noise.
_REST_NOISE = 0.1


def fill_grid(samples: Tensor, noise_power: Tensor, system: System) -> Tensor:
    """Whitened `samples [B, outputs, K]` on the whole grid. The pilots keep their own.

    Up to `system.max_paths` delays that all outputs share are fitted to the pilots, and carry
    across guard bands. What they leave is interpolated, and fades away from the pilots.
    """
    holes = (~pilot_mask(system.pilots, system.subcarriers, torch.device("cpu"))).nonzero()[:, 0]
    if not len(holes):
        return samples
    fitted = _strongest_delays(samples, noise_power, system)
    rest = Interpolation(system, holes, _REST_NOISE)(samples - fitted)
    holes = holes.to(samples.device)
    return samples.index_copy(-1, holes, fitted[..., holes] + rest)


def _strongest_delays(samples: Tensor, noise_power: Tensor, system: System) -> Tensor:
    """`sum_l c[l, output] exp(j k omega_l)` on every subcarrier `k`, with free amplitudes `c`."""
    # That is the full aperture's model for one antenna, with the outputs as its symbols.
    outputs, step = samples[:, None].contiguous(), comb_step(system)
    model = PathModel(samples.new_ones(1, 1), (1, 1), system.subcarriers, system.pilot_subcarriers)
    level = chance_level(system, (1, 1), samples.shape[1]) * noise_power
    most = min(system.max_paths, len(system.pilots) // 2)
    thresholds = above_rounding(level, outputs)[:, None].expand(-1, most)
    found, energies = detect(model, Grid(model, system), outputs, noise_power, thresholds)
    found[..., 2] = within_prefix(found[..., 2], system, step)

    def fit(count: int, found: Tensor, outputs: Tensor, noise_power: Tensor) -> Tensor:
        return model.amplitudes(outputs, noise_power, *model.atoms(found[:, :count]))

    blank = samples.new_zeros(len(samples), most, samples.shape[1])
    amplitudes = by_count(fit, (energies > thresholds).sum(1), blank, found, outputs, noise_power)
    return (vandermonde(found[..., 2], system.subcarriers) @ amplitudes).mT
