"""The terms of the signal model: a path's phase over the antennas, the subcarriers and time.

A path of unit gain is `exp(j phase)`, and its phase is a sum of terms:

    phase[u, b, k, t] = (f_k / f_c) (ud[u] + bs[b]) + band[k] + time[t]

Each term is a function of a few real parameters, and provides its derivatives. The factor
`f_k / f_c` is the beam squint, and is 1 without squint. Positions are measured from the centre of
the array, the band or the pilot transmission. This decouples the parameters from the phase of the
path's gain.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchce.system import End


@dataclass(frozen=True)
class LinearPhase:
    """`phase = parameters . positions`: a plane wave, a delay or a Doppler shift.

    Attributes:
        positions: The positions of the antennas, subcarriers or symbols along each axis,
            `[n, size]`.
        resolution: For each parameter, the change that adds one cycle of phase over the aperture.
    """

    positions: Tensor
    resolution: tuple[float, ...]

    def phase(self, parameters: Tensor) -> Tensor:
        """`[..., n]` gives `[..., size]`."""
        parts = [parameters[..., axis, None] * at for axis, at in enumerate(self.positions)]
        if not parts:
            return parameters.new_zeros(*parameters.shape[:-1], self.positions.shape[1])
        return sum(parts[1:], parts[0])

    def derivatives(self, parameters: Tensor) -> list[Tensor]:
        """The derivatives of the phase by each parameter. They broadcast to `[..., size]`."""
        return list(self.positions)


@dataclass(frozen=True)
class SphericalWave:
    """The phase over an array of a wave from a point at the range `r` from its centre.

    In wavelengths, an antenna at `p` is `d = sqrt(r^2 - 2 r p . u + |p|^2)` from a source in the
    direction `u`, and its phase is `-2 pi (d - r)`. The parameters are those of the plane wave,
    and then the curvature `1 / r`. At a curvature of 0 the two waves are the same.

    Attributes:
        plane: The plane wave, whose phase is `2 pi p . u`.
        radius_squared: `|p|^2` of each antenna.
        resolution: Those of the plane wave, and then the change of curvature that adds one cycle of
            phase at the array's corners.
    """

    plane: LinearPhase
    radius_squared: Tensor
    resolution: tuple[float, ...]

    def phase(self, parameters: Tensor) -> Tensor:
        """`[..., n]` gives `[..., antennas]`."""
        return -2 * math.pi * self._distances(parameters)[0]

    def derivatives(self, parameters: Tensor) -> list[Tensor]:
        """The derivatives of the phase by each parameter, `[..., antennas]`."""
        excess, ratio = self._distances(parameters)
        by_curvature = math.pi * (excess.square() - self.radius_squared)
        return [each / ratio for each in (*self.plane.positions, by_curvature)]

    def _distances(self, parameters: Tensor) -> tuple[Tensor, Tensor]:
        """`d - r` and `d / r`, in a form that loses no digits when `r` is large."""
        curvature = parameters[..., -1:]
        numerator = curvature * self.radius_squared - self.plane.phase(parameters) / math.pi
        # The floor is for a source that sits on an antenna.
        ratio = (1 + curvature * numerator).clamp_min(1e-12).sqrt()
        return numerator / (1 + ratio), ratio


Term = LinearPhase | SphericalWave


def plane_wave(array: tuple[int, int], like: Tensor) -> LinearPhase:
    """A plane wave over an array, with a spatial frequency for each axis of several antennas."""
    horizontal, vertical = (
        torch.arange(n, dtype=like.dtype, device=like.device) - (n - 1) / 2 for n in array
    )
    positions = torch.stack(
        [horizontal.repeat(len(vertical)), vertical.repeat_interleave(len(horizontal))]
    )
    # The axes of several antennas are always adjacent, so a slice picks them.
    measurable = slice(0 if array[0] > 1 else 1, 2 if array[1] > 1 else 1)
    return LinearPhase(positions[measurable], tuple(2 * math.pi / n for n in array if n > 1))


def wavefront(end: End, spherical: bool, like: Tensor) -> Term:
    """The term of one array. A single antenna can measure neither a direction nor a range."""
    plane = plane_wave(end.array, like)
    if not spherical or not end.axes:
        return plane
    along = zip(end.axes, plane.positions, strict=True)
    radius_squared = torch.stack([(end.spacing[axis] * at).square() for axis, at in along]).sum(0)
    return SphericalWave(plane, radius_squared, (*plane.resolution, 2 / end.radius**2))


def ramp(positions: Tensor, first: float, last: float, like: Tensor) -> LinearPhase:
    """A phase that is linear in `positions`. The pilots lie from `first` to `last`."""
    centred = (positions - (first + last) / 2).to(like)
    return LinearPhase(centred[None], (2 * math.pi / (last - first + 1),))


def constant(size: int, like: Tensor) -> LinearPhase:
    """A term that is off: it has no parameter, and a phase of 0."""
    return LinearPhase(like.new_zeros(0, size), ())


def wave_parameters(
    end: End, direction: Tensor, distance: Tensor | None, wavelength: float
) -> Tensor:
    """The parameters `[..., n]` of a wave from `direction [..., 2]` and `distance [...]` metres.

    The direction is pi times its cosines to the array's axes. With no distance the wave is plane.
    """
    parameters = [end.stretch[axis] * direction[..., axis] for axis in end.axes]
    if not parameters:
        return direction[..., :0]
    if distance is not None:
        parameters.append(wavelength / distance)
    return torch.stack(parameters, -1)
