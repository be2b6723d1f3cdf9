"""Uplink beams that are aimed at known paths.

A target is a wave: its spatial frequencies along both axes of the array, and in the near field its
curvature as a third number.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchce.channel.paths import Paths
from torchce.channel.steering import direction_to_frequencies, phasor
from torchce.channel.terms import wavefront
from torchce.linalg.constants import on_device
from torchce.linalg.regularised import identity_like, solve
from torchce.radio.phase_shifters import analog_matrix
from torchce.radio.plan import Plan
from torchce.system import End, System

# A path needs so many beams to show its gain and both of its angles at the UD.
VISITS = 3
# Turning by this again and again spreads any number of points evenly round a circle.
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))
# What a beam that leans towards the known paths keeps of its amplitude elsewhere, before rounding.
_ELSEWHERE = 0.1


class Schedule(NamedTuple):
    """What each RF chain of one end does in each symbol. All broadcast to `[B, symbols, chains]`.

    Attributes:
        focused: Whether the symbol is aimed at all.
        target: What the chain is aimed at.
        visit: How many earlier symbols were aimed at that.
        rank: How many chains before this one have the same target.
        sharing: How many chains have that target.
    """

    focused: Tensor
    target: Tensor
    visit: Tensor
    rank: Tensor
    sharing: Tensor


def waves_of(paths: Paths, system: System) -> tuple[Tensor, Tensor]:
    """The targets `[B, L, 2 or 3]` that the UD and the BS have in these paths."""

    def waves(end: End, direction: Tensor, distance: Tensor | None, sign: int) -> Tensor:
        steps = direction_to_frequencies(direction, end)
        if system.min_range is None or not end.axes:
            return steps
        distance = torch.full_like(paths.delay, math.inf) if distance is None else distance
        return torch.cat([steps, sign * system.wavelength / distance[..., None]], -1)

    # The BS's steering vector is the conjugate of a wave, and so curves the other way.
    return waves(system.ud, paths.ud, paths.ud_range, 1), waves(
        system.bs, paths.bs, paths.bs_range, -1
    )


def make_schedule(plan: Plan, symbols: int, end: End, system: System) -> Schedule:
    """A symbol for each probe, and then the paths in turn. It follows from the plan's two counts.

    Where there are too few symbols for `VISITS` to each path, a symbol serves several at once.
    So it does under phase noise, which turns all paths of a symbol alike: their relative phases
    then come out free of it.
    """
    paths, probes = plan.paths[:, None, None], plan.probes[:, None, None]
    symbol = torch.arange(symbols, device=paths.device)[:, None]
    chain = torch.arange(end.rf_chains, device=paths.device)
    probing, cycle = symbol < probes, paths.clamp_min(1)
    # How many paths a symbol serves. Its RF chains take them in turn.
    needed = (VISITS * paths / (symbols - probes).clamp_min(1)).ceil().long().minimum(cycle)
    needed = needed if system.hardware.phase_noise is None else cycle
    at_once = needed.clamp(1, min(system.ud_rf_chains, system.bs_rf_chains)).where(~probing, 1)
    # The turns count on from symbol to symbol, and go round the paths.
    served = chain % at_once
    turn = (symbol - probes) * at_once + served
    sharing = (served[..., None] == served[..., None, :]).sum(-1)
    return Schedule(
        focused=probing | (paths > 0),
        target=torch.where(probing, paths + symbol, turn % cycle),
        visit=torch.where(probing, 0, turn // cycle),
        rank=chain // at_once,
        sharing=sharing,
    )


def offset_beams(
    end: End, bits: int | None, waves: Tensor, schedule: Schedule, radius: Tensor
) -> Tensor:
    """Quantised uplink beams `[B, symbols, antennas, RF chains]`, each a little off its target.

    A beam that points straight at a path does not change with the path's angle, and so says nothing
    of it. These lie on a circle round the target, at another place for each chain and visit.

    Args:
        end: Whose beams.
        bits: The resolution of its phase shifters.
        waves: The targets, `[B, targets, 2 or 3]`.
        schedule: Which chain goes where.
        radius: Of that circle along both axes, as a spatial frequency, `[B or 1, 2]`.
    """
    target = schedule.target.clamp_max(waves.shape[1] - 1)
    centre = waves.take_along_dim(target.flatten(1)[..., None], 1).view(*target.shape, -1)
    share = schedule.rank.to(waves.dtype) / schedule.sharing
    angle = _GOLDEN_ANGLE * schedule.visit.to(waves.dtype) + 2 * math.pi * share
    offset = radius[:, None, None] * torch.stack([angle.cos(), angle.sin()], -1)
    aim = centre + pad(offset, (0, waves.shape[2] - 2))
    return analog_matrix(_matched_phases(end, aim), bits)


def one_beam_per_target(beams: Tensor, schedule: Schedule) -> Tensor:
    """What the UD radiates, `[B, symbols, antennas, 1]`: a pilot on one RF chain of each target."""
    chain = torch.arange(beams.shape[-1], dtype=beams.real.dtype, device=beams.device)
    # Changing phases keep two beams that overlap from cancelling at every visit.
    pilots = phasor(_GOLDEN_ANGLE * chain * schedule.visit) * (schedule.rank == 0)
    return beams @ pilots[..., None]


def leaning_beams(
    end: End,
    bits: int | None,
    waves: Tensor,
    mask: Tensor,
    beams: Tensor,
    elsewhere: float | Tensor = _ELSEWHERE,
) -> Tensor:
    """Random uplink `beams [(B,) symbols, antennas, RF chains]`, leaning towards each link's paths.

    With `A` the paths' steering vectors, a beam `w` becomes the phases of

        A (A^H A + N / 2)^-1 A^H w + elsewhere w

    It stays random among the paths and their neighbours, and gains on all of them.

    Args:
        end: Whose beams.
        bits: The resolution of its phase shifters.
        waves: The paths as targets, `[B, L, 2 or 3]`.
        mask: Which of them to lean towards, `[B, L]`. With none, the beams stay as they are.
        beams: The random ones.
        elsewhere: What a beam keeps of its amplitude in all other directions, before rounding.
    """
    responses = phasor(_matched_phases(end, waves)) * mask[:, None]
    gram = responses.mH @ responses
    columns = beams.transpose(-3, -2).flatten(-2)
    weights = solve(gram + end.antennas / 2 * identity_like(gram), responses.mH @ columns)
    leaning = (responses @ weights + elsewhere * columns).unflatten(2, (beams.shape[-3], -1))
    return analog_matrix(leaning.transpose(1, 2).angle(), bits)


def _matched_phases(end: End, waves: Tensor) -> Tensor:
    """The phases `[..., antennas, L]` of the beams that match the targets `[..., L, 2 or 3]`."""
    parameters = waves[..., on_device([*end.axes, *range(2, waves.shape[-1])], waves.device)]
    # The uplink carries `conj(a_BS) a_UD^T`, so both ends match a path with `conj(a)`.
    return -wavefront(end, waves.shape[-1] > 2, waves).phase(parameters).mT
