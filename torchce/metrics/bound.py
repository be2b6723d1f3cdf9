"""The Cramér-Rao bound on the path parameters and on NMSE, for any training design."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchce.channel.paths import Paths
from torchce.channel.pilot_grid import on_pilots
from torchce.channel.steering import array_response, as_seen, direction_to_angles, vandermonde
from torchce.checks import check_finite, check_shape
from torchce.draw import Draw
from torchce.linalg.regularised import identity_like, invert
from torchce.radio.propagation import noise_power_at
from torchce.radio.sounding import Sounding, whitener
from torchce.system import End, System, check_system

# A path's unknowns: its gain along and across itself, the phase step of its delay, and
# `(mu, nu)` at the UD and at the BS.
_UNKNOWNS = 7
_GAIN, _DELAY, _UD, _BS = slice(0, 2), 2, slice(3, 5), slice(5, 7)
# Information under this share of the total is rounding.
_RESOLUTION = 1e-14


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
    paths: Paths, soundings: Sequence[Sounding], system: System, snr_db: float | Tensor
) -> Bound:
    """The bound for a receiver that has the samples of all `soundings`.

    With `D` the derivative of the whitened samples by the parameters, the information is
    `J = 2 Re(D^H D) / sigma^2`, summed over the soundings (the Slepian-Bangs formula). With `G` the
    derivative of the channel, the bound on NMSE is `trace(Re(G^H G) J^-1) / |H|^2`. It stays finite
    for coincident paths, whose sum is still identifiable, and is 0 for a link with no path.

    Args:
        paths: The true channels.
        soundings: The training, such as an estimate's `.soundings`.
        system: The link.
        snr_db: A number, or `[B]`.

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
    real, paths = paths.dtype.to_real(), paths.to(torch.complex128).cleared()
    noise_power = noise_power_at(snr_db, Draw(len(paths), paths.dtype, paths.gain.device))

    ud, bs, spectrum = _derivatives(paths, system)
    metric = (_gram(spectrum) * _gram(ud) * _gram(bs)).real
    covariance, singular = _invert(_information(ud, bs, spectrum, soundings, system), metric)

    size = paths.gain.abs()
    energy = (size[:, None] @ metric[:, ::_UNKNOWNS, ::_UNKNOWNS] @ size[..., None])[:, 0, 0]
    error = noise_power * (metric * covariance).sum((1, 2))
    nmse = error / energy.where(energy > 0, 1) * (energy > 0)

    shape = (paths.gain.shape[1], _UNKNOWNS)
    own = covariance.unflatten(2, shape).unflatten(1, shape).diagonal(dim1=1, dim2=3)
    own, singular = (
        own.permute(0, 3, 1, 2) * noise_power[:, None, None, None],
        singular.unflatten(1, shape),
    )
    gain = own[..., 0, 0] + own[..., 1, 1]  # Along and across itself.
    # The derivatives were taken at unit gain.
    own = own / size.square().where(size > 0, 1)[..., None, None]
    # Gain and delay always exist, but a direction only along an axis of several antennas.
    exists = singular.new_tensor([True] * 3 + [n > 1 for n in (*system.ud_array, *system.bs_array)])
    own = own.where(exists[:, None] & exists, 0)
    variance, unidentifiable = (
        own.diagonal(dim1=2, dim2=3),
        (singular | (size == 0)[..., None]) & exists,
    )

    def finish(value: Tensor, unknown: Tensor) -> Tensor:
        mask = paths.mask if value.ndim == 2 else paths.mask[..., None]
        return value.masked_fill(unknown, math.inf).where(mask, 0).to(real)

    def angles(direction: Tensor, end: End, at: slice) -> Tensor:
        variance = _angle_variance(own[..., at, at], direction_to_angles(as_seen(direction, end)))
        return finish(variance, unidentifiable[..., at].any(-1, True) & exists[at])

    return Bound(
        nmse.to(real),
        finish(gain, singular[..., _GAIN].any(-1)),
        finish(variance[..., _DELAY] / system.phase_slope**2, unidentifiable[..., _DELAY]),
        finish(variance[..., _UD], unidentifiable[..., _UD]),
        finish(variance[..., _BS], unidentifiable[..., _BS]),
        angles(paths.ud, system.ud, _UD),
        angles(paths.bs, system.bs, _BS),
    )


