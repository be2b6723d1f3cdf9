"""The range of a line of sight. No file says where any other path's wavefront is centred."""

import math

import numpy as np

from torchce.channel.files.geometry import local_direction
from torchce.channel.files.rays import Rays
from torchce.system import SPEED_OF_LIGHT, System

# Two directions are the same within a degree, which allows for a file's rounding.
_PARALLEL = math.cos(math.radians(1))
_FREE_SPACE_DB = 0.1


def with_ranges(rays: Rays, system: System) -> tuple[Rays, np.ndarray]:
    """The rays with a note, and each one's range in metres, `[N]`: infinity for a plane wave.

    A link's first arrival is a line of sight if it leaves and arrives along one line, which joins
    the two ends where their positions are known. Angles in the arrays' own frames may hide
    that, so there the gain of free space, `wavelength / (4 pi range)`, shows one too. The range is
    the distance between the positions, or else the speed of light times the delay.
    """
    first = rays.first_by(rays.delay)
    distance, leaving = SPEED_OF_LIGHT * rays.delay[first], _unit_vectors(rays.departure[first])
    direct = (leaving * -_unit_vectors(rays.arrival[first])).sum(1) > _PARALLEL
    if rays.local_angles:
        wavelength = SPEED_OF_LIGHT / (rays.carrier_frequency or system.carrier_frequency)
        over_free_space = abs(rays.gain[first]) * 4 * math.pi * distance / wavelength
        direct |= abs(over_free_space - 1) < 10 ** (_FREE_SPACE_DB / 20) - 1
    if rays.separation is not None:
        separation = rays.separation[rays.link[first]]
        distance = np.linalg.norm(separation, axis=1)
        direct &= (leaving * separation).sum(1) > _PARALLEL * distance

    timed = direct & (distance > 0)
    ranges = np.full(len(rays.link), math.inf)
    ranges[first[timed]] = distance[timed]
    rays = rays.noting(
        f"{timed.sum():,} of {len(first):,} links have a line of sight, which has its range; "
        "every other path is a plane wave"
    )
    if untimed := (direct & ~timed).sum():
        rays = rays.warning(
            f"{untimed:,} lines of sight have no time of flight, and stay plane waves; keep it in "
            "the delays, as Sionna's cir(normalize_delays=False) does"
        )
    if near := (ranges < (system.min_range or 0)).sum():
        rays = rays.warning(
            f"{near:,} lines of sight are shorter than min_range={system.min_range:g} m, down to "
            f"{ranges.min():.3g} m; lower it, or check that the delays hold the time of flight"
        )
    return rays, ranges


def _unit_vectors(angles: np.ndarray) -> np.ndarray:
    return local_direction(angles, np.zeros((1, 3)), np.zeros(len(angles), dtype=int))
