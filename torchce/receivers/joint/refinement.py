"""Gauss-Newton steps on the parameters of several paths together."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.signal_model import SignalModel
from torchce.linalg.regularised import real_diagonal, solve
from torchce.receivers.atoms import Atoms, projected_hessian
from torchce.receivers.joint.fit import Fit, cost_of, fit_gains, phase_pull
from torchce.receivers.joint.measurements import Measurements

# A step is at most this share of the resolution, within which the model is nearly linear.
_LONGEST_STEP = 0.35
# The damping of the first step, and the least after a failed one, as shares of the Hessian.
_FIRST_DAMPING, _AFTER_FAILURE = 1e-3, 0.03
# A prior of a quarter of a resolution on each step, so that a faint path does not leap.
_STEP_PRIOR = 8
# A step must promise to lower the cost by so many noise powers, plus this share of what the paths
# leave unexplained.
_MIN_DECREASE, _MIN_DECREASE_SHARE = 0.3, 0.01
_FURTHER_STEPS = 12


class _Point(NamedTuple):
    """Where the iteration stands, for each link that is still moving.

    The unknowns are each parameter of all paths in turn, and then the symbols' phases.

    Attributes:
        parameters: `[B, L, n]`.
        mask: Which entries are paths, `[B, L]`.
        ridge: That of the first fit, so that the costs can be compared, `[B]`.
        phases: `[B, symbols]`, or `[B, 0]` if the oscillators do not drift.
        cost: `[B]`.
        descent: Half the cost's negative gradient by the unknowns, `[B, N]`.
        hessian: Half its Gauss-Newton Hessian, `[B, N, N]`.
    """

    parameters: Tensor
    mask: Tensor
    ridge: Tensor
    phases: Tensor
    cost: Tensor
    descent: Tensor
    hessian: Tensor


def refit(
    measured: Measurements, parameters: Tensor, mask: Tensor, steps: int
) -> tuple[Tensor, Tensor | None]:
    """The parameters and the symbols' phases after up to `steps` Levenberg-Marquardt steps.

    The gains are solved for at every step (variable projection). A step is kept only if it lowers
    the cost, and a link stops once a step promises next to nothing. The Hessian costs the most, so
    each one serves two steps. A link takes further steps while each halves its whole cost, as
    without noise: what an unfinished fit leaves would otherwise be taken for more paths.
    """
    point = _linearise(measured, parameters, mask)
    found, phases = parameters.clone(), point.phases.clone()
    links = torch.arange(len(mask), device=mask.device)
    damping = torch.full_like(point.cost, _FIRST_DAMPING)
    halved, finished = (torch.zeros_like(links, dtype=torch.bool) for _ in range(2))
    for step in range(steps + _FURTHER_STEPS):
        move = _step(measured, point, damping)
        tried = _moved(measured.signal, point, move.clamp(-_LONGEST_STEP, _LONGEST_STEP))
        promise, least = (move * point.descent).sum(-1), _MIN_DECREASE * measured.noise_power
        # A step that is lost in the noise needs no check, and all but ends at the minimum.
        slight = (promise <= least) & ~finished
        found[links] = _where(slight, tried.parameters, point.parameters)
        phases[links] = _where(slight, tried.phases, point.phases)

        unexplained = (point.cost - measured.noise_power * measured.size).clamp_min(0)
        worthwhile = promise > least + _MIN_DECREASE_SHARE * unexplained
        active = (worthwhile & ~finished).nonzero()[:, 0]
        if not len(active):
            break
        converging = halved & (2 * promise > point.cost)
        finished = ~converging[active] & (step + 1 >= steps)
        measured, links, damping = measured[active], links[active], damping[active]
        point, tried = _only(point, active), _only(tried, active)

        last = step + 1 >= steps and bool(finished.all())
        tried = _evaluated(measured, tried, new_descent=not last, new_hessian=step % 2 == 1)
        better, halved = tried.cost < point.cost, 2 * tried.cost < point.cost
        point = _Point(*(_where(better, *pair) for pair in zip(tried, point, strict=True)))
        found[links], phases[links] = point.parameters, point.phases
        if last:
            break
        damping = torch.where(better, damping / 5, (damping * 10).clamp_min(_AFTER_FAILURE))
    return found, None if measured.phase_precision is None else phases


def with_gradient(
    measured: Measurements, parameters: Tensor, mask: Tensor
) -> tuple[Tensor, Tensor | None]:
    """The same parameters and phases, with the gradient of the minimum that they have reached.

    At a minimum the cost's gradient is zero. By the implicit function theorem, the unknowns then
    follow the samples and the soundings as one more Gauss-Newton step does.
    """
    point = _linearise(measured, parameters, mask)
    move = _step(measured, point, torch.zeros_like(measured.noise_power))
    moved = _moved(measured.signal, point, move - move.detach())
    return moved.parameters, None if measured.phase_precision is None else moved.phases


def refine_peaks(measured: Measurements, residual: Tensor, parameters: Tensor) -> Tensor:
    """One Gauss-Newton step of each of `parameters [B, C, n]` alone, towards a peak of its match.

    A candidate is one path, so this is `refit` for many fits of one path side by side.
    """
    atoms = measured.model.atoms(parameters[:, :, None], derivatives=True)
    matched, gram = atoms.match(residual), atoms.gram()
    size = gram[..., :1, 0].real.clamp_min(torch.finfo(parameters.dtype).tiny)
    gain, overlap = matched[..., :1] / size, gram[..., 1:, 0]
    projected = gram[..., 1:, 1:] - (overlap / size)[..., None] * overlap[..., None, :].conj()
    hessian = gain.abs().square()[..., None] * projected.real
    descent = (gain.conj() * (matched[..., 1:] - overlap * gain)).real
    move = _damped_solve(hessian, descent, size.new_zeros(()), measured.noise_power[:, None])
    signal = measured.signal
    return _within_limits(signal, parameters + move.clamp(-0.5, 0.5) * signal.resolution)


def _evaluated(
    measured: Measurements, point: _Point, new_descent: bool, new_hessian: bool
) -> _Point:
    """A point that has moved, with its new cost and as much of its derivatives as is needed."""
    measured = measured.with_phases(None if measured.phase_precision is None else point.phases)
    paths = point.parameters, point.mask, point.ridge
    if not new_descent:
        return point._replace(cost=cost_of(measured, fit_gains(measured, *paths)))
    return _linearise(measured, *paths, hessian=None if new_hessian else point.hessian)


def _linearise(
    measured: Measurements,
    parameters: Tensor,
    mask: Tensor,
    ridge: Tensor | None = None,
    hessian: Tensor | None = None,
) -> _Point:
    """The cost and its derivatives. A `hessian` that is given is kept.

    With `D` the derivatives of the fitted samples, the descent is `Re(D^H residual)`.
    """
    model, count = measured.model, mask.shape[1]
    atoms = model.atoms(parameters, derivatives=True).masked(mask)
    fit = fit_gains(measured, parameters, mask, ridge, atoms.plain())
    gains = fit.gain.repeat(1, parameters.shape[2])
    descent = (gains.conj() * atoms.match(fit.residual)[:, count:]).real
    phases, fitted = descent[:, :0], None
    if model.phases is not None:
        # The derivative by a symbol's phase is `j` times the fitted samples of that symbol.
        phases, fitted = model.phases, measured.samples - fit.residual
        by_phase = model.sum_by_symbol(torch.linalg.vecdot(fitted, fit.residual).imag)
        descent = torch.cat([descent, by_phase - phase_pull(measured, phases)], -1)
    if hessian is None:
        hessian = _hessian(measured, fit, atoms, gains, fitted)
    return _Point(parameters, mask, fit.ridge, phases, cost_of(measured, fit), descent, hessian)


@torch.no_grad()
def _hessian(
    measured: Measurements, fit: Fit, atoms: Atoms, gains: Tensor, fitted: Tensor | None
) -> Tensor:
    if fitted is None or measured.phase_precision is None:
        return projected_hessian(atoms.gram(), fit.gram, gains[..., None])
    gram = measured.model.gram_with_phases(atoms, fitted)
    symbols = len(measured.phase_precision)
    gains = torch.nn.functional.pad(gains, (0, symbols), value=1)
    hessian = projected_hessian(gram, fit.gram, gains[..., None])
    hessian[:, -symbols:, -symbols:] += (
        measured.noise_power[:, None, None] / 2 * measured.phase_precision
    )
    return hessian


def _step(measured: Measurements, point: _Point, damping: Tensor) -> Tensor:
    """The Gauss-Newton step `[B, N]`. A parameter that presses against a limit stays there."""
    hessian, descent = point.hessian, point.descent
    if (limits := measured.signal.limits) is not None:
        at_least, at_most = (
            torch.nn.functional.pad(each.mT.flatten(1), (0, point.phases.shape[1]))
            for each in (point.parameters <= limits[0], point.parameters >= limits[1])
        )
        free = ~torch.where(descent < 0, at_least, at_most)
        hessian, descent = hessian * (free[:, :, None] & free[:, None]), descent * free
    noise_power, size = measured.noise_power, measured.size
    if measured.has_few_outputs:
        # Paths that are still missing act as noise on a step, each with its power at one delay.
        missing = (point.cost.detach() - noise_power * (size + 3 * size**0.5)).clamp_min(0)
        noise_power = noise_power + missing.to(noise_power) / measured.samples.shape[1]
    return _damped_solve(hessian, descent, damping, noise_power)


def _damped_solve(hessian: Tensor, descent: Tensor, damping: Tensor, noise_power: Tensor) -> Tensor:
    """`(hessian + damping and prior)^-1 descent`, in resolutions."""
    share = damping.clamp_min(100 * torch.finfo(descent.dtype).eps).to(descent.dtype)
    loading = share[..., None] * real_diagonal(hessian).abs() + _STEP_PRIOR * noise_power[..., None]
    return solve(hessian + torch.diag_embed(loading), descent[..., None])[..., 0]


def _moved(signal: SignalModel, point: _Point, move: Tensor) -> _Point:
    """The point with its parameters and phases after a step `[B, N]`, and all else as it was."""
    _, count, size = point.parameters.shape
    of_paths, of_phases = move.tensor_split([count * size], -1)
    parameters = point.parameters + of_paths.unflatten(-1, (size, count)).mT * signal.resolution
    parameters = _within_limits(signal, parameters)
    return point._replace(parameters=parameters, phases=point.phases + of_phases)


def _within_limits(signal: SignalModel, parameters: Tensor) -> Tensor:
    return parameters if signal.limits is None else parameters.clamp(*signal.limits)


def _only(point: _Point, links: Tensor) -> _Point:
    return point if len(links) == len(point.cost) else _Point(*(each[links] for each in point))


def _where(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`chosen` for the links where `condition [B]` is true."""
    if chosen is other:
        return chosen
    return chosen.where(condition.view(-1, *[1] * (chosen.ndim - 1)), other)
