"""What the adaptive loop's second round is to do, and the message that tells the UD."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.steering import wrap
from torchce.system import End

MESSAGE_BITS = 96
_PATH_BITS, _PROBE_BITS = 5, 3
_DIRECTION_BITS = MESSAGE_BITS - _PATH_BITS - _PROBE_BITS
# With fewer bits an axis, a direction would be too coarse to steer at.
_COARSEST = 3


class Plan(NamedTuple):
    """The targets that both ends steer at: first the paths, then the probes.

    A probe is a peak that was too weak to count as a path. One symbol aimed at it settles that.

    Attributes:
        paths: How many targets are paths, `[B]`.
        probes: How many are probes, `[B]`.
        steps: Each target's phase steps between the UD's antennas, `[B, targets, 2]`.
    """

    paths: Tensor
    probes: Tensor
    steps: Tensor


class PlanCode:
    """A plan as at most 96 bits: its two counts, and each direction as one cell of a grid.

    The cells are half the UD's resolution wide, or wider if the message would be too long. Every
    number has its lowest bit first.

    Attributes:
        max_paths: How many paths a message can name.
        max_probes: How many probes.
        max_fine_targets: How many targets it can name in the finest cells.
    """

    def __init__(self, ud: End) -> None:
        self._axes = list(ud.axes)
        self._finest = math.ceil(math.log2(2 * max(ud.array)))
        room = _DIRECTION_BITS // max(len(self._axes), 1)
        self.max_paths = min(room // min(_COARSEST, self._finest), 2**_PATH_BITS - 1)
        self.max_probes = 2**_PROBE_BITS - 1
        self.max_fine_targets = min(room // self._finest, self.max_paths)

    def encode(self, plan: Plan) -> tuple[Tensor, Tensor]:
        """The message, booleans `[B, 96]`, and which of them are sent."""
        numbers, bits = self._layout(plan.paths + plan.probes)
        position = torch.arange(MESSAGE_BITS, device=bits.device)
        turns = plan.steps[..., self._axes].flatten(1) / (2 * math.pi)
        cells = (turns * 2**bits).round().long() % 2**bits
        cells = torch.nn.functional.pad(cells, (0, _DIRECTION_BITS))
        body = position[:_DIRECTION_BITS]
        # Shifting right by a bit's position leaves that bit last, where `% 2` reads it.
        fields = [
            plan.paths[:, None] >> position[:_PATH_BITS],
            plan.probes[:, None] >> position[:_PROBE_BITS],
            cells.gather(1, body // bits) >> (body % bits),
        ]
        length = _PATH_BITS + _PROBE_BITS + numbers * bits
        return torch.cat(fields, 1) % 2 == 1, position < length

    def decode(self, message: Tensor, dtype: torch.dtype) -> tuple[Plan, Tensor]:
        """The plan as the UD reads it, and the width of its cells in radians, `[B, 1]`."""
        position = torch.arange(_DIRECTION_BITS, device=message.device)
        *counts, body = message.long().split([_PATH_BITS, _PROBE_BITS, _DIRECTION_BITS], 1)
        paths, probes = ((each << position[: each.shape[1]]).sum(1) for each in counts)
        _, bits = self._layout(paths + probes)
        cells = torch.zeros_like(body).scatter_add(1, position // bits, body << (position % bits))
        width = 2 * math.pi / (2**bits).to(dtype)
        steps = width.new_zeros(len(body), self.max_paths, 2)
        named = wrap(cells[:, : self.max_paths * len(self._axes)] * width)
        steps[..., self._axes] = named.view(len(body), self.max_paths, len(self._axes))
        return Plan(paths, probes, steps), width

    def _layout(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """How many numbers name these targets, and the bits of each; both `[B, 1]`."""
        numbers = targets[:, None] * len(self._axes)
        return numbers, (_DIRECTION_BITS // numbers.clamp_min(1)).clamp_max(self._finest)
