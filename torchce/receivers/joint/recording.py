"""Given samples: their timing and noise power, and whether a fit explains them."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchce.channel.dense.delay_profile import advanced, delay_window
from torchce.channel.pilot_grid import on_pilots, prefix_samples
from torchce.checks import check_finite
from torchce.linalg.constants import on_device
from torchce.linalg.regularised import energy
from torchce.radio.sounding import Sounding
from torchce.receivers.joint.combs import common_combs
from torchce.receivers.joint.model import joined
from torchce.receivers.recordings import as_noise_power
from torchce.system import System

# So many outputs of a link stand for all of them.
_OUTPUTS = 128
# Energy counts if it is so many standard deviations of the noise's above it.
_DEVIATIONS = 8
# A smaller share of the power is lost in the side lobes of a power-delay profile.
_LEAST_GAIN = 1e-7
# A fit has failed if it misses this share of the signal.
_MISSED_SHARE = 0.25
# The noise is measured in blocks of so many pilots, along the directions that delays within a few
# samples of the prefix reach with less than this share of their power.
_BLOCK, _MARGIN, _LEAKAGE = 128, 2, 1e-10


def synchronise(
    system: System,
    samples: list[Tensor],
    noise_power: float | Tensor | np.ndarray | None,
    soundings: list[Sounding],
    synchronised: bool,
) -> tuple[list[Tensor], Tensor, Tensor | None]:
    """The samples with their paths in the prefix, their noise power, and the time offset."""
    offset = None
    noise = as_noise_power(0.0 if noise_power is None else noise_power, samples[0]).detach()
    # A beam's comb leaves no delays to spare, in which a timing offset would show.
    if not synchronised and all(each.tx_beams == 1 for each in soundings):
        for each in samples:
            check_finite(samples=on_pilots(each, system.pilot_subcarriers))
        early = timing_offset(samples, soundings, noise, system)
        if early.any():
            samples = [advanced(each, early) for each in samples]
            offset = early.to(noise) / system.bandwidth
    if noise_power is None:
        noise = estimate_noise_power(samples, soundings, system)
    return samples, noise, offset


@torch.no_grad()
def timing_offset(
    samples: Sequence[Tensor], soundings: Sequence[Sounding], noise_power: Tensor, system: System
) -> Tensor:
    """By how many samples each link's cyclic prefix must move to hold its paths, `[B]`.

    It is 0 unless the move gains clearly more than noise could.
    """
    outputs, noise_gain = _some_outputs(samples, soundings)
    window = delay_window(outputs, system)
    gained = window.missed * energy(outputs[:, on_device(system.pilots, outputs.device)], 2)
    deviation = noise_power * noise_gain.square().sum(-1).sqrt()
    return window.start.where((gained > _DEVIATIONS * deviation) & (window.missed > _LEAST_GAIN), 0)


@torch.no_grad()
def estimate_noise_power(
    samples: Sequence[Tensor], soundings: Sequence[Sounding], system: System
) -> Tensor:
    """The noise power at an antenna, `[B]`, from the part of the samples that no path can reach.

    Over a block of one beam's pilots, the delays within the cyclic prefix span only the leading
    Slepian sequences. The energy along all others is noise.
    """
    outputs, noise_gain = _some_outputs(samples, soundings)
    combs = common_combs(soundings, system.pilots, system.subcarriers)
    pilots = (on_device(each.subcarriers, outputs.device) for each in combs)
    prefix = prefix_samples(system)
    total, dimensions = torch.zeros_like(outputs.real[:, 0, 0]), 0
    for block in (it for comb in pilots for it in comb.tensor_split(math.ceil(len(comb) / _BLOCK))):
        cycles = (block[:, None] - block).double() / system.subcarriers
        kernel = torch.sinc((prefix + 2 * _MARGIN) * cycles) * torch.exp(
            -1j * math.pi * prefix * cycles
        )
        powers, sequences = torch.linalg.eigh(kernel)
        empty = sequences[:, powers < _LEAKAGE * powers[-1]].to(outputs.dtype)
        total, dimensions = (
            total + energy(empty.mH @ outputs[:, block], 2),
            dimensions + empty.shape[1],
        )
    if not dimensions:
        raise ValueError(
            f"noise_power cannot be estimated: delays within the cyclic prefix of {prefix} samples "
            f"fill all {len(combs[0].subcarriers)} pilots of a beam; give noise_power, or a "
            "shorter cyclic_prefix"
        )
    return total / (dimensions * noise_gain.sum(-1))


@torch.no_grad()
def has_failed(explained: Tensor, unexplained: Tensor, size: int) -> Tensor:
    """Whether a fit to `size` samples leaves far more than the noise. Energies are in its power."""
    much_of_signal = unexplained > _MISSED_SHARE * (explained + unexplained)
    return (unexplained > _DEVIATIONS * math.sqrt(size)) & ((unexplained > size) | much_of_signal)


@torch.no_grad()
def lies_outside(
    samples: Sequence[Tensor],
    taps: Sequence[Tensor],
    soundings: Sequence[Sounding],
    noise_power: Tensor,
) -> Tensor:
    """Whether much of a link's signal is lost to the `taps [B, ..., T]` that a fit reads, `[B]`."""
    dropped = samples[0].shape[1] - taps[0].shape[-1]
    noise = noise_power[:, None] * _noise_gains(soundings)
    total = torch.stack([energy(each.movedim(1, -1), 4) for each in samples]).sum(0)
    kept = torch.stack([energy(each, 4) for each in taps]).sum(0)
    outside = total - kept - dropped * noise.sum(-1)
    signal = total - samples[0].shape[1] * noise.sum(-1)
    deviation = (dropped * noise.square().sum(-1)).sqrt()
    return (outside > _DEVIATIONS * deviation) & (outside > _MISSED_SHARE * signal)


def _noise_gains(soundings: Sequence[Sounding]) -> Tensor:
    """The noise power of each output over that of an antenna, `[B or 1, outputs]`."""
    links = max(len(each.combiner) for each in soundings)
    gains = (
        energy(each.combiner.mT)[..., None].expand(links, -1, -1, each.block.shape[3])
        for each in soundings
    )
    return joined([each.flatten(1) for each in gains])


def _some_outputs(
    samples: Sequence[Tensor], soundings: Sequence[Sounding]
) -> tuple[Tensor, Tensor]:
    """Outputs from all over the rounds, `[B, K, outputs]`, and their `_noise_gains`."""
    outputs = joined([each.flatten(2) for each in samples])
    # An odd step does not stay on one stream.
    step = (outputs.shape[2] // _OUTPUTS) | 1
    return outputs[..., ::step], _noise_gains(soundings)[:, ::step]
