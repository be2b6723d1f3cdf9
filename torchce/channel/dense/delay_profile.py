"""Where along the delay axis a dense channel's power lies."""

import math

import torch
from torch import Tensor

from torchce.system import System

# Points of the profile for each sample of delay.
_FINE = 4
# The Kaiser taper's side lobes are 50 dB down, and its main lobe is 2.4 samples wide on each side.
_TAPER, MAIN_LOBE = 7.0, 2.5
# So many antennas of each end stand for all of them.
_ANTENNAS = 4


def window_power(dense: Tensor, system: System, margin: float = 0) -> Tensor:
    """The share of each link's power within the cyclic prefix, for each place where that may start.

    The power-delay profile is `sum |IDFT_k(w[k] H[k])|^2` over antennas, with a taper `w`. Like
    the channel's samples, it repeats after `K` samples of delay.

    Args:
        dense: `[B, K, N_UD, N_BS]`.
        system: The link.
        margin: Samples by which the prefix is widened on each side.

    Returns:
        `[B, 4 K]`, for starts from 0 in steps of a quarter of a sample.
    """
    ud_step, bs_step = (math.ceil(size / _ANTENNAS) for size in dense.shape[2:])
    pairs = dense.detach()[:, :, ::ud_step, ::bs_step].flatten(2).to(torch.complex128)
    # Taper the band that is used, so that guard bands leave no edge.
    used = (pairs != 0).any(2).any(0).nonzero()[:, 0]
    band = pairs[:, int(used[0]) : int(used[-1]) + 1] if len(used) else pairs
    taper = torch.kaiser_window(
        band.shape[1], False, _TAPER, dtype=torch.float64, device=band.device
    )
    points = _FINE * system.subcarriers
    profile = torch.fft.ifft(band * taper[:, None], points, dim=1).abs().square().sum(2)
    profile = profile / profile.sum(1, keepdim=True).clamp_min(1e-300)

    width = min(round(_FINE * (system.max_delay * system.bandwidth + 2 * margin)) + 1, points)
    total = profile.roll(round(_FINE * margin) + 1, 1).repeat(1, 2).cumsum(1)
    return total[:, width : width + points] - total[:, :points]


def without_time_of_flight(dense: Tensor, system: System) -> Tensor:
    """`H[k] exp(2j pi k d / K)`, with the `d` that brings each link into the cyclic prefix.

    Of the places where the prefix keeps the most power, `d` is the latest, so that the first
    arrival comes one or two samples after 0.
    """
    kept = torch.cat([window_power(part, system) for part in dense.split(256)])
    points, best = kept.shape[1], kept.argmax(1, keepdim=True)
    later = (best + torch.arange(points, device=dense.device)) % points
    as_good = kept.gather(1, later) >= kept.amax(1, keepdim=True) - 1e-4
    start = best + as_good.cumprod(1).sum(1, keepdim=True) - 1
    k = torch.arange(system.subcarriers, dtype=torch.float64, device=dense.device)
    return dense * torch.exp(2j * math.pi * k * start / points).to(dense.dtype)[..., None, None]
