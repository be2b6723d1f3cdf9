"""Checks that an array is a complex frequency response, with the expected pilots and timing."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchce.channel.dense.delay_profile import dense_window, few_antennas
from torchce.channel.dense.unused import ROUND_OFF, unused_subcarriers
from torchce.checks import abridged
from torchce.linalg.constants import on_device
from torchce.system import System

LATE = "power lies outside the cyclic prefix, as when the time of flight is left in"
# An impulse response fills less than this fraction of its axis. Rayleigh fading fills half.
_CONCENTRATED = 0.3
# A link's timing counts as right if the prefix misses less than this fraction of its power.
_NEGLIGIBLE = 1e-5


def not_a_response(dense: Tensor, system: System) -> str | None:
    """The reason why `[B, K, N_UD, N_BS]` is not a frequency response, or `None` if it may be.

    No link may be all zeros.
    """
    few = few_antennas(dense)[:, on_device(system.pilots, dense.device)]
    own, transformed = _spread(few), _spread(torch.fft.ifft(few, dim=1))
    if 2 * ((own < _CONCENTRATED) & (2 * own < transformed)).sum() > len(few):
        return (
            "its power lies in a few entries along the subcarriers, as that of an impulse response "
            "does; if they are taps, name that axis 'tap' in axes, and if the others are unused, "
            "set the system's pilot_subcarriers"
        )
    # A real response that varies would have as much power before a delay of 0 as after it.
    if not few.imag.any() and (few.real != few.real[:, :1]).any():
        return (
            "it is real, but a frequency response is complex; if an axis holds the real and "
            "imaginary parts, name it 'complex' in axes. Amplitudes alone give no channel"
        )
    return None


def subcarrier_warnings(dense: Tensor, system: System) -> Iterator[str]:
    """Warnings of pilot subcarriers that are zero, and of meaningless values on the others."""
    power = few_antennas(dense).abs().square().sum(2)
    usual = power[:, on_device(system.pilots, power.device)].mean(1, keepdim=True)
    used = (power > ROUND_OFF**2 * usual).any(0).tolist()
    if nulls := [k for k in system.pilots if not used[k]]:
        yield (
            f"it is 0 on the subcarriers {abridged(nulls, 16)}, which are sounded; leave guard "
            "bands and DC out of the system's pilot_subcarriers, and check subcarrier_order"
        )
    if junk := unused_subcarriers(dense, system)[1].any(0).nonzero()[:, 0].tolist():
        yield (
            f"the subcarriers {abridged(junk, 16)} are no pilots and do not continue the channel, "
            "so they count as unused; check the system's pilot_subcarriers and subcarrier_order"
        )


def timing_warnings(dense: Tensor, system: System) -> Iterator[str]:
    """A warning if shifting a link's cyclic prefix would gain more power than its noise has."""
    _, missed, noise = dense_window(dense, system)
    if (missed > noise + _NEGLIGIBLE).any():
        yield f"some of the {LATE} or a receiver chose the timing; set time_of_flight='remove'"


def _spread(values: Tensor) -> Tensor:
    """The share of axis 1 that each link's power `p` fills: `mean(p)^2 / mean(p^2)`."""
    power = values.abs().square().sum(2)
    return 1 / (power / power.mean(1, keepdim=True)).square().mean(1)
