"""Beam squint as a short sum of terms that are separable in space and frequency.

On subcarrier `k`, the phases of a steering vector are multiplied by `f_k / f_c`. Over a narrow band
the vector changes little, so it can be interpolated from its values at a few frequencies, the
nodes:

    a(f_k) = sum_p basis[p, k] a(node_p)

A squinted path then costs as much as a few paths without squint. Over a wide band, every subcarrier
is a node.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from numpy.polynomial import legendre
from torch import Tensor

from torchce.linalg.constants import on_device
from torchce.system import System


class Nodes(NamedTuple):
    """The frequencies at which the steering vectors are computed.

    Attributes:
        ratio: Each frequency divided by the carrier frequency, `[P]`.
        basis: Their Lagrange polynomials, `[P, K]`; `None` if the nodes are the subcarriers.
    """

    ratio: Tensor
    basis: Tensor | None


def frequency_step(system: System) -> float:
    """How much `f_k / f_c` grows from one subcarrier to the next; 0 without beam squint."""
    if not system.beam_squint:
        return 0.0
    return system.bandwidth / system.subcarriers / system.carrier_frequency


def frequency_ratios(system: System, like: Tensor) -> Tensor:
    """`f_k / f_c`, `[K]`. The carrier is at the centre of the band."""
    index = torch.arange(system.subcarriers, dtype=like.dtype, device=like.device)
    return 1 + (index - (system.subcarriers - 1) / 2) * frequency_step(system)


def squint_phase(system: System) -> tuple[float, float]:
    """How much the antennas' phases at the band's edge differ from those at the carrier.

    Returns:
        The largest difference for any pair of antennas, and the RMS difference. Both are in
        radians, for the worst directions.
    """
    largest = mean_square = 0.0
    for end in (system.ud, system.bs):
        # An estimate may lie anywhere within a period, however close the antennas are.
        frequencies = [math.pi * max(stretch, 1) for stretch in end.stretch]
        axes = list(zip(frequencies, end.array, strict=True))
        largest += sum(frequency * (n - 1) / 2 for frequency, n in axes)
        mean_square += max(frequency**2 * (n**2 - 1) / 12 for frequency, n in axes)
    edge = frequency_step(system) * (system.subcarriers - 1) / 2
    return edge * largest, edge * math.sqrt(mean_square)


def band_nodes(system: System, like: Tensor, tolerance: float, *, rms: bool = False) -> Nodes:
    """The fewest nodes that keep the largest or the RMS interpolation error within `tolerance`.

    With `P` nodes, the error of `exp(j x e)` for `|e| <= 1` is about `2 (x / 2)^P / P!`. An inner
    product of two paths costs `P^2` operations. Once that exceeds the number of subcarriers, the
    subcarriers themselves are the nodes.
    """
    largest, typical = squint_phase(system)
    for count in range(1, math.isqrt(system.subcarriers) + 1):
        # A higher power of the phase is dominated by the antennas further out.
        phase = min(largest, typical * math.sqrt(count)) if rms else largest
        if 2 * (phase / 2) ** count / math.factorial(count) <= tolerance:
            points, basis = _lagrange(count, system.subcarriers)
            edge = frequency_step(system) * (system.subcarriers - 1) / 2
            tables = (1 + edge * points).tolist(), [tuple(row) for row in basis.tolist()]
            return Nodes(*(on_device(table, like.device, like.dtype) for table in tables))
    return Nodes(frequency_ratios(system, like), None)


@lru_cache(maxsize=32)
def _lagrange(count: int, subcarriers: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes in `[-1, 1]`, whose error biases neither a gain nor a delay."""
    points, band = legendre.leggauss(count)[0], np.linspace(-1, 1, subcarriers)
    at_points, at_band = (legendre.legvander(each, count - 1).T for each in (points, band))
    return points, np.linalg.solve(at_points, at_band)
