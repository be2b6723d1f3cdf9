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
    direction_to_steps,
    steps_to_direction,
    wrap,
)
from torchce.system import End, System, check_system


@dataclass(frozen=True)
class ParameterErrors:
    """Estimated minus true, for each true path; zeros where `matched` is false.

    Attributes:
        matched: Whether the path exists and an estimated one was left for it, `[B, L]`.
        count: Of the number of paths, `[B]`.
        gain: Complex, `[B, L]`.
        delay: In seconds, `[B, L]`.
        ud: Of `(mu, nu)` at the UD, `[B, L, 2]`.
        bs: Of `(mu, nu)` at the BS, `[B, L, 2]`.
        ud_angles: Of (azimuth, elevation) at the UD in radians, `[B, L, 2]`.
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
    """Matches estimated paths to true ones, the closest pair first, and subtracts.

    Distance counts resolution cells over both directions and the delay. Directions and delays are
    compared modulo their periods, so an alias of a widely spaced array is no error. An axis of one
    antenna has no error either, nor has the delay on one subcarrier. The angle of a line array is
    the one from its broadside. Ranges and Doppler shifts are not compared, and gains are those at
    time 0. The errors are differentiable.

    Returns:
        Estimated minus true, for each true path: `gain`, `delay`, `ud`, `bs`, `ud_angles` and
        `bs_angles`. `matched` says which paths have an estimate, and `count` is the error of their
        number.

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
    # A masked spare gives unmatched paths something to point at, even in an empty estimate.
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
        steps_to_direction(gap[..., :2], system.ud),
        steps_to_direction(gap[..., 2:4], system.bs),
        _angle_error(found.ud[link, partner], true.ud, system.ud) * matched[..., None],
        _angle_error(found.bs[link, partner], true.bs, system.bs) * matched[..., None],
    )


def _phases(paths: Paths, system: System) -> Tensor:
    """The phase steps along both axes of both arrays and between subcarriers, `[B, L, 5]`."""
    ends = ((paths.ud, system.ud), (paths.bs, system.bs))
    ud, bs = (direction_to_steps(as_seen(direction, end), end) for direction, end in ends)
    slope = system.phase_slope if system.subcarriers > 1 else 0.0
    return torch.cat([ud, bs, slope * paths.delay[..., None]], -1)


def _angle_error(found: Tensor, true: Tensor, end: End) -> Tensor:
    """Of (azimuth, elevation). Where the spacing aliases, the alias nearest the truth counts."""
    nearest = true + steps_to_direction(wrap(direction_to_steps(found - true, end)), end)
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
