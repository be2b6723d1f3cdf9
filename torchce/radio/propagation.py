"""From a sounding and the true channel to noisy samples (Sections II-A, II-B and III-A)."""

import math
from numbers import Real

import torch
from torch import Tensor

from torchce.channel.factors import Factors, doppler_turn
from torchce.channel.pilot_grid import on_pilots
from torchce.channel.steering import phasor
from torchce.linalg.constants import on_device
from torchce.linalg.regularised import real_diagonal, soft_root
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
    noise = _noise(sounding.combiner, noise_power, draw, sounding.block.shape[3] * len(code))
    shape = *noise.shape[:3], -1, len(code)
    if front_end is None and sounding.block.ndim == 4:
        # Adding the signal in place saves a pass over the samples, and as much memory as they take.
        left, right = _signal_factors(channel, sounding, code, times)
        received = noise.view(len(right), -1, right.shape[-1]).baddbmm_(left, right)
        samples = received.view(shape).mul_(code.conj_physical())
    else:
        signal = _signal(channel, sounding, code, times).view(shape)
        noise = noise.view(shape).mul_(code.conj_physical())
        if front_end is None or times is None:
            samples = noise.add_(signal)
        else:
            samples = front_end(signal, noise, sounding, times, code)
    return on_pilots(samples.permute(0, 4, 1, 2, 3), sounding.subcarriers)


def _noise(combiner: Tensor, noise_power: Tensor, draw: Draw, length: int) -> Tensor:
    """Noise with covariance `sigma^2 W^H W` in each slot, `[B, slots, streams, length]`."""
    factor = noise_factor(combiner)
    colour = factor * soft_root(noise_power).view(-1, 1, 1, 1)
    white = draw.normal(*factor.shape[1:3], length)
    if colour.requires_grad:
        return colour @ white
    rounding = torch.finfo(factor.dtype).eps * factor.abs().amax(-1, keepdim=True)
    if (factor.tril(-1).abs() > rounding).any():
        _multiply_in_place(colour, white)
    else:
        # Uncorrelated outputs, as Algorithm 1's are, only need scaling.
        torch.view_as_real(white).mul_(real_diagonal(colour)[..., None, None])
    return white


def _multiply_in_place(lower: Tensor, matrix: Tensor) -> None:
    """`matrix = lower @ matrix`, from the last row upwards. The diagonal of `lower` is real."""
    rows = matrix.unbind(-2)
    for row in reversed(range(len(rows))):
        torch.view_as_real(rows[row]).mul_(lower[..., row, row].real[..., None, None])
        for column in range(row):
            rows[row].addcmul_(rows[column], lower[..., row, column, None])


def _signal(channel: Factors, sounding: Sounding, code: Tensor, times: Tensor | None) -> Tensor:
    """The descrambled samples without noise, `[B, outputs, K]`. Each comb is sounded on its own."""
    links, subcarriers = len(channel.gain), len(code)
    if sounding.block.ndim == 4:
        left, right = _signal_factors(channel, sounding, code, times)
        right = (right.unflatten(2, (-1, subcarriers)) * code.conj()).flatten(2)
        return torch.bmm(left, right).view(links, -1, subcarriers)
    parts, sounded = [], []
    for comb in sounding.combs(subcarriers):
        index = on_device(comb.subcarriers or (), code.device)
        parts.append(_signal(channel.at(index), comb, code[index], times))
        sounded.append(index)
    signal = code.new_zeros(*parts[0].shape[:2], subcarriers)
    return signal.index_copy(2, torch.cat(sounded), torch.cat(parts, 2))


# The axes below are: b link, k subcarrier, m slot, s stream, o symbol, l path, and r and t the
# receive and transmit antennas.


def _signal_factors(
    channel: Factors, sounding: Sounding, code: Tensor, times: Tensor | None
) -> tuple[Tensor, Tensor]:
    """Two batches of matrices whose product holds one beam's samples without noise, in order."""
    ud, bs = channel.ud, channel.bs.conj()
    receive, transmit = (bs, ud) if sounding.uplink else (ud, bs)
    spectrum = (channel.gain * code[:, None]).mT
    doppler = None
    if channel.doppler is not None and times is not None:
        doppler = doppler_turn(channel.doppler[:, None, None], times.to(code.device)[..., None])
    slots_differ = sounding.block.shape[1] > 1 or doppler is not None
    if slots_differ and receive.shape[1] == transmit.shape[1] == 1:
        # If each slot sends something else, it is far cheaper to spread over the subcarriers last.
        return _outputs_of_paths(receive[:, 0], transmit[:, 0], sounding, doppler), spectrum
    arriving = (
        torch.einsum("bktl,bmto->bmlok", transmit, sounding.block) * spectrum[:, None, :, None]
    )
    if doppler is not None:
        arriving = arriving * doppler.mT[..., None]
    return _combiner_and_input(receive, arriving, sounding.combiner)


def _outputs_of_paths(
    receive: Tensor, transmit: Tensor, sounding: Sounding, doppler: Tensor | None
) -> Tensor:
    """`(W^H a_r) (a_t^T X)` for each path, `[B, outputs, L]`, if no array squints."""
    combined = torch.einsum("bmrs,brl->bmsl", sounding.combiner.conj(), receive)
    precoded = torch.einsum("bmto,btl->bmol", sounding.block, transmit)
    precoded = precoded if doppler is None else precoded * doppler
    return (combined[:, :, :, None] * precoded[:, :, None]).flatten(1, 3)


def _combiner_and_input(
    receive: Tensor, arriving: Tensor, combiner: Tensor
) -> tuple[Tensor, Tensor]:
    """`W^H` and its input, from what arrives along each path, `[B, slots or 1, L, symbols, K]`.

    A receive response that is the same over the band joins the combiner, and any other its input.
    """
    weights = combiner.mH.flatten(1, 2)
    if receive.shape[1] > 1:
        arriving = torch.einsum("bkrl,bmlok->bmrok", receive, arriving)
    else:
        weights = torch.einsum("bsr,brl->bsl", weights, receive[:, 0])
    weights = weights.expand(len(arriving), -1, -1).unflatten(1, (arriving.shape[1], -1))
    return weights.flatten(0, 1), arriving.flatten(3).flatten(0, 1)
