"""Array responses as real vectors, which halves the work of applying a sounding's weights.

About its centre, a uniform array's response `a` is its own conjugate in reverse order. So the real
vector `r = Re a + Im a` holds all of it. With `J` the reversal,

    a = ((1 + j) r + (1 - j) J r) / 2

and weights `w` give `w . a = v . r`, where `v = ((1 + j) w + (1 - j) J w) / 2`.
"""

import math

import torch
from torch import Tensor


def real_response(steps: Tensor, array: tuple[int, int]) -> Tensor:
    """The `r [..., antennas]` of the phase steps `[..., 2]` between antennas."""
    horizontal, vertical = _positions(array, steps)
    phase = steps[..., :1] * horizontal + steps[..., 1:] * vertical
    return phase.cos() + phase.sin()


def with_derivatives(responses: Tensor, array: tuple[int, int]) -> Tensor:
    """`r [..., L, antennas]` and its derivatives by a resolution of each axis, `[..., 3, L, *]`."""
    # The derivative of `cos + sin` is `cos - sin`, which is `J r`.
    turned, positions = responses.flip(-1), _positions(array, responses)
    slopes = (at * (2 * math.pi / size) for at, size in zip(positions, array, strict=True))
    return torch.stack([responses, *(turned * slope for slope in slopes)], -3)


def for_real_responses(weights: Tensor) -> Tensor:
    """The `v [B, antennas, slots, outputs]` of weights `w [B, slots, outputs, antennas]`."""
    folded = (0.5 + 0.5j) * weights + (0.5 - 0.5j) * weights.flip(-1)
    return folded.movedim(-1, 1).contiguous()


def weigh(weights: Tensor, responses: Tensor) -> Tensor:
    """The outputs `v . r`, `[B, ..., slots, outputs]`, for `responses [B or 1, ..., antennas]`."""
    matrix = torch.view_as_real(weights).flatten(2)
    parts = responses.flatten(1, -2) @ (matrix[0] if len(matrix) == 1 else matrix)
    return torch.view_as_complex(parts.view(-1, *responses.shape[1:-1], *weights.shape[2:], 2))


def _positions(array: tuple[int, int], like: Tensor) -> tuple[Tensor, Tensor]:
    """How many antennas each one lies from the centre, along both axes."""
    across, up = (
        torch.arange(n, dtype=like.dtype, device=like.device) - (n - 1) / 2 for n in array
    )
    return across.repeat(len(up)), up.repeat_interleave(len(across))
