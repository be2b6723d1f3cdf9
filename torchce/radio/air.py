"""The air: the only code that touches the true channel (Sections II-A, II-B and III-A)."""

import math
from numbers import Real

import torch
from torch import Tensor

from torchce.channel.factors import Factors
from torchce.channel.steering import phasor
from torchce.draw import Draw
from torchce.radio.sounding import Sounding, noise_factor


def noise_power_at(snr_db: float | Tensor, draw: Draw) -> Tensor:
    """`sigma^2 = 10^(-SNR / 10)` at each antenna, `[B]`. An infinite SNR gives no noise."""
    real = draw.dtype.to_real()
    if isinstance(snr_db, Real):
        valid = float(snr_db) > -math.inf
        snr = torch.full((), float(snr_db), dtype=real, device=draw.device)
    else:
        try:
            snr = torch.as_tensor(snr_db, dtype=real, device=draw.device)
        except (TypeError, ValueError) as error:
            raise TypeError(f"snr_db must be a number or one for each link: {error}") from None
        valid = bool((snr > -math.inf).all())
    if snr.shape not in ((), (1,), (draw.batch,)):
        raise ValueError(
            f"snr_db must be a number or have shape [batch={draw.batch}], got {list(snr.shape)}"
        )
    if not valid:
        raise ValueError("snr_db holds NaN or -inf; give decibels, or inf for no noise")
    return (10 ** (-snr / 10)).expand(draw.batch)


def zadoff_chu(length: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    """The root-1 Zadoff-Chu code, which keeps the peak power of a training symbol low."""
    index = torch.arange(length, device=device)
    half_turns = (index * (index + length % 2)) % (2 * length)
    return phasor(-math.pi / length * half_turns.to(dtype.to_real()))


def sound(channel: Factors, sounding: Sounding, noise_power: Tensor, draw: Draw) -> Tensor:
    """The descrambled samples `Y[k, m] = conj(x[k]) W[m]^H (H[k] F S x[k] + N[k, m])`.

    `x` is the scrambling code. The noise is drawn after combining, with covariance
    `sigma^2 W[m]^H W[m]` in slot `m`, which is exact.

    Shape:
        The output is `[B, K, slots, streams, symbols]`. Subcarriers run fastest in memory, which
        is how the receivers read them.
    """
    if channel.subcarriers is not None:
        raise ValueError("a channel that covers only some subcarriers cannot be sounded")
    code = zadoff_chu(channel.gain.shape[1], draw.dtype, draw.device)
    signal = _propagate(channel, sounding, code)
    batch, slots, streams, symbols, subcarriers = signal.shape
    colour = noise_factor(sounding.combiner) * _root(noise_power).view(-1, 1, 1, 1)
    noise = draw.normal(slots, streams, symbols * subcarriers)
    received = torch.baddbmm(
        signal.reshape(batch * slots, streams, -1), colour.flatten(0, 1), noise.flatten(0, 1)
    )
    return (received.view(signal.shape) * code.conj().resolve_conj()).permute(0, 4, 1, 2, 3)


def _propagate(channel: Factors, sounding: Sounding, code: Tensor) -> Tensor:
    """The noise-free samples as `[B, slots, streams, symbols, K]`, through the factors alone."""
    receive, transmit = (
        (channel.bs.conj(), channel.ud) if sounding.uplink else (channel.ud, channel.bs.conj())
    )
    # Axes: b link, k subcarrier, m slot, s stream, o symbol, l path, r and t antennas.
    combiner, gain = sounding.combiner.conj(), channel.gain * code[:, None]
    sent = torch.einsum("bktl,bmto->bmlok", transmit, sounding.block) * gain.mT[:, None, :, None]
    if receive.shape[1] > 1:
        at_antennas = torch.einsum("bkrl,bmlok->bmrok", receive, sent)
        return torch.einsum("bmrs,bmrok->bmsok", combiner, at_antennas)
    heard = torch.einsum("bmrs,brl->bmsl", combiner, receive[:, 0])
    return torch.einsum("bmsl,bmlok->bmsok", heard, sent)


def _root(power: Tensor) -> Tensor:
    """The square root, with a finite gradient at zero."""
    return power.where(power > 0, 1).sqrt() * (power > 0)
