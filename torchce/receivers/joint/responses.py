"""Steering vectors as real vectors, which halves the work of applying a sounding's weights.

About its centre, a plane wave's steering vector `a` is its own conjugate in reverse order. So the
real vector `r = Re a + Im a` holds all of it. With `J` the reversal,

    a = ((1 + j) r + (1 - j) J r) / 2

and weights `w` give `w . a = v . r`, where `v = ((1 + j) w + (1 - j) J w) / 2`. A spherical wave
has no such symmetry. Its `r` is `Re a` followed by `Im a`, and `v` is `w` followed by `j w`.
"""

import torch
from torch import Tensor

from torchce.channel.terms import SphericalWave, Term


def real_responses(wave: Term, parameters: Tensor, ratios: Tensor, derivatives: bool) -> Tensor:
    """The `r` of `parameters [..., L, n]` at the frequencies `f / f_c` in `ratios [P]`.

    Returns:
        `[..., P, F, L, size]`. After `r` come its derivatives, by a resolution of each parameter,
        if they are asked for.
    """
    ratios = ratios[:, None, None, None]
    phase = ratios * wave.phase(parameters)[..., None, None, :, :]
    cos, sin = phase.cos(), phase.sin()
    spherical = isinstance(wave, SphericalWave)
    response = torch.cat([cos, sin], -1) if spherical else cos + sin
    if not derivatives or not wave.resolution:
        return response
    slopes = zip(wave.derivatives(parameters), wave.resolution, strict=True)
    slope = torch.stack([torch.atleast_2d(each * step) for each, step in slopes], -3)
    slope = torch.cat([slope, slope], -1) if spherical else slope
    by_phase = torch.cat([-sin, cos], -1) if spherical else cos - sin
    return torch.cat([response, (ratios * by_phase) * slope[..., None, :, :, :]], -3)


def real_weights(wave: Term, weights: Tensor) -> Tensor:
    """The `v [B, size, slots, outputs]` of weights `w [B, slots, outputs, antennas]`."""
    if isinstance(wave, SphericalWave):
        folded = torch.cat([weights, 1j * weights], -1)
    else:
        folded = (0.5 + 0.5j) * weights + (0.5 - 0.5j) * weights.flip(-1)
    return folded.movedim(-1, 1).contiguous()


def weigh(weights: Tensor, responses: Tensor) -> Tensor:
    """The outputs `v . r`, `[B, ..., slots, outputs]`, for `responses [B or 1, ..., size]`."""
    matrix = torch.view_as_real(weights).flatten(2)
    parts = responses.flatten(1, -2) @ (matrix[0] if len(matrix) == 1 else matrix)
    return torch.view_as_complex(parts.view(-1, *responses.shape[1:-1], *weights.shape[2:], 2))
