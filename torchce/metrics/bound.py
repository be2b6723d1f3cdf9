"""The Cramér-Rao bound on the path parameters and on NMSE, for any training design."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchce.channel.paths import Paths
from torchce.channel.signal_model import SignalModel
from torchce.channel.steering import as_seen, direction_to_angles, on_both_axes, phasor
from torchce.checks import check_boolean, check_finite, check_number, check_shape
from torchce.linalg.regularised import identity_like, invert
from torchce.metrics.information import channel_metric, fisher_information
from torchce.radio.propagation import noise_power_at
from torchce.radio.sounding import Sounding, symbol_times
from torchce.random_numbers import Draw
from torchce.system import End, System, check_system

# What the bound states of a path: its gain along and across itself, its delay, and `(mu, nu)` at
# the UD and at the BS.
_GAIN, _DELAY, _UD, _BS = slice(0, 2), 2, slice(3, 5), slice(5, 7)
# Information under this share of the total is rounding.
_RESOLUTION = 1e-14
_SQUINT_TOLERANCE = 1e-7


@dataclass(frozen=True)
class Bound:
    """The least mean square error of an unbiased estimator that knows the number of paths.

    A masked path has zeros. A parameter that the samples cannot identify has infinity.
    Along an axis of one antenna there is no direction to estimate, so that has 0, and the angle of
    a line array is the one from its broadside.

    Attributes:
        nmse: Of the whole channel, `[B]`, linear.
        gain: `[B, L]`.
        delay: In square seconds, `[B, L]`.
        ud: Of `(mu, nu)` at the UD, `[B, L, 2]`.
        bs: Of `(mu, nu)` at the BS, `[B, L, 2]`.
        ud_angles: Of (azimuth, elevation) at the UD in square radians, `[B, L, 2]`.
        bs_angles: The same at the BS.
    """

    nmse: Tensor
    gain: Tensor
    delay: Tensor
    ud: Tensor
    bs: Tensor
    ud_angles: Tensor
    bs_angles: Tensor


def cramer_rao_bound(
    paths: Paths,
    soundings: Sequence[Sounding],
    system: System,
    snr_db: float | Tensor,
    *,
    time: float = 0.0,
    common_phase: bool = False,
) -> Bound:
    """The bound for a receiver that has the samples of all `soundings`.

    With `D` the derivative of the whitened samples by the parameters, the information is
    `J = 2 Re(D^H D) / sigma^2`, summed over the soundings (the Slepian-Bangs formula). With `G` the
    derivative of the channel, the bound on NMSE is `trace(Re(G^H G) J^-1) / |H|^2`. It stays finite
    for coincident paths, whose sum is still identifiable, and is 0 for a link with no path.

    The unknowns are those of the joint receiver: ranges and Doppler shifts too, where the paths
    have them or the system expects them, and a phase for each symbol where the oscillators drift.
    The radios' distortion counts as Gaussian noise.

    Args:
        paths: The true channels.
        soundings: The training, such as an estimate's `.soundings`.
        system: The link.
        snr_db: A number, or `[B]`.
        time: When the channel is scored, in seconds from the first symbol.
        common_phase: Whether NMSE forgives one phase for each link.

    Returns:
        The least mean square errors: `nmse [B]`, and for each path `gain`, `delay`, `ud`, `bs`,
        `ud_angles` and `bs_angles`.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=2, generator=rng)
        >>> soundings = torchce.NOMP(system, overhead=16)(paths, 10.0, rng).soundings
        >>> low, high = (torchce.cramer_rao_bound(paths, soundings, system, snr) for snr in (0, 10))
        >>> (low.nmse / high.nmse).round()
        tensor([10., 10.])
    """
    if not isinstance(paths, Paths):
        raise TypeError(f"the bound needs the channel as Paths, got {type(paths).__name__}")
    check_system(system)
    soundings = [soundings] if isinstance(soundings, Sounding) else list(soundings)
    if not soundings or not all(isinstance(each, Sounding) for each in soundings):
        raise TypeError("soundings must hold at least one Sounding; pass an estimate's .soundings")
    time = check_number("time", time)
    check_boolean("common_phase", common_phase)
    real, paths = paths.dtype.to_real(), paths.to(torch.complex128).cleared()
    noise_power = noise_power_at(snr_db, Draw(len(paths), paths.dtype, paths.gain.device))
    soundings = [_checked(each, paths, system) for each in soundings]

    if not paths.gain.shape[1]:
        none, pairs = paths.delay.to(real), paths.ud.to(real)
        return Bound(none.sum(1), none, none, pairs, pairs, pairs, pairs)

    times = torch.cat([each.flatten() for each in symbol_times(soundings, system)])
    moves = system.max_speed > 0 or paths.doppler is not None
    signal = SignalModel.of(system, times, paths.delay, _SQUINT_TOLERANCE, moves, paths)
    parameters = signal.parameters_of(paths)
    gain = paths.gain * phasor(-signal.at_origin(parameters)[0])
    information, noise_power = fisher_information(signal, gain, parameters, soundings, noise_power)
    metric = channel_metric(signal, gain, parameters, time)
    exists = paths.mask.repeat(1, 2 + signal.size)
    information, metric = (
        it * (exists[:, :, None] & exists[:, None]) for it in (information, metric)
    )
    covariance, singular = _invert(information, metric)
    covariance = covariance * noise_power[:, None, None]
    nmse = _nmse(covariance, metric, paths.gain.abs(), common_phase)

    shape = (2 + signal.size, paths.gain.shape[1])
    own = covariance.unflatten(2, shape).unflatten(1, shape).diagonal(dim1=2, dim2=4).movedim(3, 1)
    stated = _stated_by_unknowns(signal, parameters, paths.gain.abs())
    own, seen = stated @ own @ stated.mT, stated != 0
    variance = own.diagonal(dim1=2, dim2=3)
    unidentifiable = (seen & singular.unflatten(1, shape).mT[:, :, None]).any(-1)
    # Of a path with no gain, only that is seen. A narrowband link shows no delay.
    unidentifiable[..., 2:] |= (paths.gain == 0)[..., None] & seen[..., 2:, :].any(-1)
    unidentifiable[..., _DELAY] |= system.subcarriers == 1

    def finish(value: Tensor, unknown: Tensor) -> Tensor:
        mask = paths.mask if value.ndim == 2 else paths.mask[..., None]
        return value.masked_fill(unknown, math.inf).where(mask, 0).to(real)

    def angles(direction: Tensor, end: End, at: slice) -> Tensor:
        variance = _angle_variance(own[..., at, at], direction_to_angles(as_seen(direction, end)))
        exists = seen[..., at, :].any(-1)
        return finish(variance, unidentifiable[..., at].any(-1, True) & exists)

    return Bound(
        nmse.to(real),
        finish(variance[..., _GAIN].sum(-1), unidentifiable[..., _GAIN].any(-1)),
        finish(variance[..., _DELAY], unidentifiable[..., _DELAY]),
        finish(variance[..., _UD], unidentifiable[..., _UD]),
        finish(variance[..., _BS], unidentifiable[..., _BS]),
        angles(paths.ud, system.ud, _UD),
        angles(paths.bs, system.bs, _BS),
    )


def _checked(sounding: Sounding, paths: Paths, system: System) -> Sounding:
    """In double precision, with a combiner for each slot. It may have any number of streams."""
    receiver, sender = (system.bs, system.ud) if sounding.uplink else (system.ud, system.bs)
    block, combiner = sounding.block, sounding.combiner
    batches = [1 if len(each) == 1 else len(paths) for each in (block, combiner)]
    sizes = {"batch": batches[0], "slots": None, "antennas": sender.antennas, "symbols": None}
    sizes |= {"tx_beams": None} if block.ndim == 5 else {}
    check_shape("a sounding's block", block, **sizes)
    sizes = {"batch": batches[1], "slots": None, "antennas": receiver.antennas, "streams": None}
    check_shape("a sounding's combiner", combiner, **sizes)
    check_finite(block=block, combiner=combiner)
    combiner = combiner.expand(-1, max(block.shape[1], combiner.shape[1]), -1, -1)
    return replace(sounding, block=block.to(paths.gain), combiner=combiner.to(paths.gain))


def _nmse(covariance: Tensor, metric: Tensor, amplitude: Tensor, common_phase: bool) -> Tensor:
    """`trace(metric covariance) / |H|^2`. A phase that is forgiven is a change along `j H`."""
    count = amplitude.shape[1]
    energy = (amplitude[:, None] @ metric[:, :count, :count] @ amplitude[..., None])[:, 0, 0]
    divisor = energy.where(energy > 0, 1)
    if common_phase:
        turning = metric[:, :, count : 2 * count] @ amplitude[..., None]
        metric = metric - turning @ turning.mT / divisor[:, None, None]
    return (metric * covariance).sum((1, 2)) / divisor * (energy > 0)


def _stated_by_unknowns(signal: SignalModel, parameters: Tensor, amplitude: Tensor) -> Tensor:
    """The derivatives of what the bound states of each path by its unknowns, `[B, L, 7, 2 + n]`."""
    system = signal.system
    phase, omega = signal.origin_derivatives(parameters)
    ud, bs, *_ = signal.split(identity_like(parameters))
    ends = [
        on_both_axes(steps[:, : len(end.axes)], end.axes) / steps.new_tensor(end.stretch)
        for steps, end in ((ud, system.ud), (bs, system.bs))
    ]
    directions = torch.cat(ends, 1).T.expand(*amplitude.shape, -1, -1)
    # The unknowns are the parameters times the amplitude.
    others = torch.cat([omega[:, :, None] / system.phase_slope, directions], 2)
    others = others / amplitude.where(amplitude > 0, 1)[..., None, None]
    by_parameters = torch.cat([0 * phase[:, :, None], phase[:, :, None], others], 2)
    by_gain = torch.eye(7, 2, dtype=phase.dtype, device=phase.device).expand(*amplitude.shape, 7, 2)
    return torch.cat([by_gain, by_parameters * signal.resolution], 3)


def _invert(information: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse with a tiny diagonal loading, and the unknowns that only the loading bounds."""
    scale = metric.diagonal(dim1=1, dim2=2).detach()
    scale = scale.where(scale > 0, 1).rsqrt()
    scale = scale[:, :, None] * scale[:, None]
    balanced = information * scale
    trace = balanced.diagonal(dim1=1, dim2=2).sum(1).detach()[:, None, None]
    loading = _RESOLUTION * trace.where(trace > 0, 1)
    inverse = invert(balanced + loading * identity_like(balanced))
    return inverse * scale, (inverse * loading).diagonal(dim1=1, dim2=2) > 1e-3


def _angle_variance(covariance: Tensor, angles: Tensor) -> Tensor:
    """The variances of (azimuth, elevation), from the covariance `[..., 2, 2]` of `(mu, nu)`."""
    azimuth, elevation = angles.unbind(-1)
    mu, cross, nu = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    shear = azimuth.sin() * elevation.tan()
    across = (mu + 2 * shear * cross + shear.square() * nu) / azimuth.cos().square()
    return torch.stack([across, nu], -1) / (math.pi * elevation.cos()[..., None]).square()
