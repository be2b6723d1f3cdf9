"""What every scheme returns."""

import copy
from dataclasses import dataclass, field, is_dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchce.channel.factors import Channel
from torchce.radio.air import Air
from torchce.radio.sounding import Sounding


@dataclass(frozen=True)
class Estimate:
    """The result of one call of a scheme.

    Attributes:
        channel: The estimated channel, which every metric takes.
        num_paths: How many paths or atoms each link's estimate has, `[B]`; 0 if it is dense.
        soundings: The transmitted pilots and the combiners, round by round.
        samples: What each of those rounds received, `[B, K, slots, streams, symbols]`.
        feedback_bits: The bits that crossed from one end to the other, `[B]`.
        failed: Whether each link's residual is far above the noise, or its fit stopped at
            `max_paths`, `[B]`. It is `None` for a scheme that does not check.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> air = torchce.Air(torchce.sample_paths(system, 2), system, snr_db=10.0)
        >>> samples = air.downlink(air.draw.normal(5, 16, 1), air.draw.normal(5, 16, 4))
        >>> guess = torch.zeros(2, 16, 16, 16, dtype=samples.dtype)
        >>> estimate = torchce.Estimate.from_air(air, guess)
        >>> len(estimate.soundings), estimate.num_paths, estimate.feedback_bits
        (1, tensor([0, 0]), tensor([0, 0]))
    """

    channel: Channel
    num_paths: Tensor
    soundings: tuple[Sounding, ...]
    samples: tuple[Tensor, ...] = field(default=(), kw_only=True)
    feedback_bits: Tensor | None = field(default=None, kw_only=True)
    failed: Tensor | None = field(default=None, kw_only=True)

    @classmethod
    def from_air(cls, air: Air, channel: Channel, **fields: Any) -> Self:
        """The estimate `channel` with all that `air` recorded, and the `fields` of a subclass."""
        count = getattr(channel, "num_paths", None)
        if count is None:
            count = torch.zeros_like(air.noise_power, dtype=torch.int64)
        samples, bits = air.samples, air.feedback_bits
        return cls(channel, count, air.soundings, samples=samples, feedback_bits=bits, **fields)

    def to(self, device: torch.device | str) -> Self:
        """A copy on another device, as Lightning makes of what `predict_step` returns."""
        return _moved(self, torch.device(device))


def _moved(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if type(value) is tuple:
        return tuple(_moved(each, device) for each in value)
    if is_dataclass(value):
        value = copy.copy(value)
        vars(value).update({name: _moved(each, device) for name, each in vars(value).items()})
    return value
