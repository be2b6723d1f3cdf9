"""The beamforming gain of one data stream, and the bit error rate that follows from it."""

import math

import torch
from torch import Tensor

from torchce.channel.factors import Channel, Factored, Factors
from torchce.checks import check_integer
from torchce.linalg.regularised import abs_square, soft_root
from torchce.metrics.band import in_precision, mean_over_band
from torchce.metrics.beamforming import dominant_beams, dominant_singular_vectors
from torchce.system import System, check_system

QAM_ORDERS = (4, 16, 64, 256, 1024, 4096)


def beamforming_gain(estimate: Channel, channel: Channel, system: System) -> Tensor:
    """`mean_k |w[k]^H H[k] f[k]|^2` for each link: `[B]`, linear.

    `H` is `channel`. The combiner `w[k]` and the precoder `f[k]` are the dominant singular vectors
    of `estimate` on subcarrier `k`. They have unit norm, and are not limited to what phase shifters
    can form. So the channel as its own estimate gives the largest possible gain. To score beams of
    your own, pass the dense channel `w f^H` as the estimate; its scale and phase do not matter.

    It is differentiable. An empty estimate scores 0. The subcarriers are those that `nmse` scores.

    Args:
        estimate: What the beams are designed on, as any kind of channel.
        channel: The true channel.
        system: The link.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 2), subcarriers=16)
        >>> boresight = torch.zeros(1, 1, 2)
        >>> paths = torchce.Paths(torch.ones(1, 1), torch.zeros(1, 1), boresight, boresight)
        >>> round(torchce.beamforming_gain(paths, paths, system).item())  # 16 * 8 antennas
        128
    """
    check_system(system)

    def score(found: Factors, true: Factors, _: Tensor) -> Tensor:
        return _gain(found, true, isinstance(estimate, Factored))

    return mean_over_band(score, estimate, channel, system, math.inf)


def bit_error_rate(
    estimate: Channel, channel: Channel, system: System, snr_db: float | Tensor, order: int = 16
) -> Tensor:
    """The bit error rate of one stream of uncoded, Gray-mapped square QAM, for each link: `[B]`.

    Symbols `s` of unit mean power are sent with the beams of `beamforming_gain`:

        y[k] = w[k]^H (H[k] f[k] s[k] + n[k])

    The detector knows the effective channel `w[k]^H H[k] f[k]`, as pilots within the data would
    tell it. So the estimate matters through its beams alone. No symbols are drawn: this is the
    exact rate in Gaussian noise at each subcarrier's SNR, averaged over the subcarriers.

    It is differentiable. An empty estimate scores 0.5.

    Args:
        estimate: What the beams are designed on, as any kind of channel.
        channel: The true channel.
        system: The link.
        snr_db: Of the data, before any beamforming gain; a number or `[B]`.
        order: The points of the constellation: 4 (QPSK), 16, 64, 256, 1024 or 4096.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(5, 2), ud_array=(5, 2), subcarriers=16)
        >>> boresight = torch.zeros(1, 1, 2)
        >>> paths = torchce.Paths(torch.ones(1, 1), torch.zeros(1, 1), boresight, boresight)
        >>> torchce.bit_error_rate(paths, paths, system, snr_db=-20.0, order=4)  # Q(1)
        tensor([0.1587])
    """
    check_system(system)
    check_qam_order("order", order)

    def score(found: Factors, true: Factors, noise_power: Tensor) -> Tensor:
        gain = _gain(found, true, isinstance(estimate, Factored))
        # The floor stands for no noise at all, and keeps the gradient finite there.
        return _qam_error_rate(gain / noise_power.clamp_min(1e-100)[:, None], order)

    return mean_over_band(score, estimate, channel, system, snr_db)


def check_qam_order(name: str, order: int) -> None:
    """Refuses all but the size of a square constellation."""
    if check_integer(name, order) not in QAM_ORDERS:
        raise ValueError(f"{name} must be one of {', '.join(map(str, QAM_ORDERS))}, got {order}")


def _gain(found: Factors, true: Factors, factored: bool) -> Tensor:
    """`|w^H H f|^2` on each subcarrier, `[B, K]`. A dense estimate is its own left factor."""
    if factored:
        combiner, precoder = dominant_beams(in_precision(found, torch.complex128))
    else:
        combiner, precoder = dominant_singular_vectors(found.ud)
    dtype = torch.promote_types(found.gain.dtype, true.gain.dtype)
    true = in_precision(true, dtype)
    received = torch.einsum("bkn,bknl->bkl", combiner.to(dtype).conj(), true.ud)
    transmitted = torch.einsum("bkn,bknl->bkl", precoder.to(dtype), true.bs.conj())
    return abs_square((received * true.gain * transmitted).sum(-1))


def _qam_error_rate(snr: Tensor, order: int) -> Tensor:
    """The exact bit error rate at this SNR of a symbol. I and Q are two Gray-mapped PAM signals.

    Noise carries a level past its `i`-th decision boundary, at `2i - 1` half spacings, with the
    probability `Q((2i - 1) sqrt(3 snr / (order - 1)))`. Each crossing makes one bit wrong, or
    right again.
    """
    levels = math.isqrt(order)

    def wrong_bits(sent: int, decided: int) -> int:
        return ((sent ^ sent >> 1) ^ (decided ^ decided >> 1)).bit_count()

    half_spacing = soft_root(3 * snr / (order - 1))
    errors = torch.zeros_like(snr)
    for i in range(1, levels):
        upwards = sum(wrong_bits(s, s + i) - wrong_bits(s, s + i - 1) for s in range(levels - i))
        # By symmetry, crossings downwards add as much again: twice `Q(x)` is `erfc(x / sqrt(2))`.
        errors = errors + upwards * torch.erfc((2 * i - 1) * half_spacing / math.sqrt(2))
    return errors / (levels * math.log2(levels))
