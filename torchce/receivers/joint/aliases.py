"""Spatial frequencies that differ by `2 pi`, where squint or curvature tells them apart."""

import math

import torch
from torch import Tensor

from torchce.channel.signal_model import SignalModel
from torchce.linalg.constants import on_device
from torchce.linalg.regularised import abs_square, real_diagonal
from torchce.receivers.joint.fit import Fit, fit_gains
from torchce.receivers.joint.measurements import Measurements


def best_aliases(measured: Measurements, fit: Fit) -> Tensor:
    """The parameters of `fit`, with each path on the visible alias that matches it best.

    For a plane wave at one frequency all aliases are the same, and so the scan tries only one. The
    difference is small, and shows only once the other paths have been taken out.
    """
    if measured.signal.is_periodic:
        return fit.parameters
    # A path may be aliased along each of the four axes.
    for _ in range(4):
        parameters = _shifted_once(measured, fit)
        if torch.equal(parameters, fit.parameters):
            break
        fit = fit_gains(measured, parameters, fit.mask)
    return parameters


def _shifted_once(measured: Measurements, fit: Fit) -> Tensor:
    """Each path on the best of its aliases along any one axis."""
    parameters = fit.parameters
    shifts, reach = _shifts(measured.signal)
    shifted = parameters[:, :, None] + shifts
    visible = ((shifted.abs() <= reach) | (shifts == 0)).all(-1) & fit.mask[..., None]
    # The first shift is 0. Most paths have no other that is visible.
    width = int(visible.sum(-1).max())
    if width <= 1:
        return parameters
    tried = visible.logical_not().byte().argsort(dim=-1, stable=True)[..., :width]
    shifted = shifted.take_along_dim(tried[..., None], 2)
    atoms = measured.model.atoms(shifted)
    gram = atoms.gram()
    matched = atoms.match(fit.residual) + fit.gain[..., None] * gram[..., 0]
    score = (abs_square(matched) / (real_diagonal(gram) + 1e-30)).where(
        visible.gather(2, tried), -1
    )
    return shifted.take_along_dim(score.argmax(-1)[..., None, None], 2)[:, :, 0]


def _shifts(signal: SignalModel) -> tuple[Tensor, Tensor]:
    """Whole turns of one spatial frequency at a time, `[V, n]`, and how far each is visible."""
    reach = []
    for end, wave in ((signal.system.ud, signal.ud), (signal.system.bs, signal.bs)):
        # Noise may push an estimate a quarter of a resolution past the edge.
        reach += [math.pi * (end.stretch[axis] + 0.5 / end.array[axis]) for axis in end.axes]
        reach += [0.0] * (len(wave.resolution) - len(end.axes))
    reach += [0.0] * (signal.size - len(reach))
    shifts = [[0.0] * signal.size]
    for axis, most in enumerate(reach):
        for turns in range(1, math.ceil(most / math.pi) + 1):
            step = [2 * math.pi * turns * (axis == each) for each in range(signal.size)]
            shifts += [step, [-each for each in step]]
    like = signal.resolution.device, signal.resolution.dtype
    return on_device([tuple(each) for each in shifts], *like), on_device(reach, *like)
