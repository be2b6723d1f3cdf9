"""Errors of the estimated path parameters, after matching paths."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchce.channel.paths import Paths
from torchce.channel.steering import (
    as_seen,
    direction_to_angles,
    direction_to_frequencies,
    frequencies_to_direction,
    wrap,
)
from torchce.system import End, System, check_system


@dataclass(frozen=True)
class ParameterErrors:
    """The estimated minus the true parameters of each true path. They are 0 if it is unmatched.

    Attributes:
        matched: Whether the true path exists and was matched to an estimated one, `[B, L]`.
        count: The error of the number of paths, `[B]`.
        gain: The error of the complex gain, `[B, L]`.
        delay: The error of the delay in seconds, `[B, L]`.
        ud: The error of `(mu, nu)` at the UD, `[B, L, 2]`.
        bs: The same at the BS.
        ud_angles: The error of (azimuth, elevation) at the UD in radians, `[B, L, 2]`.
        bs_angles: The same at the BS.
    """

    matched: Tensor
    count: Tensor
    gain: Tensor
    delay: Tensor
    ud: Tensor
    bs: Tensor
    ud_angles: Tensor
    bs_angles: Tensor


def parameter_errors(estimate: Paths, paths: Paths, system: System) -> ParameterErrors:
    """Matches estimated paths to true ones, and returns the errors of their parameters.

    The closest pair is matched first. The distance covers both directions and the delay, each in
    units of its resolution. Spatial frequencies and delays are compared modulo their periods, so a
    grating lobe of a widely spaced array does not count as an error.

    The error is 0 along an axis of one antenna, and for the delay of a narrowband link. The angle
    of a linear array is measured from its broadside. Gains are compared at time 0. Ranges and
    Doppler shifts are not compared. The errors are differentiable.

    Returns:
        A record with the estimated minus the true `gain`, `delay`, `ud`, `bs`, `ud_angles` and
        `bs_angles` of each true path. `matched` says which true paths have an estimate, and `count`
        is the error of the number of paths.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 1, num_paths=2, generator=rng)
        >>> late = torchce.Paths(paths.gain, paths.delay + 1e-9, paths.ud, paths.bs)
        >>> (torchce.parameter_errors(late, paths, system).delay * 1e9).round()
        tensor([[1., 1.]])
    """
    check_system(system)
    for name, value in (("estimate", estimate), ("paths", paths)):
        if not isinstance(value, Paths):
            raise TypeError(
                f"{name} must be Paths, such as a closed loop's .channel, got "
                f"{type(value).__name__}; a baseline estimates no delays"
            )
    if len(estimate) != len(paths):
        raise ValueError(
            f"estimate has {len(estimate)} links but paths has {len(paths)}; they must match"
        )
    # An extra masked path gives unmatched paths a valid index, even if the estimate is empty.
    found, true = estimate.cleared(), paths.cleared()
    gain, delay, mask = (pad(field, (0, 1)) for field in (found.gain, found.delay, found.mask))
    found = Paths(gain, delay, pad(found.ud, (0, 0, 0, 1)), pad(found.bs, (0, 0, 0, 1)), mask)

    gaps = wrap(_phases(found, system)[:, None] - _phases(true, system)[:, :, None])
    cells = gaps.new_tensor([*system.ud_array, *system.bs_array, system.subcarriers])
    distance = (gaps.detach() * cells).square().sum(-1)
    partner, matched = _match(distance.where(true.mask[:, :, None] & mask[:, None], math.inf))

    link = torch.arange(len(true), device=partner.device)[:, None]
    gap = gaps.take_along_dim(partner[..., None, None], 2)[:, :, 0] * matched[..., None]
    return ParameterErrors(
        matched,
        found.num_paths - true.num_paths,
        (found.gain[link, partner] - true.gain) * matched,
        gap[..., 4] / system.phase_slope,
        frequencies_to_direction(gap[..., :2], system.ud),
        frequencies_to_direction(gap[..., 2:4], system.bs),
        _angle_error(found.ud[link, partner], true.ud, system.ud) * matched[..., None],
        _angle_error(found.bs[link, partner], true.bs, system.bs) * matched[..., None],
    )


def _phases(paths: Paths, system: System) -> Tensor:
    """The four spatial frequencies and the phase change per subcarrier, `[B, L, 5]`."""
    ends = ((paths.ud, system.ud), (paths.bs, system.bs))
    ud, bs = (direction_to_frequencies(as_seen(direction, end), end) for direction, end in ends)
    slope = system.phase_slope if system.subcarriers > 1 else 0.0
    return torch.cat([ud, bs, slope * paths.delay[..., None]], -1)


def _angle_error(found: Tensor, true: Tensor, end: End) -> Tensor:
    """The error of (azimuth, elevation). With grating lobes, the one nearest the truth counts."""
    nearest = true + frequencies_to_direction(
        wrap(direction_to_frequencies(found - true, end)), end
    )
    found = nearest.where(found.new_tensor(end.stretch) > 1, found)
    return direction_to_angles(as_seen(found, end)) - direction_to_angles(as_seen(true, end))


def _match(distance: Tensor) -> tuple[Tensor, Tensor]:
    """Each row's column and whether it has one, taking the least finite distance first."""
    batch, rows, columns = distance.shape
    row, column = (torch.arange(size, device=distance.device) for size in (rows, columns))
    partner = row.new_full((batch, rows), -1)
    for _ in range(min(rows, columns)):
        least, at = distance.flatten(1).min(1, keepdim=True)
        taken = (row == at // columns) & least.isfinite()
        partner = torch.where(taken, at % columns, partner)
        used = taken[:, :, None] | (column == at % columns)[:, None]
        distance = distance.masked_fill(used, math.inf)
    return partner.clamp_min(0), partner >= 0
