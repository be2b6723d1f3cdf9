"""The normalised mean square error (Section VI-A)."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchce.channel.factors import Channel, Factored, Factors, factorise, precision
from torchce.channel.pilot_grid import scored_subcarriers
from torchce.channel.relaxed import RelaxedPaths
from torchce.checks import check_boolean, check_number
from torchce.linalg.regularised import energy
from torchce.system import System, check_system

# A dense channel is scored in pieces of this many entries for each link, which fit in the cache.
_BAND_ENTRIES = 2**15
# Writing and reading an entry of a large matrix costs about this many products within a matmul.
_PASS_OVER_MEMORY = 100


def nmse(
    estimate: Channel,
    channel: Channel,
    system: System,
    *,
    time: float = 0.0,
    common_phase: bool = False,
) -> Tensor:
    """The normalised mean square error of each link: `[B]`, not in decibels.

        sum_k |H_hat[k] - H[k]|_F^2 / sum_k |H[k]|_F^2

    It is differentiable. For `Paths`, the channel matrices are formed only if that is the cheaper
    way. An estimate that covers only some subcarriers is scored on those. A subcarrier is skipped
    if it has no pilot and the true channel is zero there. If the true channel is zero everywhere,
    the result is 0 for an estimate of zero, and 1 for any other.

    Args:
        estimate: The estimated channel `H_hat`, such as an estimate's `.channel`. It may be `Paths`
            or a dense channel.
        channel: The true channel `H`, in either form.
        system: The link.
        time: When the two are compared, in seconds after the first pilot symbol. A channel without
            Doppler shifts is treated as constant.
        common_phase: Whether to rotate each link's estimate by the one phase that fits best. Use it
            with a carrier offset or phase noise, whose common phase the pilots within the data
            would remove.

    Examples:
        >>> import torchce
        >>> from dataclasses import replace
        >>> system = torchce.System()
        >>> paths = torchce.sample_paths(system, 2)
        >>> torchce.nmse(replace(paths, gain=0.9 * paths.gain), paths, system)
        tensor([0.0100, 0.0100])
    """
    check_system(system)
    check_boolean("common_phase", common_phase)
    time = check_number("time", time)
    error = _ratio(estimate, channel, system, time, common_phase)
    if not isinstance(estimate, RelaxedPaths):
        return error
    with torch.no_grad():
        # Errors span decades, so the neighbouring count is blended in on a logarithmic scale.
        other = _ratio(estimate.neighbour, channel, system, time, common_phase)
        change = (other + 1e-12).log() - (error + 1e-12).log()
    return error * (1 + estimate.weight * change)


def mean_power(channel: Channel, system: System) -> Tensor:
    """The mean of `|H[k]_ij|^2` over the antennas and the subcarriers that `nmse` scores, `[B]`."""
    true = factorise(channel, system)
    total = _inner(true, true).real if isinstance(channel, Factored) else energy(true.ud, 3)
    subcarriers: int | Tensor = system.subcarriers
    if system.pilot_subcarriers is not None:
        subcarriers = scored_subcarriers(true, system).sum(1)
    return total / (subcarriers * system.ud.antennas * system.bs.antennas)


def _ratio(
    estimate: Channel, channel: Channel, system: System, time: float, common_phase: bool
) -> Tensor:
    def aligned(found: Factors, true: Factors) -> tuple[Factors, Factors]:
        _check_links(len(found.gain), len(true.gain))
        return found.later(time), true.later(time).at(found.subcarriers)

    sums = None
    if isinstance(estimate, Factored) and isinstance(channel, Factored):
        # Expanding the square cancels digits, so it runs in double precision.
        pair = aligned(*(each.factors(system, torch.complex128) for each in (estimate, channel)))
        if _gram_is_cheaper(*pair):
            sums = _gram_sums(*pair, system)
        else:
            pair = aligned(estimate.factors(system), channel.factors(system))
    else:
        pair = aligned(factorise(estimate, system, warn=False), factorise(channel, system))
    error, total, overlap = sums or _dense_sums(*pair, system, (estimate, channel), common_phase)
    if common_phase:
        # The best phase makes the overlap real and positive.
        error = error - 2 * (overlap.abs() - overlap.real)
    error = error.clamp_min(0)
    ratio = (error / total.where(total > 0, 1)).where(total > 0, (error > 0).to(error.dtype))
    return ratio.to(torch.promote_types(precision(estimate), precision(channel)).to_real())


def _gram_sums(found: Factors, true: Factors, system: System) -> tuple[Tensor, Tensor, Tensor]:
    """The energies of the error and of the channel, and the two channels' inner product."""
    if system.pilot_subcarriers is not None:
        found = replace(found, gain=found.gain * scored_subcarriers(true, system)[..., None])
    total, overlap = _inner(true, true).real, _inner(found, true)
    return total - 2 * overlap.real + _inner(found, found).real, total, overlap


