"""The gains that go best with given paths, and the cost that they leave."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchce.linalg.regularised import abs_square, energy, in_double, real_diagonal, solve
from torchce.receivers.joint.combs import CombAtoms
from torchce.receivers.joint.measurements import Measurements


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

    @property
    def energy(self) -> Tensor:
        """That of each path's samples, `[B, L]`."""
        return (abs_square(self.gain) * real_diagonal(self.gram)).detach()


def fit_gains(
    measured: Measurements,
    parameters: Tensor,
    mask: Tensor,
    ridge: Tensor | None = None,
    atoms: CombAtoms | None = None,
    shrinkage: Tensor | float = 0.0,
) -> Fit:
    """The best gains for these parameters. The ridge and the masked atoms may be known already.

    `shrinkage`, `[B, L]`, adds a prior for single paths: the noise power over the energy that
    the path is expected to have in the samples.
    """
    atoms = measured.model.atoms(parameters).masked(mask) if atoms is None else atoms
    gram, matched = in_double(atoms.gram()), in_double(atoms.match(measured.samples))
    sizes = real_diagonal(gram).detach()
    if ridge is None:
        variance = energy(matched.detach()) / sizes.square().sum(-1).clamp_min(1e-100)
        ridge = measured.noise_power / (variance + 1e-30)
    # The last term is for paths that differ by no more than the samples' rounding.
    loading = ridge[:, None] + (shrinkage + 10 * torch.finfo(parameters.dtype).eps) * sizes
    gram = gram + torch.diag_embed(loading.where(mask, 1))
    gain = solve(gram, matched[..., None])[..., 0].to(measured.samples.dtype)
    return Fit(parameters, mask, ridge, gain, gram, atoms.subtracted_from(measured.samples, gain))


def cost_of(measured: Measurements, fit: Fit) -> Tensor:
    """The cost that `Fit` states, `[B]`."""
    cost = energy(fit.residual, 2) + fit.ridge * energy(fit.gain)
    if (phases := measured.model.phases) is None:
        return cost
    return cost + (phases * phase_pull(measured, phases)).sum(-1)


def phase_pull(measured: Measurements, phases: Tensor) -> Tensor:
    """Half the gradient of the phases' prior, `noise_power C^-1 p / 2`."""
    assert measured.phase_precision is not None
    return measured.noise_power[:, None] / 2 * (phases @ measured.phase_precision)
