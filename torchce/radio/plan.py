"""What the adaptive loop's second round is to do, and the message that tells the UD."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.steering import wrap
from torchce.linalg.constants import on_device
from torchce.system import System

MESSAGE_BITS = 96
_PATH_BITS, _PROBE_BITS = 5, 3
_DIRECTION_BITS = MESSAGE_BITS - _PATH_BITS - _PROBE_BITS
# With fewer bits an axis, a direction would be too coarse to steer at.
_COARSEST = 3
# A plane wave serves as long as the nearest source turns the array's corners by less than this.
_DEFOCUS = math.pi / 4


class Plan(NamedTuple):
    """The targets that both ends steer at: first the paths, then the probes.

    A probe is a peak that was too weak to count as a path. One symbol aimed at it settles that.

    Attributes:
        paths: How many targets are paths, `[B]`.
        probes: How many are probes, `[B]`.
        waves: Each target's spatial frequencies at the UD, and its curvature in the near field,
            `[B, targets, 2 or 3]`.
    """

    paths: Tensor
    probes: Tensor
    waves: Tensor


class PlanCode:
    """A plan as at most 96 bits: its two counts, and each direction as one cell of a grid.

    The cells are half the UD's resolution wide, or wider if the message would be too long. Where
    the UD's array is large enough to need focusing, a target's curvature is one more number, in
    cells from 0 to the largest. Every number has its lowest bit first.

    Attributes:
        max_paths: How many paths a message can name.
        max_probes: How many probes.
        max_fine_targets: How many targets it can name in the finest cells.
        max_coarse_targets: How many in cells of a whole resolution.
    """

    def __init__(self, system: System) -> None:
        ud = system.ud
        self._max_curvature = system.wavelength / (system.min_range or math.inf)
        self._focuses = math.pi * self._max_curvature * ud.radius**2 > _DEFOCUS
        self._axes = [*ud.axes, 2] if self._focuses else ud.axes
        self._finest = math.ceil(math.log2(2 * max(ud.array)))
        room = _DIRECTION_BITS // max(len(self._axes), 1)
        self.max_paths = min(room // min(_COARSEST, self._finest), 2**_PATH_BITS - 1)
        self.max_probes = 2**_PROBE_BITS - 1
        self.max_fine_targets = min(room // self._finest, self.max_paths)
        self.max_coarse_targets = min(room // max(self._finest - 1, 1), self.max_paths)

    def encode(self, plan: Plan) -> tuple[Tensor, Tensor]:
        """The message, booleans `[B, 96]`, and which of them are sent."""
        numbers, bits = self._layout(plan.paths + plan.probes)
        position = torch.arange(MESSAGE_BITS, device=bits.device)
        levels = 2 ** bits[..., None]
        cells = (plan.waves[..., :2] / (2 * math.pi) * levels).round().long() % levels
        if self._focuses:
            curvature = (plan.waves[..., 2:] / self._max_curvature * levels).long()
            cells = torch.cat([cells, curvature.clamp_min(0).minimum(levels - 1)], -1)
        cells = cells[..., on_device(self._axes, cells.device)].flatten(1)
        cells = torch.nn.functional.pad(cells, (0, _DIRECTION_BITS))
        # Each bit of the directions belongs to one number, and has a place within that number.
        number, place = position[:_DIRECTION_BITS] // bits, position[:_DIRECTION_BITS] % bits
        fields = [
            _bit(plan.paths[:, None], position[:_PATH_BITS]),
            _bit(plan.probes[:, None], position[:_PROBE_BITS]),
            _bit(cells.gather(1, number), place),
        ]
        length = _PATH_BITS + _PROBE_BITS + numbers * bits
        return torch.cat(fields, 1), position < length

    def decode(self, message: Tensor, dtype: torch.dtype) -> tuple[Plan, Tensor]:
        """The plan as the UD reads it, and the width of its cells in radians, `[B, 1]`."""
        position = torch.arange(_DIRECTION_BITS, device=message.device)
        *counts, body = message.long().split([_PATH_BITS, _PROBE_BITS, _DIRECTION_BITS], 1)
        paths, probes = ((each << position[: each.shape[1]]).sum(1) for each in counts)
        _, bits = self._layout(paths + probes)
        cells = torch.zeros_like(body).scatter_add(1, position // bits, body << (position % bits))
        width = 2 * math.pi / (2**bits).to(dtype)
        named = cells[:, : self.max_paths * len(self._axes)]
        grid = cells.new_zeros(len(body), self.max_paths, 3)
        axes = on_device(self._axes, grid.device)
        grid[..., axes] = named.view(len(body), self.max_paths, len(self._axes))
        waves = wrap(grid[..., :2] * width[..., None])
        if self._focuses:
            share = (grid[..., 2:] + 0.5) * width[..., None] / (2 * math.pi)
            waves = torch.cat([waves, share * self._max_curvature], -1)
        return Plan(paths, probes, waves), width

    def _layout(self, targets: Tensor) -> tuple[Tensor, Tensor]:
        """How many numbers name these targets, and the bits of each; both `[B, 1]`."""
        numbers = targets[:, None] * len(self._axes)
        return numbers, (_DIRECTION_BITS // numbers.clamp_min(1)).clamp_max(self._finest)


def _bit(integer: Tensor, place: Tensor) -> Tensor:
    """The binary digit of `integer` that is worth `2^place`, as a boolean."""
    return (integer >> place) % 2 == 1
