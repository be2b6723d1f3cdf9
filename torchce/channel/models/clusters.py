"""Random channels whose paths are clusters of rays, with or without a line of sight."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import torch
from torch import Tensor

from torchce.channel.models.scene import (
    FAR_FIELD,
    doppler_shifts,
    random_velocity,
    range_span,
    uniform_ranges,
    unit_vectors,
)
from torchce.channel.models.sparse import sample_paths
from torchce.channel.paths import Paths
from torchce.channel.steering import phasor
from torchce.checks import (
    check_boolean,
    check_integer,
    check_not_negative,
    check_positive,
    check_size,
)
from torchce.random_numbers import Draw
from torchce.system import SPEED_OF_LIGHT, System, check_system


def sample_clusters(
    system: System,
    batch: int,
    num_clusters: int | tuple[int, int] = 3,
    *,
    generator: torch.Generator | None = None,
    sector_deg: float = 60.0,
    delay_spread: float | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
    rays: int = 10,
    angle_spread_deg: float = 2.0,
    cluster_delay_spread: float = 0.0,
    k_factor_db: float | None = None,
    speed: float = 0.0,
    ranges: Sequence[float] | None = None,
    range_spread: float = 0.0,
    clip_spreads: float | None = None,
    horizontal: bool = False,
    delay_from_range: bool = False,
) -> Paths:
    """Draws links whose rays are clustered around the paths of `sample_paths`.

    The model follows Saleh and Valenzuela (IEEE J. Selected Areas in Communications, 1987), but
    here all rays have the same mean power. The total mean power is 1. With `C` clusters and the
    Rician factor `kappa`,

        H = sqrt(kappa / (1 + kappa)) H_LOS + sqrt(1 / (1 + kappa)) H_rays
        gain ~ CN(0, 1 / (C rays)),  angle = the cluster's angle + a Laplacian offset

    With no spread and no line of sight, the channel has the same distribution as in `sample_paths`.
    The line of sight, if there is one, is the first path. The rays follow cluster by cluster.

    Args:
        system: The link.
        batch: The number of links.
        num_clusters: The number of clusters in each link, or an inclusive range `(low, high)` from
            which it is drawn.
        generator: The source of randomness.
        sector_deg: The largest azimuth and elevation of a cluster's centre or a line of sight,
            measured from the boresight.
        delay_spread: The largest delay in seconds. The default is `system.delay_spread`.
        dtype: `torch.complex64` or `torch.complex128`.
        device: The device of the result. By default it is the generator's.
        rays: The number of rays in each cluster.
        angle_spread_deg: The standard deviation of a ray's Laplacian offset from its cluster's
            centre. It applies to the azimuth and the elevation, at the BS and at the UD.
        cluster_delay_spread: A cluster's rays arrive uniformly over this time, in seconds.
        k_factor_db: The Rician K factor: the power of the line of sight over the mean power of all
            clusters. The line of sight has a delay of 0, a fixed amplitude and a uniform phase.
            `None` means that there is none.
        speed: The UD's speed, as in `sample_paths`.
        ranges: The ranges of the clusters' centres, as in `sample_paths`. A line of sight has the
            same range at the BS and the UD.
        range_spread: The standard deviation of a ray's Laplacian offset from its cluster's range,
            in metres. No ray's range falls below half the lower limit of `ranges`.
        clip_spreads: If given, the offsets in angle and range are clipped at this many standard
            deviations.
        horizontal: Whether all elevations are 0.
        delay_from_range: Whether a ray's delay is the time of flight from its source to the BS's
            first antenna, modulo the symbol's length. The cyclic prefix must then be as long as the
            symbol.

    Returns:
        `Paths` of `batch` links, with a path for each ray.

    Examples:
        >>> import torchce
        >>> paths = torchce.sample_clusters(torchce.System(), 2, 3, rays=10, k_factor_db=6.0)
        >>> paths.num_paths
        tensor([31, 31])
    """
    check_system(system)
    check_integer("rays", rays)
    spread = system.delay_spread if delay_spread is None else delay_spread
    if not isinstance(angle_spread_deg, Real) or not 0 <= angle_spread_deg <= 90:
        raise ValueError(f"angle_spread_deg must be from 0 to 90, got {angle_spread_deg!r}")
    if k_factor_db is not None and (not isinstance(k_factor_db, Real) or math.isnan(k_factor_db)):
        raise ValueError(f"k_factor_db must be a number of decibels or None, got {k_factor_db!r}")
    check_not_negative("range_spread", range_spread)
    check_boolean("horizontal", horizontal)
    check_boolean("delay_from_range", delay_from_range)
    clip = math.inf if clip_spreads is None else check_positive("clip_spreads", clip_spreads)
    span = range_span(ranges, system)
    if span is None and (range_spread or delay_from_range):
        raise ValueError(
            "range_spread and delay_from_range need sources at a finite range; give "
            "ranges=(near, far), or a system with a min_range"
        )

    def centres(count: int | tuple[int, int]) -> Paths:
        return sample_paths(
            system,
            batch,
            count,
            generator=generator,
            sector_deg=sector_deg,
            delay_spread=spread,
            dtype=dtype,
            device=device,
            ranges=FAR_FIELD,
        )

    try:
        clusters = centres(num_clusters)
    except ValueError as error:
        raise ValueError(str(error).replace("num_paths", "num_clusters")) from None
    if not isinstance(cluster_delay_spread, Real) or not 0 <= cluster_delay_spread <= spread:
        raise ValueError(
            f"cluster_delay_spread must be from 0 to delay_spread, {spread:g} s, "
            f"got {cluster_delay_spread!r}"
        )
    draw = Draw(batch, dtype, clusters.gain.device, generator)
    count = clusters.mask.shape[1]
    check_size("the rays", batch=batch, num_clusters=count, rays=rays, numbers_a_ray=8)
    mask, start, ud, bs = (
        field.repeat_interleave(rays, 1)
        for field in (clusters.mask, clusters.delay, clusters.ud_angles, clusters.bs_angles)
    )
    total = mask.shape[1]
    gain = draw.normal(total) * mask / mask.sum(1, True).clamp_min(1).to(start.dtype).sqrt()
    # The clusters start early enough for their last rays to arrive within the delay spread.
    room = 1 - cluster_delay_spread / spread if spread else 0
    delay = room * start + cluster_delay_spread * draw.uniform(total)
    angle_spread = math.radians(angle_spread_deg)
    ud, bs = (end + angle_spread * _laplace(draw, total, clip) for end in (ud, bs))
    if horizontal:
        ud, bs = _in_horizontal_plane(ud, bs)
    paths = Paths.from_angles(gain, delay, ud, bs, mask)
    if k_factor_db is not None:
        line_of_sight = centres(1)
        if horizontal:
            angles = _in_horizontal_plane(line_of_sight.ud_angles, line_of_sight.bs_angles)
            line_of_sight = Paths.from_angles(line_of_sight.gain, line_of_sight.delay, *angles)
        paths = _add_line_of_sight(paths, line_of_sight, k_factor_db)
    if (velocity := random_velocity(speed, draw)) is not None:
        doppler = doppler_shifts(unit_vectors(paths.ud_angles), velocity, system)
        paths = replace(paths, doppler=doppler)
    if span is None:
        return paths
    distance = uniform_ranges(span, draw, count, 2).repeat_interleave(rays, 1)
    distance = (distance + range_spread * _laplace(draw, total, clip)).clamp_min(span[0] / 2)
    if k_factor_db is not None:
        distance = torch.cat([uniform_ranges(span, draw, 1, 1).expand(-1, 1, 2), distance], 1)
    paths = replace(paths, ud_range=distance[..., 0], bs_range=distance[..., 1])
    if not delay_from_range:
        return paths
    return replace(paths, delay=_time_of_flight(paths.bs, distance[..., 1], system))


def _laplace(draw: Draw, count: int, clip: float) -> Tensor:
    """`[B, count, 2]`: the difference of two exponential variables, of variance 1 until clipped."""
    first, second = (-draw.uniform(2, count, 2)).log1p().unbind(1)
    return ((first - second) / math.sqrt(2)).clamp(-clip, clip)


def _in_horizontal_plane(ud: Tensor, bs: Tensor) -> tuple[Tensor, Tensor]:
    """(azimuth, elevation) at the UD and at the BS, with an elevation of 0."""
    azimuth_only = ud.new_tensor([1, 0])
    return ud * azimuth_only, bs * azimuth_only


def _time_of_flight(direction: Tensor, distance: Tensor, system: System) -> Tensor:
    """From each source to the BS's first antenna, modulo the symbol's length."""
    if system.cyclic_prefix != system.subcarriers:
        raise ValueError(
            "with delay_from_range the delays fill the symbol, so the system needs "
            f"cyclic_prefix={system.subcarriers}, as many as its subcarriers"
        )
    towards, distance = -direction.double() / math.pi, distance.double()
    sides = zip(system.bs_array, system.bs_spacing, strict=True)
    antenna = towards.new_tensor([-(n - 1) / 2 * step * system.wavelength for n, step in sides])
    square = distance**2 - 2 * distance * (towards * antenna).sum(-1) + antenna.square().sum()
    return square.sqrt() / SPEED_OF_LIGHT % system.max_delay


def _add_line_of_sight(scattered: Paths, line_of_sight: Paths, k_factor_db: float) -> Paths:
    """Puts `line_of_sight` first. On a link with no cluster it carries all the power."""
    # The shares `K / (1 + K)` and `1 / (1 + K)` are sigmoids of `log K`, even at an infinite `K`.
    log_k = torch.full_like(line_of_sight.delay, k_factor_db * math.log(10) / 10)
    log_k = log_k.where(scattered.mask.any(1, True), math.inf)
    direct = log_k.sigmoid().sqrt() * phasor(line_of_sight.gain.angle())
    return Paths(
        torch.cat([direct, (-log_k).sigmoid().sqrt() * scattered.gain], 1),
        torch.cat([torch.zeros_like(line_of_sight.delay), scattered.delay], 1),
        torch.cat([line_of_sight.ud, scattered.ud], 1),
        torch.cat([line_of_sight.bs, scattered.bs], 1),
        torch.cat([line_of_sight.mask, scattered.mask], 1),
    )
