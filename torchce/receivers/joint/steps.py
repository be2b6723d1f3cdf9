"""The size and direction of one Gauss-Newton step. Steps are in resolutions of each parameter."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchce.channel.signal_model import SignalModel
from torchce.linalg.regularised import real_diagonal, solve_definite
from torchce.receivers.joint.linearisation import Point
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.neighbours import from_groups, in_groups

# The Levenberg-Marquardt damping of a first step, as a share of the Hessian's diagonal.
FIRST_DAMPING = 1e-3
# A prior of a quarter of a resolution on each step, so that a faint path does not leap.
_STEP_PRIOR = 8
# A path that moves by `d` departs from its linear model by about this times `d^4` of its energy.
_CURVATURE = 2
# The penalty on a step is first taken as that of a move by so many resolutions.
_TYPICAL_MOVE = 0.12


def trusted_step(measured: Measurements, point: Point, damping: Tensor) -> Tensor:
    """The step `[B, N]`, with a penalty on each path for leaving the range of its linear model.

        minimise  d^T H d - 2 descent^T d + sum_l curvature energy_l |d_l|^4

    Without the penalty, one pair of close paths with large gains spoils the step of all others. It
    is taken as a quadratic one, whose weights follow from a trial step. It grows with the damping.
    """
    _, count, size = point.parameters.shape
    caution = (damping[:, None] / FIRST_DAMPING) ** (2 / 3)
    weight = _CURVATURE * caution.to(point.energy) * point.energy

    def step(squared_move: Tensor | float) -> Tensor:
        loading = pad((weight * squared_move).repeat(1, size), (0, point.phases.shape[1]))
        return newton_step(measured, point, damping, loading)

    trial = step(_TYPICAL_MOVE**2)[:, : size * count].unflatten(1, (size, count))
    return step(_TYPICAL_MOVE * trial.square().sum(1).sqrt())


def newton_step(
    measured: Measurements, point: Point, damping: Tensor, loading: Tensor | None = None
) -> Tensor:
    """The step `[B, N]`, with `loading [B, N]` added to the Hessian's diagonal.

    A parameter that presses against a limit stays there.
    """
    hessian, descent, (_, count, size) = point.hessian, point.descent, point.parameters.shape
    noise_power, samples = measured.noise_power, measured.size
    if measured.has_few_outputs:
        # Paths that are still missing act as noise on a step, each with its power at one delay.
        missing = (point.cost.detach() - noise_power * (samples + 3 * samples**0.5)).clamp_min(0)
        noise_power = noise_power + missing.to(noise_power) / measured.outputs
    prior = _STEP_PRIOR * noise_power[:, None]
    grouped = hessian.ndim == 4

    def as_rows(values: Tensor) -> Tensor:
        """`[B, N]` in the order of the Hessian's rows."""
        if not grouped:
            return values
        return in_groups(values.unflatten(1, (size, count)), hessian.shape[-1] // size).flatten(2)

    if (limits := measured.signal.limits) is not None:
        at_least, at_most = (
            pad(each.mT.flatten(1), (0, point.phases.shape[1]))
            for each in (point.parameters <= limits[0], point.parameters >= limits[1])
        )
        free = ~torch.where(descent < 0, at_least, at_most)
        descent, free = descent * free, as_rows(free)
        hessian = hessian * (free[..., :, None] & free[..., None, :])
    if grouped:
        damping, prior = damping[:, None], prior[:, None]
    loading = prior if loading is None else prior + as_rows(loading)
    move = _damped_solve(hessian, as_rows(descent), damping, loading)
    return from_groups(move.unflatten(2, (size, -1)), count).flatten(1) if grouped else move


def moved(signal: SignalModel, point: Point, move: Tensor) -> Point:
    """The point with its parameters and phases after a step `[B, N]`, and all else as it was."""
    _, count, size = point.parameters.shape
    of_paths, of_phases = move.tensor_split([count * size], -1)
    parameters = point.parameters + of_paths.unflatten(-1, (size, count)).mT * signal.resolution
    parameters = within_limits(signal, parameters)
    return point._replace(parameters=parameters, phases=point.phases + of_phases)


def refine_peaks(measured: Measurements, residual: Tensor, parameters: Tensor) -> Tensor:
    """One Gauss-Newton step of each of `parameters [B, C, n]` alone, towards a peak of its match.

    A candidate is one path, so these are many fits of one path side by side.
    """
    atoms = measured.model.atoms(parameters[:, :, None], derivatives=True)
    matched, gram = atoms.match(residual), atoms.gram()
    size = gram[..., :1, 0].real.clamp_min(torch.finfo(parameters.dtype).tiny)
    gain, overlap = matched[..., :1] / size, gram[..., 1:, 0]
    projected = gram[..., 1:, 1:] - (overlap / size)[..., None] * overlap[..., None, :].conj()
    hessian = gain.abs().square()[..., None] * projected.real
    descent = (gain.conj() * (matched[..., 1:] - overlap * gain)).real
    prior = _STEP_PRIOR * measured.noise_power[:, None, None]
    move, signal = _damped_solve(hessian, descent, size.new_zeros(()), prior), measured.signal
    return within_limits(signal, parameters + move.clamp(-0.5, 0.5) * signal.resolution)


def _damped_solve(hessian: Tensor, descent: Tensor, damping: Tensor, loading: Tensor) -> Tensor:
    """`(hessian + diag(damping diagonal + loading))^-1 descent`."""
    share = damping.clamp_min(100 * torch.finfo(descent.dtype).eps).to(descent.dtype)
    loaded = hessian.clone()
    loaded.diagonal(dim1=-2, dim2=-1).add_(
        share[..., None] * real_diagonal(hessian).abs() + loading
    )
    return solve_definite(loaded, descent[..., None])[..., 0]


def within_limits(signal: SignalModel, parameters: Tensor) -> Tensor:
    """The nearest parameters that a fit may reach."""
    return parameters if signal.limits is None else parameters.clamp(*signal.limits)