def _dense_sums(
    found: Factors, true: Factors, system: System, sources: tuple[Channel, Channel], inner: bool
) -> tuple[Tensor, Tensor, Tensor]:
    """The same sums, a few subcarriers at a time. The `inner` product is 0 unless asked for."""
    error = total = overlap = true.gain.new_zeros((), dtype=torch.float64)
    scored = None if system.pilot_subcarriers is None else scored_subcarriers(true, system)
    size = max(_BAND_ENTRIES // (system.ud.antennas * system.bs.antennas), 1)
    bands = zip(_bands(found, size, sources[0]), _bands(true, size, sources[1]), strict=True)
    for index, (estimated_band, true_band) in enumerate(bands):
        if scored is not None:
            is_scored = scored[:, index * size : (index + 1) * size, None, None]
            estimated_band = estimated_band * is_scored
        error, total = error + energy(estimated_band - true_band, 3), total + energy(true_band, 3)
        if inner:
            overlap = overlap + (estimated_band.conj() * true_band).sum((1, 2, 3))
    return error, total, overlap


def _inner(a: Factors, b: Factors) -> Tensor:
    """`sum_k trace(A[k]^H B[k])`, from the Gram matrices of the factors."""
    spatial = (a.ud.mH @ b.ud) * (a.bs.mH @ b.bs).conj()
    if spatial.shape[1] == 1:
        return (spatial[:, 0] * (a.gain.mH @ b.gain)).sum((1, 2))
    return (a.gain.conj()[..., None] * spatial * b.gain[:, :, None]).sum((1, 2, 3))


def _gram_is_cheaper(found: Factors, true: Factors) -> bool:
    """Whether the Gram matrices take fewer products than both dense channels would."""
    subcarriers, ud, bs = true.gain.shape[1], true.ud.shape[2], true.bs.shape[2]

    def gram(a: Factors, b: Factors) -> int:
        matrices = max(each.shape[1] for each in (a.ud, a.bs, b.ud, b.bs))
        each_pair = matrices * (ud + bs + _PASS_OVER_MEMORY) + subcarriers
        return a.gain.shape[2] * b.gain.shape[2] * each_pair

    columns = found.gain.shape[2] + true.gain.shape[2]
    # The dense form loses no digits, so it runs in single precision if the channels do.
    dense = subcarriers * ud * bs * (columns / 2 + _PASS_OVER_MEMORY)
    return gram(found, found) + gram(found, true) + gram(true, true) <= dense


def _bands(factors: Factors, size: int, source: Channel) -> Iterator[Tensor]:
    """The dense channel in double precision, `size` subcarriers at a time."""
    gains = factors.gain.split(size, 1)
    uds, bss = (
        [end] * len(gains) if end.shape[1] == 1 else end.split(size, 1)
        for end in (factors.ud, factors.bs)
    )
    for ud, gain, bs in zip(uds, gains, bss, strict=True):
        dense = Factors(ud, gain, bs).dense() if isinstance(source, Factored) else ud
        yield dense.to(torch.complex128)


def _check_links(estimated: int, true: int) -> None:
    if estimated != true:
        raise ValueError(f"estimate has {estimated} links but channel has {true}; they must match")
