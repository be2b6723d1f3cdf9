"""Steering vectors as real vectors, which halves the work of applying a sounding's weights.

About its centre, a plane wave's steering vector `a` is its own conjugate in reverse order. So the
real vector `r = Re a + Im a` holds all of it. With `J` the reversal,

    a = ((1 + j) r + (1 - j) J r) / 2

and weights `w` give `w . a = v . r`, where `v = ((1 + j) w + (1 - j) J w) / 2`. A spherical wave
has no such symmetry. Its `r` is `Re a` followed by `Im a`, and `v` is `w` followed by `j w`.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchce.channel.terms import SphericalWave, Term

# The responses at several frequencies are made so many entries at a time, which stay in the cache.
_CHUNK = 2**19


def wave_outputs(
    wave: Term, parameters: Tensor, ratios: Tensor, weights: Sequence[Tensor], derivatives: bool
) -> list[Tensor]:
    """What each of several `real_weights` makes of the waves `parameters [B or 1, ..., L, n]`.

    Returns:
        For each of the weights `[B, ..., P, F, L, outputs, slots]`, at the frequencies `f / f_c` in
        `ratios [P]`. After the outputs come their derivatives, by a resolution of each parameter,
        if they are asked for.
    """
    phase, slopes = wave.phase(parameters)[..., None, None, :, :], None
    if derivatives and wave.resolution:
        pairs = zip(wave.derivatives(parameters), wave.resolution, strict=True)
        slopes = torch.stack([torch.atleast_2d(each * step) for each, step in pairs], -3)
        slopes = slopes[..., None, :, :, :]
    outputs_of = _spherical_outputs if isinstance(wave, SphericalWave) else _plane_outputs
    chunks = ratios[:, None, None, None].split(max(_CHUNK // (4 * phase.numel()), 1))
    parts = zip(*(outputs_of(phase, slopes, ratio, weights) for ratio in chunks), strict=True)
    return [each[0] if len(each) == 1 else torch.cat(each, -5) for each in parts]


def real_weights(wave: Term, weights: Tensor) -> Tensor:
    """The `v [B, size, outputs, slots]` of weights `w [B, slots, outputs, antennas]`."""
    if isinstance(wave, SphericalWave):
        folded = torch.cat([weights, 1j * weights], -1)
    else:
        folded = torch.add((0.5 + 0.5j) * weights, weights.flip(-1), alpha=0.5 - 0.5j)
    return folded.transpose(1, 3).contiguous()


def _plane_outputs(
    phase: Tensor, slopes: Tensor | None, ratio: Tensor, weights: Sequence[Tensor]
) -> list[Tensor]:
    phase = ratio * phase
    cos, sin = phase.cos(), phase.sin()
    responses = cos + sin
    if slopes is not None:
        responses = torch.cat([responses, (cos - sin) * (ratio * slopes)], -3)
    return [_weigh(each, responses) for each in weights]


def _spherical_outputs(
    phase: Tensor, slopes: Tensor | None, ratio: Tensor, weights: Sequence[Tensor]
) -> list[Tensor]:
    phase = ratio * phase
    parts = torch.stack([phase.cos(), phase.sin()], -2)
    if slopes is None:
        return [_weigh(each, parts.flatten(-2)) for each in weights]
    # A derivative is `j ratio slope a`. The first two factors are cheaper to apply to the outputs.
    factors = pad(slopes, (0, 0, 0, 0, 1, 0), value=1)
    responses = (parts * factors[..., None, :]).flatten(-2)
    turn = pad(1j * ratio.expand(-1, slopes.shape[-3], 1, 1), (0, 0, 0, 0, 1, 0), value=1)
    return [_weigh(each, responses) * turn[..., None] for each in weights]


def _weigh(weights: Tensor, responses: Tensor) -> Tensor:
    """The outputs `v . r`, `[B, ..., outputs, slots]`, for `responses [B or 1, ..., size]`."""
    matrix = torch.view_as_real(weights).flatten(2)
    parts = responses.flatten(1, -2) @ (matrix[0] if len(matrix) == 1 else matrix)
    return torch.view_as_complex(parts.view(-1, *responses.shape[1:-1], *weights.shape[2:], 2))
