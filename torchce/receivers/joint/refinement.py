"""Levenberg-Marquardt iterations on the parameters of all paths together."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.steering import wrap
from torchce.receivers.joint.fit import Fit, cost_of, fit_gains
from torchce.receivers.joint.linearisation import Point, linearise
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.neighbours import neighbours_together
from torchce.receivers.joint.steps import FIRST_DAMPING, moved, newton_step, trusted_step

# A step is at most this share of the resolution, within which the model is nearly linear.
_LONGEST_STEP = 0.35
# The least damping after a step that failed, as a share of the Hessian's diagonal.
_AFTER_FAILURE = 0.03
# A step must promise to lower the cost by so many noise powers, plus this share of what the paths
# leave unexplained.
_MIN_DECREASE, _MIN_DECREASE_SHARE = 0.3, 0.01
_MOST_STEPS = 18
# More paths than a group take their steps in groups. Distant paths disturb each other less the more
# outputs there are, so with many outputs the groups can be small.
_GROUP, _SMALL_GROUP = 96, 32


class Refit(NamedTuple):
    """The result of a refit.

    Attributes:
        measured: The samples, with the new estimate of the symbols' phases.
        fit: The paths, in any order, with their gains and the residual.
        converged: Whether a further step would be lost in the noise, `[B]`.
    """

    measured: Measurements
    fit: Fit
    converged: Tensor


def refit(measured: Measurements, parameters: Tensor, mask: Tensor, steps: Tensor) -> Refit:
    """The paths and the symbols' phases after up to `steps [B]` Levenberg-Marquardt steps.

    A step is kept only if it lowers the cost, and a link stops once a step promises next to
    nothing. The Hessian costs the most, so each one serves two steps. A link takes further steps
    while each promises to halve its whole cost, as without noise: what an unfinished fit leaves
    would otherwise be taken for more paths.
    """
    size, group = _SMALL_GROUP if measured.has_many_outputs else _GROUP, None
    # Phase noise couples all paths, however far apart.
    if mask.shape[1] > size and measured.phase_precision is None:
        group = size
        order = neighbours_together(wrap(parameters) / measured.signal.resolution, mask, group)
        parameters, mask = parameters.take_along_dim(order[..., None], 1), mask.gather(1, order)
    point = linearise(measured, parameters, mask, group=group)
    whole, ridge = measured, point.ridge
    # For every link: the best point that was evaluated, and the last step from it, which was not.
    best, last = (_Place(parameters.clone(), point.phases.clone()) for _ in range(2))
    cost_to_beat = torch.full_like(point.cost, torch.inf)
    links = torch.arange(len(mask), device=mask.device)
    damping = torch.full_like(point.cost, FIRST_DAMPING)
    converged = torch.zeros_like(links, dtype=torch.bool)
    for step in range(_MOST_STEPS):
        move = trusted_step(measured, point, damping)
        tried = moved(measured.signal, point, move.clamp(-_LONGEST_STEP, _LONGEST_STEP))
        promise, least = (move * point.descent).sum(-1), _MIN_DECREASE * measured.noise_power
        unexplained = (point.cost - measured.noise_power * measured.size).clamp_min(0)
        # A step that is lost in the noise needs no check, and all but ends at the minimum.
        slight = promise <= least
        worthwhile = promise > least + _MIN_DECREASE_SHARE * unexplained
        converging = 2 * promise > point.cost
        best.store(links, point)
        last.store(links, tried)
        converged[links], cost_to_beat[links] = slight, point.cost.where(~slight, torch.inf)

        active = (worthwhile & (converging | (step + 1 < steps[links]))).nonzero()[:, 0]
        if not len(active):
            break
        measured, links, damping = measured[active], links[active], damping[active]
        point, tried = _only(point, active), _only(tried, active)
        kept = None if step % 2 else point.hessian
        at_tried = measured.with_phases(tried.phases)
        tried = linearise(at_tried, tried.parameters, point.mask, point.ridge, kept, group)
        better = tried.cost < point.cost
        point = Point(*(_where(better, *pair) for pair in zip(tried, point, strict=True)))
        damping = torch.where(better, damping / 5, (damping * 10).clamp_min(_AFTER_FAILURE))

    measured = whole.with_phases(last.phases)
    fit = fit_gains(measured, last.parameters, mask, ridge)
    worse = cost_of(measured, fit) > cost_to_beat
    if worse.any():
        last = _Place(*(_where(worse, *pair) for pair in zip(best, last, strict=True)))
        measured = whole.with_phases(last.phases)
        fit = fit_gains(measured, last.parameters, mask, ridge)
    return Refit(measured, fit, converged)


def with_gradient(
    measured: Measurements, parameters: Tensor, mask: Tensor
) -> tuple[Measurements, Tensor]:
    """The same phases and parameters, with the gradient of the minimum that they have reached.

    At a minimum the cost's gradient is zero. By the implicit function theorem, the unknowns then
    follow the samples and the soundings as one more Gauss-Newton step does.
    """
    point = linearise(measured, parameters, mask)
    move = newton_step(measured, point, torch.zeros_like(measured.noise_power))
    point = moved(measured.signal, point, move - move.detach())
    return measured.with_phases(point.phases), point.parameters


class _Place(NamedTuple):
    """The unknowns of every link."""

    parameters: Tensor
    phases: Tensor

    def store(self, links: Tensor, point: Point) -> None:
        self.parameters[links], self.phases[links] = point.parameters, point.phases


def _only(point: Point, links: Tensor) -> Point:
    return point if len(links) == len(point.cost) else Point(*(each[links] for each in point))


def _where(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`chosen` for the links where `condition [B]` is true."""
    if chosen is other:
        return chosen
    return chosen.where(condition.view(-1, *[1] * (chosen.ndim - 1)), other)
