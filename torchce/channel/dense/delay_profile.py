"""A link's power-delay profile, and the delay at which its cyclic prefix should start."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.linalg.regularised import loaded
from torchce.system import System

# Points of the profile for each sample of delay.
_OVERSAMPLING = 4
# This Kaiser taper has a main lobe of 3.3 samples on each side, and side lobes under -74 dB.
_TAPER, _MAIN_LOBE, _SIDE_LOBES = 10.0, 3.3, 2e-7
# An arrival must be this many standard deviations above the noise.
_DEVIATIONS = 4.0
# The window starts this many samples before the first arrival, which may hide a weaker one.
_GUARD = 2.5
_FILLING_STEPS = 12
# The main lobe is widened by this exponent, to allow for arrivals between two points of the grid.
_WIDENED = 0.9
# The checks read only this many antennas of each array.
_ANTENNAS = 4
_CHUNK = 2**21


class DelayWindow(NamedTuple):
    """The best place for each link's cyclic prefix. Every field is `[B]`, in double precision.

    Attributes:
        start: The delay at which the window starts, in samples. Delays are periodic, and this is
            the alias nearest to 0.
        missed: The fraction of the link's power that this window contains and a prefix that starts
            at 0 misses.
        noise: The fraction of the link's power that is noise, estimated from the level outside the
            window. It is 1 if too few delays lie outside the window.
    """

    start: Tensor
    missed: Tensor
    noise: Tensor


@torch.no_grad()
def delay_window(
    values: Tensor, system: System, subcarriers: Sequence[int] | None = None
) -> DelayWindow:
    """Estimates each link's timing, as the window of one cyclic prefix that holds its arrivals.

    The power-delay profile is `|IDFT_k(w[k] values[k])|^2` with a taper `w`, summed over all other
    axes. An arrival is a delay at which the profile is above the noise, and is not explained by the
    main lobe of a stronger arrival. Arrivals count down to 67 dB below the strongest.

    Usually several windows contain the most power. The one chosen starts 2.5 samples before the
    first arrival, or less if the prefix is too short for that.

    Args:
        values: A frequency response or its samples, `[B, K, ...]`.
        system: The link, for its cyclic prefix.
        subcarriers: The subcarriers to read, in ascending order. By default they are the system's
            pilots.
    """
    used = system.pilots if subcarriers is None else subcarriers
    # A comb is a smaller grid, on which delays repeat sooner.
    step = max(math.gcd(*(k - used[0] for k in used)), 1)
    period, prefix = system.subcarriers / step, system.max_delay * system.bandwidth
    if len(used) < 3 or round(prefix) >= period or not values.numel():
        zeros = values.new_zeros(len(values), dtype=torch.float64)
        return DelayWindow(zeros, zeros, zeros + 1)
    band = values[:, used[0] : used[-1] + 1 : step].unsqueeze(2).flatten(2)
    known = torch.zeros(band.shape[1], dtype=torch.bool, device=band.device)
    known[[(k - used[0]) // step for k in used]] = True
    # Without its two ends, which are next to 0, the taper wastes no subcarrier.
    taper = torch.kaiser_window(
        len(known) + 2, False, _TAPER, dtype=torch.float64, device=band.device
    )[1:-1]

    points = _OVERSAMPLING * math.ceil(period)
    parts = band.split(max(_CHUNK // (points * band.shape[2]), 1))
    profile = torch.cat([_profile(part, known, taper, points) for part in parts])
    lobe = torch.fft.fft(taper, points).abs().square()
    reach = min(math.ceil(_MAIN_LOBE * points / len(taper)), points // 2)
    sample = points / period
    width = math.floor(prefix * sample + 1e-6)

    floor = _noise_ceiling(profile, width).maximum(_SIDE_LOBES * profile.amax(1, keepdim=True))
    excess = (profile - floor).clamp_min(0)
    arrivals = excess * ~_is_flank(profile, lobe[: reach + 1] / lobe[0])
    arrivals = arrivals / arrivals.sum(1, keepdim=True).clamp_min(1e-300)
    kept = _window_sums(arrivals, width)
    earliest, latest = _best_run(kept)
    start = latest - ((latest - earliest) / 2).clamp_max(_GUARD * sample)
    start = start.where(arrivals.any(1), 0)

    # Receivers search a sample beyond each end of the prefix.
    margin = math.ceil(sample)
    from_zero = _window_sums(arrivals, width + 2 * margin)[:, -margin]
    return DelayWindow(
        (start / sample + period / 2) % period - period / 2,
        (kept.amax(1) - from_zero).clamp_min(0) * excess.sum(1),
        _noise_share(profile, width + 2 * reach, reach),
    )


def advanced(values: Tensor, samples: Tensor) -> Tensor:
    """`values[k] exp(2j pi k samples / K)`, which advances each link of `[B, K, ...]` in time."""
    k = torch.arange(values.shape[1], dtype=torch.float64, device=values.device)
    rotation = torch.exp(2j * math.pi * k * samples[:, None] / len(k)).to(values.dtype)
    return values * rotation.reshape(*rotation.shape, *[1] * (values.ndim - 2))


def dense_window(dense: Tensor, system: System) -> DelayWindow:
    """The window of `[B, K, N_UD, N_BS]`, from a few antennas and the non-zero subcarriers."""
    few = few_antennas(dense)
    return delay_window(few, system, (few != 0).any(2).any(0).nonzero()[:, 0].tolist() or [0])


def few_antennas(dense: Tensor) -> Tensor:
    """At most four UD antennas by four BS antennas, as `[B, K, pairs]` in double precision."""
    ud_step, bs_step = (math.ceil(size / _ANTENNAS) for size in dense.shape[2:])
    return dense.detach()[:, :, ::ud_step, ::bs_step].flatten(2).to(torch.complex128)


def _profile(band: Tensor, known: Tensor, taper: Tensor, points: int) -> Tensor:
    """The power-delay profile `[B, points]` of `[B, subcarriers, columns]`, with a sum of 1.

    A gap among the subcarriers would leak each arrival to all delays. So the gaps are filled by
    iterative thresholding: each step predicts them from the strong delays, which lowers the leakage
    for the next step.
    """
    band = band.where(known[:, None], 0).to(torch.complex128)
    if band.shape[2] > band.shape[1]:
        # Only the covariance over the subcarriers counts, and its root has fewer columns.
        gram = band @ band.mH
        band = torch.linalg.cholesky_ex(loaded(gram, 1e-14)).L * (gram != 0).any(2, keepdim=True)
    tapered = band.mT * taper
    for _ in range(0 if known.all() else _FILLING_STEPS):
        taps = torch.fft.ifft(tapered, points // 2)
        power = torch.view_as_real(taps).square().sum((1, 3))[:, None]
        typical = power.sort(2).values[..., points // 4, None]
        strong = (1 - 4 * typical / power.clamp_min(1e-300)).clamp_min(0)
        tapered = tapered.where(known, torch.fft.fft(taps * strong)[..., : len(known)])
    profile = torch.view_as_real(torch.fft.ifft(tapered, points)).square().sum((1, 3))
    return profile / profile.sum(1, keepdim=True).clamp_min(1e-300)


def _noise_ceiling(profile: Tensor, width: int) -> Tensor:
    """A level `[B, 1]` that noise rarely exceeds, from the delays outside the strongest window.

    The noise in a profile has a gamma distribution, whose cube root is close to normal (Wilson and
    Hilferty, 1931). Its lower quartile and its median give the mean and the standard deviation.
    """
    points = profile.shape[1]
    width = min(width, 3 * points // 4)
    after = torch.arange(width + 1, points, device=profile.device)
    start = _window_sums(profile, width).argmax(1, keepdim=True)
    noise = profile.gather(1, (start + after) % points).sort(1).values ** (1 / 3)
    quartile, median = noise[:, len(after) // 4, None], noise[:, len(after) // 2, None]
    return (median + _DEVIATIONS * (median - quartile) / 0.6745) ** 3


def _noise_share(profile: Tensor, width: int, least: int) -> Tensor:
    """The level outside the best window over the mean level; 1 if under `least` points remain."""
    outside = profile.shape[1] - width - 1
    if outside < least:
        return profile.new_ones(len(profile))
    return ((1 - _window_sums(profile, width).amax(1)) * profile.shape[1] / outside).clamp(0, 1)


def _is_flank(profile: Tensor, lobe: Tensor) -> Tensor:
    """Where the main lobe of a neighbour, a little widened, explains the profile."""
    flank = torch.zeros_like(profile, dtype=torch.bool)
    for distance in range(1, len(lobe)):
        neighbour = profile.roll(distance, 1).maximum(profile.roll(-distance, 1))
        flank |= profile < neighbour * lobe[distance] ** _WIDENED
    return flank


def _window_sums(profile: Tensor, width: int) -> Tensor:
    """The sum from each point of a periodic `[B, points]` to `width` points later."""
    points = profile.shape[1]
    window = (torch.arange(points, device=profile.device) <= width).to(profile.dtype)
    return torch.fft.irfft(torch.fft.rfft(profile) * torch.fft.rfft(window).conj(), points)


def _best_run(kept: Tensor) -> tuple[Tensor, Tensor]:
    """The first and the last of the consecutive window starts that tie for best, each `[B]`."""
    points, best = kept.shape[1], kept.argmax(1, keepdim=True)
    onward = (best + torch.arange(points, device=kept.device)) % points
    as_good = kept.gather(1, onward) >= kept.amax(1, keepdim=True) - 1e-12
    before, after = as_good.flip(1).cumprod(1).sum(1), as_good.cumprod(1).sum(1) - 1
    return (best[:, 0] - before).double(), (best[:, 0] + after).double()
