"""Which candidates become paths, and which paths are dropped again."""

import torch
from torch import Tensor

from torchce.linalg.regularised import in_double, invert, real_diagonal
from torchce.receivers.joint.fit import Fit
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.misfit import misfit_energy
from torchce.receivers.joint.scan import Scan
from torchce.receivers.joint.steps import refine_peaks
from torchce.receivers.joint.support import Support

# Paths that are not yet found act as noise on the others at their delay. A candidate must stand
# this far above the residual's power there, or else be nearly as strong as the best one.
_CONTRAST, _NEAR_BEST = 10, 0.7
# What is left of a stronger candidate, before the refit, can pass for a path this much weaker.
_DYNAMIC_RANGE = 0.003
# A candidate repeats stronger ones if less than this share of its atom lies outside theirs.
_NEW_SHARE = 0.4


def find_candidates(
    measured: Measurements, residual: Tensor, known: Support, scan: Scan, threshold: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Scans the residual, moves each peak off the grid, and ranks them.

    Returns:
        Their parameters `[B, C, n]`, the best first; which are taken for paths, `[B, C]`; and
        which repeat no better one, `[B, C]`.
    """
    candidates = scan.find_peaks(measured, residual)
    # A grid of ranges or Doppler shifts leaves a peak further off, which takes another step.
    for _ in range(scan.newton_steps + (measured.signal.limits is not None)):
        candidates = refine_peaks(measured, residual, candidates)
    atoms = measured.model.atoms(candidates)
    order, explained = _rank(in_double(atoms.gram()), in_double(atoms.match(residual)))
    needed = threshold * measured.noise_power[:, None]
    if known.mask.shape[1] and (explained > needed).any():
        misfit = misfit_energy(measured, residual, known, candidates, atoms, threshold)
        needed = needed + misfit.gather(1, order)
    candidates = candidates.take_along_dim(order[..., None], 1)
    delays = measured.signal.split(candidates)[3]
    level = measured.model.energy_at(delays, residual) / measured.outputs

    best = explained[:, :1]
    clear = (explained > _CONTRAST * level) & (explained > _DYNAMIC_RANGE * best)
    accepted = (explained > needed) & (clear | (explained >= _NEAR_BEST * best))
    return candidates, accepted, explained > 0


def prune(fit: Fit, threshold: Tensor, min_count: Tensor, max_count: Tensor) -> Tensor:
    """The mask without the paths that explain less than `threshold`, within the counts given.

    Without path `l` the cost would rise by `|g_l|^2 / inverse(gram)[l, l]`. Paths go one at a time,
    since either of two that coincide explains nothing while the other stays.
    """
    inverse, gain, mask = invert(fit.gram), fit.gain, fit.mask
    for _ in range(mask.shape[1]):
        spread = real_diagonal(inverse)
        explained = (gain.abs().square() / spread).where(mask, torch.inf)
        least, weakest = explained.min(1, keepdim=True)
        count = mask.sum(1)
        too_weak = (least[:, 0] < threshold) & (count > min_count)
        dropped = (too_weak | (count > max_count))[:, None]
        if not dropped.any():
            break
        # Taking a path out changes the inverse by rank one, and the other gains with it.
        column = inverse.take_along_dim(weakest[..., None], 2)[..., 0]
        share = (column / spread.gather(1, weakest)).where(dropped, 0)
        gain = gain - share * gain.gather(1, weakest)
        inverse = inverse - share[:, :, None] * column.conj()[:, None]
        mask = mask & ~torch.zeros_like(mask).scatter(1, weakest, dropped)
    return mask


def _rank(gram: Tensor, matched: Tensor) -> tuple[Tensor, Tensor]:
    """Orders candidates by the energy that each takes from the residual after those before it.

    This is orthogonal least squares on their Gram matrix `[B, C, C]` and their matches `[B, C]`.
    A candidate that repeats an earlier one, or is its side lobe, takes next to nothing.

    Returns:
        The order, and the energies in that order; both `[B, C]`.
    """
    sizes = real_diagonal(gram)
    free = sizes > 0
    order, energies = [], []
    unused = torch.ones_like(free)
    for _ in range(matched.shape[1]):
        left = real_diagonal(gram)
        free = free & (left > _NEW_SHARE * sizes)
        explained = (matched.abs().square() / left).where(free, 0).where(unused, -1)
        largest, best = explained.max(1, keepdim=True)
        order.append(best)
        energies.append(largest)
        column = gram.take_along_dim(best[..., None], 2)[..., 0]
        share = (column / left.gather(1, best)).where(largest > 0, 0)
        matched = matched - share * matched.gather(1, best)
        gram = gram - share[:, :, None] * column.conj()[:, None]
        unused = unused.scatter(1, best, False)
    return torch.cat(order, 1), torch.cat(energies, 1)
