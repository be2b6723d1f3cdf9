"""Recorded samples and what goes with them, checked and made ready for a receiver."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchce.channel.pilot_grid import on_pilots
from torchce.checks import as_samples, check_finite, check_integer, check_shape
from torchce.radio.sounding import Sounding, checked_sounding
from torchce.radio.transceiver import combiner_matrix, for_links
from torchce.random_numbers import Draw
from torchce.receivers.arrivals import Observation
from torchce.receivers.grouping import Count, check_count, count_mask
from torchce.system import System


def as_observation(
    samples: Tensor | np.ndarray,
    noise_power: float | Tensor | np.ndarray,
    combiner: nn.Module,
    system: System,
    *,
    uplink: bool,
) -> tuple[Observation, Draw]:
    """A recording as an `Observation`, and a `Draw` with its batch size, precision and device."""
    samples = as_samples("samples", samples)
    draw = Draw(len(samples), samples.dtype, samples.device)
    matrix = combiner_matrix(combiner(), system, draw, uplink=uplink)
    check_shape(
        "samples",
        samples,
        batch=None,
        subcarriers=system.subcarriers,
        slots=matrix.shape[0],
        streams=matrix.shape[2],
        symbols=system.uplink_symbols if uplink else system.downlink_symbols,
    )
    samples = on_pilots(samples, system.pilot_subcarriers)
    check_finite(samples=samples)
    return Observation(samples, matrix, as_noise_power(noise_power, samples)), draw


def as_rounds(
    samples: Sequence[Tensor | np.ndarray] | Tensor | np.ndarray,
    soundings: Sequence[Sounding] | Sounding,
    system: System,
) -> tuple[list[Tensor], list[Sounding]]:
    """Each round's samples and its sounding, in one precision, if their shapes agree."""
    rounds = [samples] if isinstance(samples, Tensor | np.ndarray) else samples
    received = [as_samples("samples", each) for each in rounds]
    given = list(soundings) if isinstance(soundings, Sequence) else [soundings]
    if not received or len(received) != len(given):
        raise ValueError(
            f"there must be samples for each sounding, got {len(received)} for {len(given)}"
        )
    first = received[0]
    check_shape(
        "samples", first, batch=None, subcarriers=None, slots=None, streams=None, symbols=None
    )
    draw = Draw(check_integer("the number of links", len(first)), first.dtype, first.device)
    checked = [checked_sounding(each, system, draw) for each in given]
    for each, sounding in zip(received, checked, strict=True):
        _, slots, _, streams = sounding.combiner.shape
        sizes = {"slots": slots, "streams": streams, "symbols": sounding.block.shape[3]}
        check_shape("samples", each, batch=draw.batch, subcarriers=system.subcarriers, **sizes)
        check_finite(block=sounding.block, combiner=sounding.combiner)
    return [each.to(first) for each in received], checked


def as_noise_power(noise_power: float | Tensor | np.ndarray, samples: Tensor) -> Tensor:
    """The noise power of each link of `samples`, `[B]`."""
    noise = torch.as_tensor(noise_power, dtype=samples.real.dtype, device=samples.device)
    batch = len(samples)
    if noise.shape not in ((), (1,), (batch,)) or not ((noise >= 0) & noise.isfinite()).all():
        raise ValueError(
            f"noise_power must be finite and not negative (a power, not decibels), as a number or "
            f"[batch={batch}], got {noise_power!r}"
        )
    return noise.expand(batch)


def as_directions(
    directions: Tensor | np.ndarray, num_paths: Count | None, draw: Draw
) -> tuple[Tensor, Count]:
    """Fed-back directions `[B, L, 2]`, padded with zeros, and each link's number of paths."""
    directions = as_samples("directions", directions).real.to(draw.device, draw.dtype.to_real())
    check_shape("directions", directions, batch=draw.batch, paths=None, mu_nu=2)
    width = directions.shape[1]
    count, most = check_count(width if num_paths is None else num_paths, draw.batch, draw.device)
    if most > width:
        raise ValueError(f"num_paths={most} is more than the {width} directions that were given")
    directions = directions.where(count_mask(count, directions)[..., None], 0)
    check_finite(directions=directions)
    return directions, count


def as_block(block: Tensor | np.ndarray, system: System, draw: Draw) -> Tensor:
    """The UD's pilot matrix for each link, `[B, antennas, symbols]`."""
    axes = {"ud_antennas": system.ud.antennas, "symbols": system.uplink_symbols}
    block = for_links("block", as_samples("block", block), draw, **axes)
    check_finite(block=block)
    return block
