"""From a sounding and the true channel to noisy samples (Sections II-A, II-B and III-A)."""

import math
from numbers import Real

import torch
from torch import Tensor

from torchce.channel.factors import Factors, doppler_turn
from torchce.channel.pilot_grid import on_pilots
from torchce.channel.steering import phasor
from torchce.linalg.constants import on_device
from torchce.linalg.regularised import soft_root
from torchce.radio.front_end import FrontEnd
from torchce.radio.sounding import Sounding, noise_factor
from torchce.random_numbers import Draw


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


def sound(
    channel: Factors,
    sounding: Sounding,
    noise_power: Tensor,
    draw: Draw,
    times: Tensor | None = None,
    front_end: FrontEnd | None = None,
) -> Tensor:
    """The descrambled samples `Y[k, m] = conj(x[k]) W[m]^H (H[k] F S x[k] + N[k, m])`.

    `x` is the scrambling code. The noise is drawn after combining, with covariance
    `sigma^2 W[m]^H W[m]` in slot `m`, which is exact. With `times`, `[slots, symbols]` in seconds,
    each symbol meets the channel of its own time, and passes through the `front_end`, if any.

    Shape:
        The output is `[B, K, slots, streams, symbols]`. Subcarriers run fastest in memory, which
        is how the receivers read them.
    """
    if channel.subcarriers is not None:
        raise ValueError("a channel that covers only some subcarriers cannot be sounded")
    code = zadoff_chu(channel.gain.shape[1], draw.dtype, draw.device)
    if sounding.block.ndim == 5:
        signal = _signal_on_combs(channel, sounding, times)
        noise = _noise(sounding.combiner, noise_power, draw, math.prod(signal.shape[3:]))
        noise = noise.view_as(signal).mul_(code.conj_physical())
        if front_end is None or times is None:
            samples = noise.add_(signal)
        else:
            samples = front_end(signal, noise, sounding, times, code)
        return on_pilots(samples.permute(0, 4, 1, 2, 3), sounding.subcarriers)
    heard, sent = _propagate(channel, sounding, code, times)
    received = _noise(sounding.combiner, noise_power, draw, sounding.block.shape[3] * len(code))
    _, slots, streams, _ = received.shape
    shape = draw.batch, slots, streams, -1, len(code)
    if front_end is None or times is None:
        # Adding in place saves a pass over the samples, and as much memory as they take.
        received = received.view(len(sent), -1, sent.shape[-1]).baddbmm_(heard, sent)
        samples = received.view(shape).mul_(code.conj_physical())
    else:
        sent = (sent.unflatten(2, (-1, len(code))) * code.conj()).flatten(2)
        noise = received.view(shape).mul_(code.conj_physical())
        samples = front_end(torch.bmm(heard, sent).view(shape), noise, sounding, times, code)
    return on_pilots(samples.permute(0, 4, 1, 2, 3), sounding.subcarriers)


def _signal_on_combs(channel: Factors, sounding: Sounding, times: Tensor | None) -> Tensor:
    """The samples without noise of several beams, `[B, slots, streams, symbols, K]`."""
    (links, subcarriers, _), (_, slots, _, streams) = channel.gain.shape, sounding.combiner.shape
    signal = channel.gain.new_zeros(links, slots, streams, sounding.block.shape[3], subcarriers)
    for comb in sounding.combs(subcarriers):
        index = on_device(comb.subcarriers or (), signal.device)
        part = torch.bmm(*_propagate(channel.at(index), comb, signal.new_ones(len(index)), times))
        signal = signal.index_copy(4, index, part.view(*signal.shape[:4], -1))
    return signal


def _noise(combiner: Tensor, noise_power: Tensor, draw: Draw, length: int) -> Tensor:
    """Noise with covariance `sigma^2 W^H W` in each slot, `[B, slots, streams, length]`."""
    factor = noise_factor(combiner)
    colour = factor * soft_root(noise_power).view(-1, 1, 1, 1)
    white = draw.normal(*factor.shape[1:3], length)
    if colour.requires_grad:
        return colour @ white
    # The factor is triangular, so from the last stream upwards it can be applied in place.
    rounding = torch.finfo(factor.dtype).eps * factor.abs().amax(-1, keepdim=True)
    correlated = bool((factor.tril(-1).abs() > rounding).any())
    streams = white.unbind(2)
    for row in reversed(range(len(streams))):
        torch.view_as_real(streams[row]).mul_(colour[:, :, row, row].real[..., None, None])
        # Uncorrelated outputs, as Algorithm 1's are, need only that scaling.
        for column in range(row if correlated else 0):
            streams[row].addcmul_(streams[column], colour[:, :, row, column, None])
    return white


def _propagate(
    channel: Factors, sounding: Sounding, code: Tensor, times: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Two batches of matrices whose product holds the noise-free samples, in their order."""
    ud, bs = channel.ud, channel.bs.conj()
    receive, transmit = (bs, ud) if sounding.uplink else (ud, bs)
    # Axes: b link, k subcarrier, m block, s output, o symbol, l path, r and t antennas.
    turn = None
    if channel.doppler is not None and times is not None:
        turn = doppler_turn(channel.doppler[:, None, None], times.to(code.device)[..., None])
    slots_differ = sounding.block.shape[1] > 1 or turn is not None
    if slots_differ and receive.shape[1] == transmit.shape[1] == 1:
        # If each slot sends something else, it is far cheaper to spread over the subcarriers last.
        heard = torch.einsum("bmrs,brl->bmsl", sounding.combiner.conj(), receive[:, 0])
        sent = torch.einsum("bmto,btl->bmol", sounding.block, transmit[:, 0])
        spatial = heard[:, :, :, None] * (sent if turn is None else sent * turn)[:, :, None]
        return spatial.flatten(1, 3), (channel.gain * code[:, None]).mT
    gain = (channel.gain * code[:, None]).mT[:, None, :, None]
    sent = torch.einsum("bktl,bmto->bmlok", transmit, sounding.block) * gain
    if turn is not None:
        sent = sent * turn.mT[..., None]
    heard = sounding.combiner.mH.flatten(1, 2)
    if receive.shape[1] > 1:
        sent = torch.einsum("bkrl,bmlok->bmrok", receive, sent)
    else:
        heard = torch.einsum("bsr,brl->bsl", heard, receive[:, 0])
    heard = heard.expand(len(sent), -1, -1).unflatten(1, (sent.shape[1], -1))
    return heard.flatten(0, 1), sent.flatten(3).flatten(0, 1)
