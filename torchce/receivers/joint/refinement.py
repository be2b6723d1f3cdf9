"""Fitting the parameters and gains of several paths together."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.signal_model import SignalModel
from torchce.linalg.regularised import energy, in_double, real_diagonal, solve
from torchce.receivers.atoms import Atoms, projected_hessian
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


class Fit(NamedTuple):
    """Paths with the gains `g` that minimise the cost `|Y - A g|^2 + ridge |g|^2`.

    The ridge is a Gaussian prior on the gains. It keeps two close paths from cancelling each other
    with huge ones. Where the symbols have phases `p` with the covariance `C`, their prior adds
    `noise_power p^T C^-1 p / 2` to the cost.

    Attributes:
        parameters: `[B, L, n]`.
        mask: Which entries are paths, `[B, L]`.
        ridge: The noise power over the gains' prior variance, `[B]`.
        gain: `[B, L]`.
        gram: `A^H A` with the ridge on its diagonal, `[B, L, L]`.
        residual: `Y - A g`, `[B, M, T]`.
    """

    parameters: Tensor
    mask: Tensor
    ridge: Tensor
    gain: Tensor
    gram: Tensor
    residual: Tensor


class _Point(NamedTuple):
    """Where the iteration stands, for each link that is still moving.

    The unknowns are each parameter of all paths in turn, and then the symbols' phases.

    Attributes:
        parameters: `[B, L, n]`.
        phases: `[B, symbols]`, or `[B, 0]` if the oscillators do not drift.
        cost: `[B]`.
        descent: Half the cost's negative gradient by the unknowns, `[B, N]`.
        hessian: Half its Gauss-Newton Hessian, `[B, N, N]`.
    """

    parameters: Tensor
    phases: Tensor
    cost: Tensor
    descent: Tensor
    hessian: Tensor


def fit_gains(measured: Measurements, parameters: Tensor, mask: Tensor) -> Fit:
    """The best gains for these parameters."""
    return _fit(measured, parameters, mask, measured.model.atoms(parameters).masked(mask))


def refit(
    measured: Measurements, parameters: Tensor, mask: Tensor, steps: int
) -> tuple[Tensor, Tensor | None]:
    """The parameters and the symbols' phases after up to `steps` Levenberg-Marquardt steps.

    The gains are solved for at every step (variable projection). A step is kept only if it lowers
    the cost, and a link stops once a step promises next to nothing. The Hessian costs the most, so
    each one serves two steps. A link takes further steps while each halves its whole cost, as
    without noise: what an unfinished fit leaves would otherwise be taken for more paths.
    """
    point, ridge = _linearise(measured, parameters, mask)
    found, phases = parameters.clone(), point.phases.clone()
    links, damping = (
        torch.arange(len(mask), device=mask.device),
        torch.full_like(point.cost, _FIRST_DAMPING),
    )
    may_go_on = torch.ones_like(links, dtype=torch.bool)
    for step in range(steps + _FURTHER_STEPS):
        unexplained = (point.cost - measured.noise_power * measured.size).clamp_min(0)
        move = _step(measured, point, damping)
        tried, tried_phases = _moved(
            measured.signal, point, move.clamp(-_LONGEST_STEP, _LONGEST_STEP)
        )
        promise = (move * point.descent).sum(-1)
        least = _MIN_DECREASE * measured.noise_power
        # A step that is lost in the noise needs no check, and all but ends at the minimum.
        slight = (promise <= least) & may_go_on
        found[links] = _where(slight, tried, point.parameters)
        phases[links] = _where(slight, tried_phases, point.phases)

        worthwhile = promise > least + _MIN_DECREASE_SHARE * unexplained
        active = (worthwhile & may_go_on).nonzero()[:, 0]
        if not len(active):
            break
        may_go_on = (2 * promise > point.cost)[active] | (step + 1 < steps)
        if len(active) < len(links):
            measured, point = measured[active], _Point(*(each[active] for each in point))
            links, mask, ridge, damping = (
                links[active],
                mask[active],
                ridge[active],
                damping[active],
            )
            tried, tried_phases = tried[active], tried_phases[active]

        at_tried = measured.with_phases(None if measured.phase_precision is None else tried_phases)
        last = step + 1 >= steps and not may_go_on.any()
        if last:
            atoms = at_tried.model.atoms(tried).masked(mask)
            cost = _cost(at_tried, _fit(at_tried, tried, mask, atoms, ridge))
            new = point._replace(parameters=tried, phases=tried_phases, cost=cost)
        else:
            new, _ = _linearise(at_tried, tried, mask, ridge, None if step % 2 else point.hessian)
        better = new.cost < point.cost
        point = _Point(*(_where(better, *pair) for pair in zip(new, point, strict=True)))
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
    point, _ = _linearise(measured, parameters, mask)
    move = _step(measured, point, torch.zeros_like(measured.noise_power))
    parameters, phases = _moved(measured.signal, point, move - move.detach())
    return parameters, None if measured.phase_precision is None else phases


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


def _fit(
    measured: Measurements,
    parameters: Tensor,
    mask: Tensor,
    atoms: Atoms,
    ridge: Tensor | None = None,
) -> Fit:
    gram, matched = in_double(atoms.gram()), in_double(atoms.match(measured.samples))
    sizes = real_diagonal(gram).detach()
    if ridge is None:
        variance = energy(matched.detach()) / sizes.square().sum(-1).clamp_min(1e-100)
        ridge = measured.noise_power / (variance + 1e-30)
    # The loading is for paths that differ by no more than the samples' rounding.
    loading = ridge[:, None] + 10 * torch.finfo(parameters.dtype).eps * sizes
    gram = gram + torch.diag_embed(loading.where(mask, 1))
    gain = solve(gram, matched[..., None])[..., 0].to(measured.samples.dtype)
    return Fit(parameters, mask, ridge, gain, gram, atoms.subtracted_from(measured.samples, gain))


def _cost(measured: Measurements, fit: Fit) -> Tensor:
    cost = energy(fit.residual, 2) + fit.ridge * energy(fit.gain)
    if (phases := measured.model.phases) is None:
        return cost
    return cost + (phases * _phase_pull(measured, phases)).sum(-1)


def _phase_pull(measured: Measurements, phases: Tensor) -> Tensor:
    """Half the gradient of the phases' prior, `noise_power C^-1 p / 2`."""
    assert measured.phase_precision is not None
    return measured.noise_power[:, None] / 2 * (phases @ measured.phase_precision)