def _derivatives(paths: Paths, system: System) -> tuple[Tensor, Tensor, Tensor]:
    """Each derivative of `H` at unit gain is `ud bs^T spectrum[k]`; all are `[B, size, 7 L]`."""

    def responses(direction: Tensor, end: End) -> tuple[Tensor, Tensor, Tensor]:
        response, (across, up) = array_response(direction, end), end.stretch
        index = torch.arange(end.antennas, device=direction.device)[:, None]
        column, row = index % end.array[0], index // end.array[0]
        return response, 1j * across * response * column, 1j * up * response * row

    ud, ud_mu, ud_nu = responses(paths.ud, system.ud)
    bs, bs_mu, bs_nu = (each.conj() for each in responses(paths.bs, system.bs))
    phase = paths.gain.where(paths.gain != 0, 1).sgn() * paths.mask
    turn = phase[:, None] * vandermonde(system.phase_slope * paths.delay, system.subcarriers)
    slope = 1j * turn * torch.arange(system.subcarriers, device=turn.device)[:, None]
    return (
        torch.stack([ud, ud, ud, ud_mu, ud_nu, ud, ud], -1).flatten(2),
        torch.stack([bs, bs, bs, bs, bs, bs_mu, bs_nu], -1).flatten(2),
        torch.stack([turn, 1j * turn, slope, turn, turn, turn, turn], -1).flatten(2),
    )


def _information(
    ud: Tensor, bs: Tensor, spectrum: Tensor, soundings: Sequence[Sounding], system: System
) -> Tensor:
    """`2 Re(D^H D)` over all soundings, each on its own pilots or else on the system's."""
    spatial: dict[tuple[int, ...], list[Tensor]] = {}
    for each in soundings:
        pilots = system.pilots if each.subcarriers is None else each.subcarriers
        spatial.setdefault(tuple(pilots), []).append(_sounded_gram(ud, bs, each))
    terms = [
        _gram(on_pilots(spectrum, pilots)) * torch.stack(grams).sum(0)
        for pilots, grams in spatial.items()
    ]
    return 2 * torch.stack(terms).sum(0).real


def _gram(columns: Tensor) -> Tensor:
    return columns.mH @ columns


def _sounded_gram(ud: Tensor, bs: Tensor, sounding: Sounding) -> Tensor:
    """The Gram matrix of the derivatives' whitened samples on one subcarrier."""
    receive, transmit = (bs, ud) if sounding.uplink else (ud, bs)
    block, combiner = sounding.block, sounding.combiner
    batches = [1 if len(each) == 1 else len(ud) for each in (block, combiner)]
    sizes = {"batch": batches[0], "slots": None, "antennas": transmit.shape[1], "symbols": None}
    check_shape("a sounding's block", block, **sizes)
    sizes = {"batch": batches[1], "slots": None, "antennas": receive.shape[1], "streams": None}
    check_shape("a sounding's combiner", combiner, **sizes)
    check_finite(block=block, combiner=combiner)

    block, combiner = block.to(ud.dtype), combiner.to(ud.dtype)
    heard = whitener(combiner) @ torch.einsum("bmrs,brp->bmsp", combiner.conj(), receive)
    sent = torch.einsum("bmto,btp->bmop", block, transmit)
    return _gram((heard[:, :, :, None] * sent[:, :, None]).flatten(1, 3))


def _invert(information: Tensor, metric: Tensor) -> tuple[Tensor, Tensor]:
    """The inverse under a load at the level of rounding, and the unknowns that only it holds."""
    scale = metric.diagonal(dim1=1, dim2=2).detach()
    scale = scale.where(scale > 0, 1).rsqrt()
    scale = scale[:, :, None] * scale[:, None]
    balanced = information * scale
    trace = balanced.diagonal(dim1=1, dim2=2).sum(1).detach()[:, None, None]
    load = _RESOLUTION * trace.where(trace > 0, 1)
    inverse = invert(balanced + load * identity_like(balanced))
    return inverse * scale, (inverse * load).diagonal(dim1=1, dim2=2) > 1e-3


def _angle_variance(covariance: Tensor, angles: Tensor) -> Tensor:
    """The variances of (azimuth, elevation), from the covariance `[..., 2, 2]` of `(mu, nu)`."""
    azimuth, elevation = angles.unbind(-1)
    mu, cross, nu = covariance[..., 0, 0], covariance[..., 0, 1], covariance[..., 1, 1]
    shear = azimuth.sin() * elevation.tan()
    across = (mu + 2 * shear * cross + shear.square() * nu) / azimuth.cos().square()
    return torch.stack([across, nu], -1) / (math.pi * elevation.cos()[..., None]).square()
