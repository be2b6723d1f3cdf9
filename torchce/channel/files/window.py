"""Where in a link's impulse response the cyclic prefix lies."""

import math

import numpy as np


def window_start(
    link: np.ndarray, delay: np.ndarray, power: np.ndarray, length: float
) -> np.ndarray:
    """For each path, the delay at which its link's window of `length` seconds opens.

    That is the first arrival, unless the window would then lose most of the link's power. It is
    then the arrival from which the window keeps the most, as a receiver would synchronise.

    Args:
        link: The link of each path, `[N]`.
        delay: In seconds, `[N]`.
        power: Each path's share of its link's power, `[N]`.
        length: The window's length in seconds.
    """
    start = least(link, delay)
    poor = np.bincount(link, power * (delay <= start + length))[link] < 0.5
    # NumPy orders complex numbers by their real parts first: here by link, and then by delay.
    key = link[poor] + 1j * delay[poor]
    order = np.argsort(key)
    key, total = key[order], np.concatenate([[0], np.cumsum(power[poor][order])])
    kept = total[np.searchsorted(key, key + 1j * length, "right")] - total[:-1]
    owner = link[poor][order]
    best = kept >= greatest(owner, kept) - 1e-9
    start[np.flatnonzero(poor)[order]] = least(owner, np.where(best, key.imag, math.inf))
    return start


def power_shares(link: np.ndarray, gain: np.ndarray) -> np.ndarray:
    """Each path's share of the power of its link."""
    # Dividing by the largest gain first keeps the squares from underflowing.
    size = abs(gain)
    power = (size / greatest(link, size)) ** 2
    return power / np.bincount(link, power)[link]


def least(link: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each path, the least value among the paths of its link."""
    lowest = np.full(link.max(initial=0) + 1, math.inf)
    np.minimum.at(lowest, link, values)
    return lowest[link]


def greatest(link: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each path, the greatest value among the paths of its link."""
    return -least(link, -values)
