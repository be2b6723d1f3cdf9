"""The cost of a fit near a point: its gradient and its Gauss-Newton Hessian."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchce.linalg.regularised import in_double, real_diagonal
from torchce.receivers.atoms import projected_hessian
from torchce.receivers.joint.combs import CombAtoms
from torchce.receivers.joint.fit import Fit, cost_of, fit_gains, phase_pull
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.neighbours import in_groups


class Point(NamedTuple):
    """Where an iteration stands. Its `N` unknowns are each parameter of all paths, then the phases.

    Attributes:
        parameters: `[B, L, n]`.
        mask: Which entries are paths, `[B, L]`.
        ridge: That of the first fit, so that the costs can be compared, `[B]`.
        phases: Those of the symbols, `[B, symbols]`, or `[B, 0]` if the oscillators do not drift.
        cost: `[B]`.
        energy: That of each path's samples, `[B, L]`.
        descent: Half the cost's negative gradient by the unknowns, `[B, N]`.
        hessian: Half its Gauss-Newton Hessian, `[B, N, N]`. If the paths are taken in groups, it is
            that matrix's diagonal blocks, `[B, groups, n * group, n * group]`.
    """

    parameters: Tensor
    mask: Tensor
    ridge: Tensor
    phases: Tensor
    cost: Tensor
    energy: Tensor
    descent: Tensor
    hessian: Tensor


def linearise(
    measured: Measurements,
    parameters: Tensor,
    mask: Tensor,
    ridge: Tensor | None = None,
    hessian: Tensor | None = None,
    group: int | None = None,
) -> Point:
    """The cost and its derivatives, with the gains solved for (variable projection).

    With `D` the derivatives of the fitted samples, the descent is `Re(D^H residual)`.

    Args:
        measured: The samples.
        parameters: The paths, `[B, L, n]`.
        mask: Which of them exist.
        ridge: That of an earlier fit, if the costs are to be compared.
        hessian: That of an earlier point, if it is to be kept.
        group: If given, the Hessian couples only so many paths in a row.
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
    if hessian is None and group is not None:
        hessian = _hessian_blocks(fit, atoms, group)
    elif hessian is None:
        hessian = _hessian(measured, fit, atoms, gains, fitted)
    cost, energy = cost_of(measured, fit), fit.energy.to(descent.dtype)
    return Point(parameters, mask, fit.ridge, phases, cost, energy, descent, hessian)


@torch.no_grad()
def _hessian(
    measured: Measurements, fit: Fit, atoms: CombAtoms, gains: Tensor, fitted: Tensor | None
) -> Tensor:
    if fitted is None or measured.phase_precision is None:
        return projected_hessian(atoms.gram(), fit.gram, gains[..., None])
    gram = measured.model.gram_with_phases(atoms, fitted)
    symbols = len(measured.phase_precision)
    hessian = projected_hessian(gram, fit.gram, pad(gains, (0, symbols), value=1)[..., None])
    hessian[:, -symbols:, -symbols:] += (
        measured.noise_power[:, None, None] / 2 * measured.phase_precision
    )
    return hessian


@torch.no_grad()
def _hessian_blocks(fit: Fit, atoms: CombAtoms, group: int) -> Tensor:
    """The Hessian of each group of paths, with all other paths held still."""
    gram = atoms.grouped(group).gram().flatten(0, 1)
    diagonal, gain = (
        in_groups(each[:, None], group).flatten(0, 2)
        for each in (real_diagonal(fit.gram), fit.gain)
    )
    regular = in_double(gram[:, :group, :group]).clone()
    regular.diagonal(dim1=1, dim2=2).copy_(diagonal.where(diagonal > 0, 1))
    gains = gain.repeat(1, fit.parameters.shape[2])[..., None]
    return projected_hessian(gram, regular, gains).unflatten(0, (len(fit.gain), -1))
