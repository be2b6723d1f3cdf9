"""Limited feedback of arrival angles (Section II-D)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from torchce.channel.steering import angles_to_direction, direction_to_angles, on_both_axes
from torchce.checks import check_integer
from torchce.linalg.constants import on_device
from torchce.radio.phase_shifters import straight_through


class AngleFeedback(nn.Module):
    """Sends each angle as the index of one of `2^bits` cells over `[-pi/2, pi/2]`.

    Calling it returns what the BS decodes, the centres of those cells. The gradient passes
    straight through, so the downlink design can be trained on the final error. With `bits=None`
    directions arrive unchanged.

    Args:
        bits: For each angle.
        axes: Which angles are sent, as in `system.ud.axes`: 0 is the azimuth and 1 the elevation.
            The others arrive as 0, so a line array sends only its angle from the broadside.

    Shape:
        directions: `[..., 2]` as `(mu, nu)`. The output is alike.
    """

    def __init__(self, bits: int | None, axes: Sequence[int] = (0, 1)) -> None:
        super().__init__()
        self.bits = None if bits is None else check_integer("bits", bits, 1, 32)
        self.axes = sorted({check_integer("each entry of axes", axis, 0, 1) for axis in axes})

    def forward(self, directions: Tensor) -> Tensor:
        if self.bits is None:
            return directions
        return straight_through(self.decode(self.encode(directions), directions.dtype), directions)

    def encode(self, directions: Tensor) -> Tensor:
        """The message: booleans `[..., axes, bits]`, azimuth first and highest bit first."""
        weights = self._weights(directions.device)
        levels = 2 ** len(weights)
        axes = on_device(self.axes, directions.device)
        seen = on_both_axes(directions.detach().double()[..., axes], self.axes)
        cells = (direction_to_angles(seen)[..., axes] / math.pi + 0.5) * levels
        return (cells.floor().long().clamp(0, levels - 1)[..., None] & weights) != 0

    def decode(self, message: Tensor, dtype: torch.dtype = torch.float32) -> Tensor:
        """The directions `[..., 2]` that a message stands for."""
        weights = self._weights(message.device)
        if message.shape[-2:] != (len(self.axes), len(weights)):
            raise ValueError(
                f"message must have shape [..., {len(self.axes)}, bits={len(weights)}], "
                f"got {list(message.shape)}"
            )
        cells = (message * weights).sum(-1).double()
        angles = ((cells + 0.5) / 2 ** len(weights) - 0.5) * math.pi
        return angles_to_direction(on_both_axes(angles, self.axes)).to(dtype)

    def _weights(self, device: torch.device) -> Tensor:
        if self.bits is None:
            raise ValueError("unquantised feedback (bits=None) has no message in bits")
        return 2 ** torch.arange(self.bits - 1, -1, -1, device=device)

    def extra_repr(self) -> str:
        return f"bits={self.bits}"