def _linearise(
    measured: Measurements,
    parameters: Tensor,
    mask: Tensor,
    ridge: Tensor | None = None,
    hessian: Tensor | None = None,
) -> tuple[_Point, Tensor]:
    """The cost and its derivatives, and the ridge. A `hessian` that is given is kept.

    With `D` the derivatives of the fitted samples, the descent is `Re(D^H residual)`.
    """
    model, count = measured.model, mask.shape[1]
    atoms = model.atoms(parameters, derivatives=True).masked(mask)
    fit = _fit(measured, parameters, mask, atoms.plain(), ridge)
    gains = fit.gain.repeat(1, parameters.shape[2])
    descent = (gains.conj() * atoms.match(fit.residual)[:, count:]).real
    phases, fitted = descent[:, :0], None
    if model.phases is not None:
        # The derivative by a symbol's phase is `j` times the fitted samples of that symbol.
        phases, fitted = model.phases, measured.samples - fit.residual
        by_phase = model.sum_by_symbol(torch.linalg.vecdot(fitted, fit.residual).imag)
        descent = torch.cat([descent, by_phase - _phase_pull(measured, phases)], -1)
    if hessian is None:
        hessian = _hessian(measured, fit, atoms, gains, fitted)
    return _Point(parameters, phases, _cost(measured, fit), descent, hessian), fit.ridge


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
    # Paths that are still missing act as noise on a step, each with all its power at one delay.
    noise_power, size = measured.noise_power, measured.size
    missing = (point.cost.detach() - noise_power * (size + 3 * size**0.5)).clamp_min(0)
    noise_power = noise_power + missing.to(noise_power) / measured.samples.shape[1]
    return _damped_solve(hessian, descent, damping, noise_power)


def _damped_solve(hessian: Tensor, descent: Tensor, damping: Tensor, noise_power: Tensor) -> Tensor:
    """`(hessian + damping and prior)^-1 descent`, in resolutions."""
    share = damping.clamp_min(100 * torch.finfo(descent.dtype).eps).to(descent.dtype)
    loading = share[..., None] * real_diagonal(hessian).abs() + _STEP_PRIOR * noise_power[..., None]
    return solve(hessian + torch.diag_embed(loading), descent[..., None])[..., 0]


def _moved(signal: SignalModel, point: _Point, move: Tensor) -> tuple[Tensor, Tensor]:
    """The parameters and the phases after a step `[B, N]`."""
    _, count, size = point.parameters.shape
    of_paths, of_phases = move.tensor_split([count * size], -1)
    parameters = point.parameters + of_paths.unflatten(-1, (size, count)).mT * signal.resolution
    return _within_limits(signal, parameters), point.phases + of_phases


def _within_limits(signal: SignalModel, parameters: Tensor) -> Tensor:
    return parameters if signal.limits is None else parameters.clamp(*signal.limits)


def _where(condition: Tensor, chosen: Tensor, other: Tensor) -> Tensor:
    """`chosen` for the links where `condition [B]` is true."""
    if chosen is other:
        return chosen
    return chosen.where(condition.view(-1, *[1] * (chosen.ndim - 1)), other)
