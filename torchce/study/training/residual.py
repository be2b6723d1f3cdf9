"""A loss that needs no true channel: how much of its samples an estimate leaves unexplained."""

import torch
from torch import Tensor

from torchce.channel.factors import Factored, factorise
from torchce.estimators.estimate import Estimate
from torchce.radio.propagation import sound
from torchce.radio.sounding import checked_sounding, symbol_times, whitener
from torchce.random_numbers import Draw
from torchce.system import System


def residual_share(estimate: Estimate, system: System) -> Tensor:
    """`sum |T (Y - W^H H X)|^2 / sum |T Y|^2` for the estimated `H`, over all rounds, `[B]`.

    `T` whitens the combined noise, so this falls as the likelihood of the samples `Y` rises.
    """
    if not getattr(estimate, "samples", ()):
        raise ValueError(
            "loss=residual needs the samples that the scheme received; return "
            "Estimate.from_air(air, channel)"
        )
    channel = estimate.channel
    # An estimate is spared the warnings that a true channel gets, such as of late paths.
    factors = (
        channel.factors(system)
        if isinstance(channel, Factored)
        else factorise(channel, system, warn=False)
    )
    first = estimate.samples[0]
    draw = Draw(len(first), factors.gain.dtype, first.device, torch.Generator(first.device))
    no_noise, times = (
        factors.gain.real.new_zeros(len(first)),
        symbol_times(estimate.soundings, system),
    )
    left, whole = [], []
    for sounding, samples, when in zip(estimate.soundings, estimate.samples, times, strict=True):
        checked = checked_sounding(sounding, system, draw)
        whiten = whitener(sounding.combiner)
        # The estimate says nothing of the radios, so it is sounded through perfect ones.
        left.append(
            _whitened_energy(whiten, samples - sound(factors, checked, no_noise, draw, when))
        )
        whole.append(_whitened_energy(whiten, samples))
    return torch.stack(left).sum(0) / torch.stack(whole).sum(0)


def _whitened_energy(whiten: Tensor, samples: Tensor) -> Tensor:
    white = whiten @ samples.movedim(1, -1).flatten(3)
    return torch.view_as_real(white).flatten(1).square().sum(1)
