"""A loss that needs no true channel: how much of its samples an estimate leaves unexplained."""

import math

import torch
from torch import Tensor

from torchce.channel.factors import Factored
from torchce.estimators.estimate import Estimate
from torchce.radio.air import Air
from torchce.radio.sounding import whitener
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
    factors = channel.factors(system) if isinstance(channel, Factored) else channel
    noiseless = Air(factors, system, math.inf, torch.Generator(estimate.samples[0].device))
    left, whole = [], []
    for sounding, samples in zip(estimate.soundings, estimate.samples, strict=True):
        whiten = whitener(sounding.combiner)
        left.append(_whitened_energy(whiten, samples - noiseless.sound(sounding)))
        whole.append(_whitened_energy(whiten, samples))
    return torch.stack(left).sum(0) / torch.stack(whole).sum(0)


def _whitened_energy(whiten: Tensor, samples: Tensor) -> Tensor:
    white = whiten @ samples.movedim(1, -1).flatten(3)
    return torch.view_as_real(white).flatten(1).square().sum(1)
