"""Random links frame by frame, as the UD moves and paths come and go."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.models.scene import (
    FAR_FIELD,
    check_span,
    chosen_device,
    doppler_shifts,
    random_velocity,
    uniform_ranges,
    unit_vectors,
)
from torchce.channel.models.sparse import sample_paths
from torchce.channel.paths import Paths
from torchce.channel.steering import phasor
from torchce.checks import check_integer, check_positive, check_size
from torchce.random_numbers import Draw
from torchce.system import SPEED_OF_LIGHT, System, check_system


class _Reflections(NamedTuple):
    """Paths as mirror images of the BS, in double precision. The first two axes are `[B, L]`.

    Attributes:
        gain: As in `Paths`.
        delay: As in `Paths`.
        image: Where the UD sees the BS, in metres and in its array's frame, `[B, L, 3]`.
        normal: The mirror's unit normal, `[B, L, 3]`.
    """

    gain: Tensor
    delay: Tensor
    image: Tensor
    normal: Tensor

    @property
    def departure(self) -> Tensor:
        """The vector from the BS along each path: the mirror image of `-image`."""
        return 2 * (self.image * self.normal).sum(-1, True) * self.normal - self.image

    def moved(self, step: Tensor, wavelength: float) -> "_Reflections":
        """The same paths once the UD has moved by `step`."""
        image = self.image - step
        longer = image.norm(dim=-1) - self.image.norm(dim=-1)
        gain = self.gain * phasor(-2 * math.pi * longer / wavelength)
        return _Reflections(gain, self.delay + longer / SPEED_OF_LIGHT, image, self.normal)


def sample_trajectories(
    system: System,
    batch: int,
    num_paths: int = 3,
    frames: int = 24,
    *,
    speed: float = 10.0,
    frame_time: float = 0.01,
    lifetime: float = 0.5,
    lengths: Sequence[float] = (20.0, 100.0),
    generator: torch.Generator | None = None,
    sector_deg: float = 60.0,
    delay_spread: float | None = None,
    dtype: torch.dtype = torch.complex64,
    device: torch.device | str | None = None,
) -> list[Paths]:
    """Draws successive frames of the same links, for channel tracking.

    A new path is drawn as in `sample_paths`, and is then treated as a reflection from a fixed
    plane. The UD moves along a straight horizontal line in a random direction. This changes the
    path's directions at the BS and the UD, and its length `d`, from which follow

        delay = d / c,  gain ~ exp(-2j pi d / wavelength),  doppler = -(dd / dt) / wavelength

    The paths are plane waves, unless the system has a `min_range`.

    A path disappears at random, or when it leaves the cyclic prefix or passes behind an array. The
    result has room for `2 num_paths - 1` paths. The first is replaced as soon as it disappears, so
    no frame is empty. Each of the others is present about half of the time.

    Args:
        system: The link.
        batch: The number of links.
        num_paths: The mean number of paths in a frame. Each has the mean power `1 / num_paths`.
        frames: The number of frames.
        speed: The UD's speed in m/s.
        frame_time: The seconds from one frame to the next.
        lifetime: The mean time in seconds until a path disappears at random. With `inf`, none does.
        lengths: The length of a new path is uniform over this interval, in metres. The directions
            of short paths change fastest.
        generator: The source of randomness.
        sector_deg: The largest azimuth and elevation of a new path, measured from the boresight.
        delay_spread: The largest delay of a new path. The default is `system.delay_spread`.
        dtype: `torch.complex64` or `torch.complex128`.
        device: The device of the result. By default it is the generator's.

    Returns:
        A list with one `Paths` of `batch` links for each frame. The gains are those at the start of
        the frame.

    Examples:
        >>> import torchce
        >>> frames = torchce.sample_trajectories(torchce.System(), batch=2, frames=5, speed=20.0)
        >>> len(frames), len(frames[0])
        (5, 2)
    """
    check_system(system)
    max_paths = 2 * check_integer("num_paths", num_paths) - 1
    batch, frames = check_integer("batch", batch), check_integer("frames", frames)
    check_size("the frames", batch=batch, frames=frames, paths=max_paths, numbers_a_path=4)
    span, frame_time = check_span("lengths", lengths), check_positive("frame_time", frame_time)
    rate = 0.0 if lifetime == math.inf else 1 / check_positive("lifetime", lifetime)
    draw = Draw(batch, torch.complex128, chosen_device(device, generator), generator)
    velocity = random_velocity(speed, draw)

    def new_paths() -> _Reflections:
        start = sample_paths(
            system,
            batch,
            max_paths,
            generator=generator,
            sector_deg=sector_deg,
            delay_spread=delay_spread,
            dtype=draw.dtype,
            device=draw.device,
            ranges=FAR_FIELD,
        )
        arrival, departure = unit_vectors(start.ud_angles), unit_vectors(start.bs_angles)
        image = arrival * uniform_ranges(span, draw, max_paths, 1)
        normal = torch.nn.functional.normalize(arrival + departure, dim=-1)
        gain = start.gain * math.sqrt(max_paths / num_paths)
        return _Reflections(gain, start.delay, image, normal)

    first = torch.arange(max_paths, device=draw.device) == 0
    paths, present = new_paths(), first | (draw.uniform(max_paths) < 0.5)
    drawn = [_frame(paths, present, velocity, system)]
    for _ in range(frames - 1):
        if velocity is not None:
            paths = paths.moved(velocity * frame_time, system.wavelength)
        in_front = (paths.image[..., 0] > 0) & (paths.departure[..., 0] > 0)
        in_prefix = (paths.delay >= 0) & (paths.delay <= system.max_delay)
        changes = draw.uniform(max_paths) < -math.expm1(-rate * frame_time)
        stays = present & ~changes & in_front & in_prefix
        present = stays | (changes & ~present) | first
        paths = _Reflections(
            *(
                old.where(stays if old.ndim == 2 else stays[..., None], new)
                for old, new in zip(paths, new_paths(), strict=True)
            )
        )
        drawn.append(_frame(paths, present, velocity, system))
    wanted = Draw(batch, dtype, draw.device).dtype
    return [frame.to(wanted) for frame in drawn]


def _frame(paths: _Reflections, present: Tensor, velocity: Tensor | None, system: System) -> Paths:
    length = paths.image.norm(dim=-1)
    arrival, departure = paths.image / length[..., None], paths.departure / length[..., None]
    ranges = None if system.min_range is None else length
    # `H` holds the conjugate of the BS's response, hence its sign.
    return Paths(
        paths.gain * present,
        paths.delay,
        math.pi * arrival[..., 1:],
        -math.pi * departure[..., 1:],
        present,
        doppler=doppler_shifts(arrival, velocity, system),
        ud_range=ranges,
        bs_range=ranges,
    )
