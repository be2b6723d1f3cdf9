"""The rays of a cluster that are each too weak to be detected.

Where a link has many weak paths close to others, it has more of them below the threshold, and they
lie in the same clusters. So a few places beside the detected paths hold much of what these miss.
It takes many outputs to tell those places apart, as several transmit beams give.
"""

import torch
from torch import Tensor

from torchce.channel.steering import wrap
from torchce.linalg.regularised import abs_square, invert, real_diagonal
from torchce.receivers.joint.fit import Fit, fit_gains
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.steps import within_limits
from torchce.receivers.joint.support import Support

# Two paths are in one cluster if they are within so many resolutions along every axis.
_CLOSE = 1.5
# A path is weak if it explains less than so many times the threshold.
_WEAK = 10
# With fewer weak paths in clusters than this, a link is taken to have no more.
_FEWEST = 5
# So many rays are added for each weak path, but no more than for each path in a cluster.
_RAYS_PER_WEAK_PATH, _RAYS_PER_PATH = 8, 3
# The energy that a ray is expected to have in the samples, in noise powers.
_RAY_ENERGY = 4
# A ray is tried at so many resolutions from a path, along each angle.
_OFFSET = 0.7


def with_weak_rays(measured: Measurements, fit: Fit, threshold: float, most: int) -> Fit:
    """The paths of `fit` and further rays in their clusters, with new gains for all.

    The rays are those places beside the paths that match the residual best. They are not refined,
    and a prior shrinks their gains as a Wiener filter does, so that they take up little noise.

    Args:
        measured: The samples.
        fit: The detected paths.
        threshold: The energy that each of them had to explain, in noise powers.
        most: A link keeps fewer paths than this.
    """
    signal, parameters, mask = measured.signal, fit.parameters, fit.mask
    angles = len(signal.ud.resolution) + len(signal.bs.resolution)
    if mask.shape[1] < _FEWEST or not angles or not measured.has_many_outputs:
        return fit
    with torch.no_grad():
        gaps = wrap(parameters[:, :, None] - parameters[:, None]).abs() / signal.resolution
        # Each path is close to itself.
        in_cluster = (((gaps < _CLOSE).all(-1) & mask[:, None]).sum(-1) > 1) & mask
        explained = abs_square(fit.gain) / real_diagonal(invert(fit.gram))
        weak = explained < _WEAK * threshold * measured.noise_power[:, None]
        count = (in_cluster & weak).sum(1)
        wanted = (_RAYS_PER_WEAK_PATH * count).minimum(_RAYS_PER_PATH * in_cluster.sum(1))
        wanted = wanted.minimum(most - 1 - mask.sum(1)).where(count >= _FEWEST, 0)
        if (width := int(wanted.max())) <= 0:
            return fit
        steps = _OFFSET * torch.diag(signal.resolution)[:angles]
        shifts = torch.cat([steps, -steps])
        scores = [_match(measured, fit, parameters + shift) for shift in shifts]
        best = torch.cat(scores, 1).topk(width).indices
    path, shift = best % mask.shape[1], best // mask.shape[1]
    rays = within_limits(signal, parameters.take_along_dim(path[..., None], 1) + shifts[shift])
    exists = torch.arange(width, device=mask.device) < wanted[:, None]
    both = Support(parameters, mask).joined(Support(rays, exists)).packed()
    is_ray = torch.arange(both.mask.shape[1], device=mask.device) >= mask.sum(1, keepdim=True)
    return fit_gains(measured, *both, shrinkage=is_ray / _RAY_ENERGY)


def _match(measured: Measurements, fit: Fit, parameters: Tensor) -> Tensor:
    """`|atom^H residual|^2 / |atom|^2` for each of the `parameters`, `[B, L]`."""
    atoms = measured.model.atoms(parameters[:, :, None])
    score = abs_square(atoms.match(fit.residual)) / (atoms.gram()[..., 0].real + 1e-30)
    return score[..., 0].where(fit.mask, -1)
