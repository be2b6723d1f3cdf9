"""What the model leaves out, treated as noise that grows with the signal.

Squint that nobody announced, or an antenna's error, leaves a small share of each path in the
residual, at that path's delay. In a strong slot it stands far above the thermal noise. Least
squares would then follow the strong slots alone, and the search would explain them by false paths.
"""

import torch
from torch import Tensor

from torchce.channel.steering import phasor, wrap
from torchce.linalg.constants import on_device
from torchce.linalg.regularised import energy, loaded, real_diagonal, solve
from torchce.receivers.joint.combs import CombAtoms
from torchce.receivers.joint.fit import Fit
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.support import Support

# A slot is strong if it has so many times the power that isotropic beams would receive, and if that
# is clear of its noise by so many standard deviations.
_STRONG, _CLEAR = 30, 10
# A residual is misfit if it exceeds the noise by so many standard deviations.
_SIGNIFICANT = 3
# A path that is this share of those at its delay is never taken for their misfit.
_LARGEST_MISFIT = 0.003
# A candidate is beside a path within so many resolutions of it, along every axis.
_BESIDE = 1.5


def slot_weights(measured: Measurements, fit: Fit) -> Tensor:
    """Weights `[B, slots]` that give the strong slots' misfit the size of the others' noise.

    A slot of power `P` has the variance `v + share P`, where `v` is that of its noise, and `share`
    is measured in the strong slots. The others are all taken to be at the edge of strong, because
    their misfit comes from all antennas alike and does not follow their own power.
    """
    model, squares = measured.model, measured.weights.square()
    variance = measured.noise_power[:, None] * measured.distortion
    power = model.mean_by_slot(energy(measured.samples)) / squares
    power = power - variance * measured.samples.shape[2]
    edge = (_STRONG * measured.isotropic_gain * energy(fit.gain))[:, None]
    strong = power > edge + _CLEAR * variance * measured.samples.shape[2] ** 0.5
    share = torch.zeros_like(edge)
    links = strong.any(1).nonzero()[:, 0]
    if len(links):
        left, dimensions = _at_the_paths_delays(measured, fit, links)
        outputs = on_device([i * o for m, i, o in model.shapes for _ in range(m)], links.device)
        counted, variances = outputs * strong[links], variance[links]
        excess = (counted * (left / squares[links] - dimensions * variances)).sum(1)
        deviation = (counted * dimensions * variances.square()).sum(1).sqrt()
        measured_share = excess / (counted * power[links]).sum(1)
        share[links, 0] = measured_share.where(excess > _SIGNIFICANT * deviation, 0)
    relative = (variance + share * edge) / (variance + share * power.maximum(edge))
    return (relative / measured.distortion).sqrt()


def misfit_energy(
    measured: Measurements,
    residual: Tensor,
    known: Support,
    candidates: Tensor,
    atoms: CombAtoms,
    threshold: float,
) -> Tensor:
    """The energy `[B, C]` that misfit alone may give each of the `candidates [B, C, n]`.

    A path's match to the residual adds up over the symbols, while that of misfit scatters. So the
    scatter of the symbols' matches takes the place of the noise power in the threshold (White's
    variance estimate, Econometrica 1980). Two kinds of candidates are spared: those that are too
    strong to be misfit, and those beside a known path, as the rays of a cluster are.

    Args:
        measured: The samples.
        residual: What the `known` paths leave of them.
        known: The paths so far.
        candidates: Their parameters.
        atoms: Their atoms.
        threshold: The energy that a path must explain, in noise powers.
    """
    model, signal = measured.model, measured.signal
    matches = model.sum_by_symbol(atoms.match_rows(residual))
    spaces = (each.space[0][:, 0].unflatten(-1, (residual.shape[1], -1)) for each in atoms.combs)
    share = model.sum_by_symbol(torch.stack([energy(each) for each in spaces]).sum(0))
    share = share / (share.sum(-1, keepdim=True) + 1e-30)
    size = real_diagonal(atoms.gram()) + 1e-30
    scatter = energy(matches - share * matches.sum(-1, keepdim=True)) / size
    by_noise = measured.noise_power[:, None] * (1 + _SIGNIFICANT * share.square().sum(-1).sqrt())

    at_its_delay = model.energy_at(signal.split(candidates)[3], measured.samples - residual)
    misfit = (threshold * (scatter - by_noise)).clamp_min(0).minimum(_LARGEST_MISFIT * at_its_delay)
    gaps = wrap(candidates[:, :, None] - known.parameters[:, None]).abs() / signal.resolution
    beside = ((gaps < _BESIDE).all(-1) & known.mask[:, None]).any(-1)
    return misfit.where(~beside, 0)


def _at_the_paths_delays(measured: Measurements, fit: Fit, links: Tensor) -> tuple[Tensor, Tensor]:
    """The part of these links' residual that is spanned by the paths' spectra and their slopes.

    Returns:
        Its mean energy in each slot, `[links, slots]`, and its dimensions, `[links, 1]`.
    """
    model, band = measured.model, measured.signal.band
    spectra = phasor(band.phase(measured.signal.split(fit.parameters[links])[3]))
    slopes = [
        spectra * each * step for each, step in zip(band.positions, band.resolution, strict=True)
    ]
    mask = fit.mask[links].repeat(1, 1 + len(slopes))
    spectra = model.to_taps(torch.cat([spectra, *slopes], 1)) * mask[..., None]
    left, dimensions = [], []
    by_comb = model.to_taps.by_comb
    for basis, residual in zip(by_comb(spectra), by_comb(fit.residual[links]), strict=True):
        dual = solve(loaded(basis @ basis.mH, 1e-4), basis)
        along_dual, along_basis = (each.conj() @ residual.mT for each in (dual, basis))
        left.append(torch.linalg.vecdot(along_dual, along_basis, dim=1).real)
        dimensions.append(torch.linalg.vecdot(dual, basis).real.sum(1, keepdim=True))
    return model.mean_by_slot(torch.stack(left).sum(0)), torch.stack(dimensions).sum(0)
