"""The Fisher information on a link's paths, and how much each unknown moves the channel.

The unknowns are the gains of all paths along themselves, then across themselves, and then each
parameter of the signal model for all paths. A parameter counts in resolutions, times its path's
amplitude, so that every derivative is that of a path of unit gain.
"""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from torchce.channel.signal_model import SignalModel
from torchce.channel.steering import phasor
from torchce.channel.terms import Term
from torchce.linalg.regularised import identity_like, inverse_root, loaded, real_diagonal, solve
from torchce.radio.sounding import Sounding, whitener
from torchce.receivers.joint.combs import common_combs
from torchce.receivers.joint.hardware import distortion_covariance, distorts, phase_precision
from torchce.receivers.joint.model import SampleModel, joined
from torchce.receivers.joint.taps import Taps


def fisher_information(
    signal: SignalModel,
    gain: Tensor,
    parameters: Tensor,
    soundings: Sequence[Sounding],
    noise_power: Tensor,
) -> tuple[Tensor, Tensor]:
    """`2 Re(D^H D)` for the derivatives `D` of the whitened samples (the Slepian-Bangs formula).

    The radios' distortion counts as Gaussian noise. The symbols' phases are further unknowns with
    a Gaussian prior, which are taken out by their Schur complement.

    Returns:
        The information times the power of the whitened noise, `[B, N, N]`, and that power, `[B]`.
    """
    system, whiteners = signal.system, [whitener(each.combiner) for each in soundings]
    combs = common_combs(soundings, system.pilots, system.subcarriers)
    if (last := max(max(each.subcarriers) for each in combs)) >= system.subcarriers:
        raise ValueError(f"subcarrier {last} is a pilot, but there are only {system.subcarriers}")
    to_taps = Taps.pilots([each.subcarriers for each in combs], gain.device)

    def noiseless(model: SampleModel) -> Tensor:
        outputs = sum(m * i * o for m, i, o in model.shapes)
        silence = gain.new_zeros(len(gain), outputs, sum(to_taps.widths))
        return model.atoms(parameters).subtracted_from(silence, -gain)

    model = SampleModel.of(signal, soundings, whiteners, combs, to_taps)
    if distorts(system):
        whiteners, noise_power = _with_distortion(model, noiseless(model), whiteners, noise_power)
        model = SampleModel.of(signal, soundings, whiteners, combs, to_taps)
    precision = phase_precision(system, soundings, noise_power, with_offset=True)
    atoms = model.atoms(parameters, derivatives=True)
    gram = atoms.gram() if precision is None else model.gram_with_phases(atoms, noiseless(model))
    information = 2 * _by_unknowns(gram, gain, signal.size)
    if precision is None:
        return information, noise_power
    paths, phases = slice(None, -len(precision)), slice(-len(precision), None)
    own = information[:, phases, phases] + noise_power[:, None, None] * precision
    cross = information[:, phases, paths]
    return information[:, paths, paths] - cross.mT @ solve(loaded(own, 1e-16), cross), noise_power


def channel_metric(signal: SignalModel, gain: Tensor, parameters: Tensor, time: float) -> Tensor:
    """`Re(G^H G)` for the derivatives `G` of the whole channel at `time` seconds, `[B, N, N]`."""
    ud, bs, doppler, delay = signal.split(parameters)
    elapsed = time / signal.system.symbol_time - signal.mid_time
    spectrum = phasor(signal.band.phase(delay) + elapsed * doppler.sum(-1, keepdim=True))
    by_doppler = [torch.full_like(doppler, elapsed)] * doppler.shape[-1]
    slopes = [signal.ud.derivatives(ud), signal.bs.derivatives(bs)]
    slopes.append(by_doppler + signal.band.derivatives(delay))

    def columns(factor: int, value: Tensor, ratio: Tensor | float) -> Tensor:
        """One of the three factors of all families, `[B, families L, size]`."""
        owners = [owner for owner, each in enumerate(slopes) for _ in each]
        steps = zip(owners, (it for each in slopes for it in each), signal.resolution, strict=True)
        derived = (
            value * (1j * ratio * step * slope) if owner == factor else value
            for owner, slope, step in steps
        )
        return torch.cat([value, *derived], 1)

    def waves(factor: int, wave: Term, values: Tensor) -> list[Tensor]:
        phase = wave.phase(values)
        return [columns(factor, phasor(ratio * phase), ratio) for ratio in signal.nodes.ratio]

    spectrum, basis = columns(2, spectrum, 1.0), signal.nodes.basis
    spectra = spectrum.split(1, -1) if basis is None else [spectrum * each for each in basis]
    terms = list(zip(waves(0, signal.ud, ud), waves(1, signal.bs, bs), spectra, strict=True))
    # Subcarriers that are nodes themselves have no products with each other.
    pairs = zip(terms, terms, strict=True) if basis is None else product(terms, terms)
    gram = torch.zeros((), dtype=gain.dtype, device=gain.device)
    for left, right in pairs:
        at_ud, at_bs, in_band = (a.conj() @ b.mT for a, b in zip(left, right, strict=True))
        gram = gram + at_ud * at_bs * in_band
    return _by_unknowns(gram, gain, signal.size)


def _by_unknowns(gram: Tensor, gain: Tensor, size: int) -> Tensor:
    """The real Gram matrix of the unknowns, from that of the atoms and their derivatives.

    Any further columns stay as they are. A path's columns are turned by its gain's phase.
    """
    count, further = gain.shape[1], gram.shape[-1] - (1 + size) * gain.shape[1]
    turn = gain.where(gain != 0, 1).sgn()
    turn = torch.cat([turn, 1j * turn, turn.repeat(1, size), turn.new_ones(len(turn), further)], 1)
    gram = torch.cat([gram[:, :count], gram], 1)
    gram = torch.cat([gram[:, :, :count], gram], 2)
    return (turn.conj()[:, :, None] * gram * turn[:, None]).real


def _with_distortion(
    model: SampleModel, samples: Tensor, whiteners: list[Tensor], noise_power: Tensor
) -> tuple[list[Tensor], Tensor]:
    """The matrices that whiten noise and distortion together, and the power that they leave."""
    noise, covariances = noise_power[:, None, None, None], []
    for signal, whiten in zip(model.stream_covariances(samples), whiteners, strict=True):
        distortion = distortion_covariance(model.signal.system, signal, noise, whiten)
        covariances.append(distortion + noise * identity_like(signal))
    power = joined([real_diagonal(each).mean(-1) for each in covariances]).mean(1)
    scale = power.where(power > 0, 1)[:, None, None, None]
    pairs = zip(covariances, whiteners, strict=True)
    return [inverse_root(each / scale, 1e-12) @ whiten for each, whiten in pairs], power
