"""The beams of the adaptive loop's second round."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.steering import phasor, steering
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


def make_schedule(plan: Plan, symbols: int, end: End, system: System) -> Schedule:
    """A symbol for each probe, and then the paths in turn. It follows from the plan's two counts.

    Where there are too few symbols for `VISITS` to each path, a symbol serves several at once.
    """
    paths, probes = plan.paths[:, None, None], plan.probes[:, None, None]
    symbol = torch.arange(symbols, device=paths.device)[:, None]
    chain = torch.arange(end.rf_chains, device=paths.device)
    probing, cycle = symbol < probes, paths.clamp_min(1)
    # How many paths a symbol serves. Its RF chains take them in turn.
    needed = (VISITS * paths / (symbols - probes).clamp_min(1)).ceil().long().minimum(cycle)
    at_once = needed.clamp(1, min(system.ud_rf_chains, system.bs_rf_chains)).where(~probing, 1)
    # The turns count on from symbol to symbol, and go round the paths.
    turn = (symbol - probes) * at_once + chain % at_once
    return Schedule(
        focused=probing | (paths > 0),
        target=torch.where(probing, paths + symbol, turn % cycle),
        visit=torch.where(probing, 0, turn // cycle),
        rank=chain // at_once,
        sharing=(end.rf_chains - 1 - chain % at_once) // at_once + 1,
    )


def offset_beams(
    end: End, bits: int | None, steps: Tensor, schedule: Schedule, radius: Tensor
) -> Tensor:
    """Quantised uplink beams `[B, symbols, antennas, RF chains]`, each a little off its target.

    A beam that points straight at a path does not change with the path's angle, and so says nothing
    of it. These lie on a circle round the target, at another place for each chain and visit.

    Args:
        end: Whose beams.
        bits: The resolution of its phase shifters.
        steps: The targets' phase steps between antennas, `[B, targets, 2]`.
        schedule: Which chain goes where.
        radius: Of that circle along both axes, as a phase step, `[B or 1, 2]`.
    """
    target = schedule.target.clamp_max(steps.shape[1] - 1)
    centre = steps.take_along_dim(target.flatten(1)[..., None], 1).view(*target.shape, 2)
    share = schedule.rank.to(steps.dtype) / schedule.sharing
    angle = _GOLDEN_ANGLE * schedule.visit.to(steps.dtype) + 2 * math.pi * share
    aim = centre + radius[:, None, None] * torch.stack([angle.cos(), angle.sin()], -1)
    width, height = end.array
    antenna = torch.arange(end.antennas, dtype=steps.dtype, device=steps.device)[:, None]
    across, up = antenna % width - (width - 1) / 2, antenna // width - (height - 1) / 2
    # The uplink carries `conj(a_BS) a_UD^T`, so both ends match a path with `conj(a)`.
    return analog_matrix(-across * aim[..., None, :, 0] - up * aim[..., None, :, 1], bits)


def one_beam_per_target(beams: Tensor, schedule: Schedule) -> Tensor:
    """What the UD radiates, `[B, symbols, antennas, 1]`: a pilot on one RF chain of each target."""
    chain = torch.arange(beams.shape[-1], dtype=beams.real.dtype, device=beams.device)
    # Changing phases keep two beams that overlap from cancelling at every visit.
    pilots = phasor(_GOLDEN_ANGLE * chain * schedule.visit) * (schedule.rank == 0)
    return beams @ pilots[..., None]


def leaning_beams(end: End, bits: int | None, steps: Tensor, mask: Tensor, beams: Tensor) -> Tensor:
    """Random uplink `beams [symbols, antennas, RF chains]`, leaning towards each link's paths.

    With `A` the paths' responses, a beam `w` becomes the phases of `A (A^H A + load)^-1 A^H w`,
    plus a little of `w`. It stays random among the paths and their neighbours, and gains on all.

    Args:
        end: Whose beams.
        bits: The resolution of its phase shifters.
        steps: The paths' phase steps between antennas, `[B, L, 2]`.
        mask: Which of them to lean towards, `[B, L]`. With none, the beams stay as they are.
        beams: The random ones.
    """
    responses = steering(-steps, end.array) * mask[:, None]
    gram = responses.mH @ responses
    columns = beams.transpose(0, 1).flatten(1)
    weights = solve(gram + end.antennas / 2 * identity_like(gram), responses.mH @ columns)
    leaning = (responses @ weights + _ELSEWHERE * columns).unflatten(2, (len(beams), -1))
    return analog_matrix(leaning.transpose(1, 2).angle(), bits)
