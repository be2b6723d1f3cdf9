"""Which subcarriers are sounded, and which are scored."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchce.channel.factors import Factors
from torchce.system import System


def pilot_mask(pilots: Sequence[int], subcarriers: int, device: torch.device) -> Tensor:
    """Boolean `[K]`, true on the `pilots`."""
    index = torch.as_tensor(pilots, device=device)
    return torch.zeros(subcarriers, dtype=torch.bool, device=device).index_fill(0, index, True)


def on_pilots(values: Tensor, pilots: Sequence[int] | None) -> Tensor:
    """`values`, `[B, K, ...]`, with zeros off the `pilots`; `None` is every subcarrier."""
    if pilots is None:
        return values
    if max(pilots) >= values.shape[1]:
        raise ValueError(
            f"subcarrier {max(pilots)} is a pilot, but there are only {values.shape[1]}; "
            "give the whole grid"
        )
    mask = pilot_mask(pilots, values.shape[1], values.device)
    return values.where(mask.view(-1, *[1] * (values.ndim - 2)), 0)


def scored_subcarriers(channel: Factors, system: System) -> Tensor:
    """Boolean `[B, K]`, false where the channel is null off the pilots, as in a guard band."""
    pilots = pilot_mask(system.pilots, system.subcarriers, channel.gain.device)
    if channel.subcarriers is not None:
        pilots = pilots[channel.subcarriers]
    present = channel.ud.any(2) & (channel.gain != 0) & channel.bs.any(2)
    return pilots | present.any(-1)
