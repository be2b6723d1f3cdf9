"""The normalised mean square error (Section VI-A)."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchce.channel.factors import Channel, Factored, Factors, factorise, precision
from torchce.channel.pilot_grid import scored_subcarriers
from torchce.channel.relaxed import RelaxedPaths
from torchce.linalg.regularised import energy
from torchce.system import System, check_system

# A dense channel is scored so many entries of a link at a time, which stay in the cache.
_BAND_ENTRIES = 2**15


def nmse(estimate: Channel, channel: Channel, system: System) -> Tensor:
    """`sum_k |H_hat[k] - H[k]|_F^2 / sum_k |H[k]|_F^2` for each link: `[B]`, linear.

    It is differentiable, and makes no factored channel dense unless the other one is. An estimate
    that covers only some subcarriers is scored on those. A subcarrier that is not among
    `system.pilot_subcarriers`, and on which the channel is null, is left out. A link with no path
    scores 0 if its estimate is empty too, and 1 otherwise.

    Examples:
        >>> import torchce
        >>> from dataclasses import replace
        >>> system = torchce.System()
        >>> paths = torchce.sample_paths(system, 2)
        >>> torchce.nmse(replace(paths, gain=0.9 * paths.gain), paths, system)
        tensor([0.0100, 0.0100])
    """
    check_system(system)
    error = _ratio(estimate, channel, system)
    if not isinstance(estimate, RelaxedPaths):
        return error
    with torch.no_grad():
        # Errors span decades, so the neighbouring count is blended in on a logarithmic scale.
        other = _ratio(estimate.neighbour, channel, system)
        change = (other + 1e-12).log() - (error + 1e-12).log()
    return error * (1 + estimate.weight * change)


def _ratio(estimate: Channel, channel: Channel, system: System) -> Tensor:
    if isinstance(estimate, Factored) and isinstance(channel, Factored):
        # Expanding the square cancels digits, so it runs in double precision.
        found, true = (each.factors(system, torch.complex128) for each in (estimate, channel))
        _check_links(len(found.gain), len(true.gain))
        true = true.at(found.subcarriers)
        if system.pilot_subcarriers is not None:
            found = replace(found, gain=found.gain * scored_subcarriers(true, system)[..., None])
        total = _inner(true, true)
        error = (total - 2 * _inner(found, true) + _inner(found, found)).clamp_min(0)
    else:
        error, total = _dense_energies(estimate, channel, system)
    ratio = (error / total.where(total > 0, 1)).where(total > 0, (error > 0).to(error.dtype))
    return ratio.to(torch.promote_types(precision(estimate), precision(channel)).to_real())


def _inner(a: Factors, b: Factors) -> Tensor:
    """`Re sum_k trace(A[k]^H B[k])`, from the Gram matrices of the factors."""
    spatial = (a.ud.mH @ b.ud) * (a.bs.mH @ b.bs).conj()
    if spatial.shape[1] == 1:
        return (spatial[:, 0] * (a.gain.mH @ b.gain)).real.sum((1, 2))
    return (a.gain.conj()[..., None] * spatial * b.gain[:, :, None]).real.sum((1, 2, 3))


def _dense_energies(estimate: Channel, channel: Channel, system: System) -> tuple[Tensor, Tensor]:
    """The energies of the error and of the channel, a few subcarriers at a time to save memory."""
    found, true = factorise(estimate, system, warn=False), factorise(channel, system)
    _check_links(len(found.gain), len(true.gain))
    true = true.at(found.subcarriers)
    error = total = true.gain.new_zeros((), dtype=torch.float64)
    scored = None if system.pilot_subcarriers is None else scored_subcarriers(true, system)
    size = max(_BAND_ENTRIES // (system.ud.antennas * system.bs.antennas), 1)
    bands = zip(_bands(found, size, estimate), _bands(true, size, channel), strict=True)
    for index, (ours, theirs) in enumerate(bands):
        if scored is not None:
            ours = ours * scored[:, index * size : (index + 1) * size, None, None]
        error, total = error + energy(ours - theirs, 3), total + energy(theirs, 3)
    return error, total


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
