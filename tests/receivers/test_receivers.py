import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from torchce import ClosedLoopEstimator, Design, Paths, System, nmse, sample_paths
from torchce.channel.steering import steering, vandermonde
from torchce.receivers import permutations
from torchce.receivers.full_aperture.detection import Grid
from torchce.receivers.full_aperture.refinement import PathModel
from torchce.receivers.path_count import PathCount
from torchce.receivers.threshold import Threshold


def heard_by(receiver):
    calls = []
    receiver.register_forward_hook(lambda _, inputs, output: calls.append(inputs))
    return calls


@pytest.mark.parametrize(("snr_db", "table"), [(-15, 1.54), (-10, 0.5), (0, 0.05), (10, 0.005)])
def test_the_count_compares_the_papers_eigenvalues_with_its_table(rng, snr_db, table):
    y = torch.randn(1, 64, 3, 128, generator=rng, dtype=torch.complex128)
    averages = y.view(64, 3, 16, 8).mean(-1).flatten(1)
    values = torch.linalg.eigvalsh(averages @ averages.mH / 48).flip(0)[:8]
    evidence = PathCount(System())(y, torch.tensor([10 ** (-snr_db / 10)]), torch.tensor(1 / 9))
    assert (values / evidence[0].exp()).tolist() == pytest.approx([table] * 8, rel=0.03)


def test_only_the_centred_count_sees_a_path_at_the_largest_delay(rng):
    system = System()
    paths = sample_paths(system, 8, 1, generator=rng)
    paths = Paths(paths.gain.sgn(), paths.delay * 0 + system.delay_spread, paths.ud, paths.bs)
    paper, centred = (
        ClosedLoopEstimator(system, Design(count=count, threshold=2))(paths, 0, rng).num_paths
        for count in ("paper", "centred")
    )
    assert (paper.tolist(), centred.tolist()) == ([0] * 8, [1] * 8)


def test_the_threshold_is_linear_in_decibels_between_its_knots():
    threshold = Threshold(2.0)
    threshold.offsets[2] = math.log(9)
    found = threshold(torch.tensor([-90.0, -5, 0, 10, 300]))
    assert found.tolist() == pytest.approx([2, 6, 18, 2, 2])


def test_pairing_and_gains_are_the_papers_search_over_dense_least_squares(small, rng):
    estimator = ClosedLoopEstimator(small)
    calls = heard_by(estimator.pairing)
    paths = sample_paths(small, 4, 3, generator=rng, dtype=torch.complex128)
    found = estimator(paths, 0, rng, num_paths=3).channel
    observation, block, ud, bs, _ = calls[0]
    for link in range(4):
        heard = observation.combiner.mH @ steering(bs.directions[link], small.bs_array).conj()
        turn = vandermonde(small.phase_slope * bs.delay[link], small.subcarriers)
        y, fits = observation.samples[link].flatten().numpy(), []
        for order in map(list, itertools.permutations(range(3))):
            sent = block[link].T @ steering(ud[link, order], small.ud_array)
            matrix = torch.einsum("kl,msl,ol->kmsol", turn, heard, sent).reshape(-1, 3)
            gain, residual, *_ = np.linalg.lstsq(matrix.numpy(), y, rcond=None)
            fits.append((residual[0], order, gain))
        _, order, gain = min(fits)
        assert torch.equal(found.ud[link], ud[link, order])
        np.testing.assert_allclose(found.gain[link], gain, rtol=1e-8)


def test_the_swap_search_is_as_good_as_trying_every_pairing(rng, monkeypatch):
    system = System(subcarriers=32)
    paths = sample_paths(system, 48, 6, generator=rng)
    errors = []
    for limit in (5, 6):
        monkeypatch.setattr(permutations, "_EXHAUSTIVE", limit)
        estimate = ClosedLoopEstimator(system)(paths, 10, rng.manual_seed(1), num_paths=6)
        errors.append(10 * nmse(estimate.channel, paths, system).log10())
    assert ((errors[0] - errors[1]).abs() < 0.01).float().mean() > 0.9


@pytest.mark.parametrize(("subcarriers", "prefix"), [(20, 5), (21, 7), (16, 15)])
def test_the_delay_search_correlates_with_each_delays_tone(rng, subcarriers, prefix):
    system = System(subcarriers=subcarriers, cyclic_prefix=prefix)
    matrix = torch.randn(5, 6, dtype=torch.complex128, generator=rng)
    grid = Grid(PathModel(matrix, (3, 2), subcarriers), system)
    samples = torch.randn(2, 37, subcarriers, dtype=torch.complex128, generator=rng)
    tones = torch.exp(1j * grid.omegas[:, None] * torch.arange(subcarriers)) / subcarriers**0.5
    torch.testing.assert_close(grid.over_delays(samples), tones.conj() @ samples.mT)


@pytest.mark.parametrize("symbols", [1, 3, 9])
def test_ruling_out_delays_finds_the_peak_of_the_whole_shortlist(rng, symbols):
    matrix = torch.randn(5, 6, dtype=torch.complex128, generator=rng)
    grid = Grid(PathModel(matrix, (3, 2), 32), System(subcarriers=32))
    shape = (50, len(grid.omegas), 5, symbols)
    residual = torch.randn(shape, dtype=matrix.dtype, generator=rng)
    residual *= torch.randn(*shape[:2], 1, 1, generator=rng).exp()
    energies = (residual.mT @ grid.matched).abs().square().sum(2)
    shortlist = residual.abs().square().sum((2, 3)).topk(grid.shortlist).indices
    expected = energies.take_along_dim(shortlist[..., None], 1).amax((1, 2))
    found, energy = grid.peak(residual.flatten(2))
    torch.testing.assert_close(energy, expected)
    delay = (grid.omegas == found[:, 2:]).nonzero()[:, 1]
    direction = (grid.directions == found[:, None, :2]).all(2).nonzero()[:, 1]
    torch.testing.assert_close(energies[range(50), delay, direction], expected)


def test_a_gauss_newton_step_is_that_of_the_dense_least_squares_problem(rng):
    matrix = torch.randn(10, 12, generator=rng, dtype=torch.complex128)
    model = PathModel(matrix, (4, 3), 9)

    def samples(values):
        frequencies, amplitudes = values[:6].view(1, 2, 3), values[6:].view(2, 2, 2)
        space, tones = model.atoms(frequencies)
        amplitudes = torch.complex(*amplitudes.unbind(-1))
        return torch.view_as_real(torch.einsum("blm,lo,blk->bmok", space, amplitudes, tones))

    truth = torch.randn(14, generator=rng, dtype=torch.float64)
    y, silent = torch.view_as_complex(samples(truth).contiguous()), torch.zeros(1).double()
    start = truth[:6].view(1, 2, 3) + 0.03
    amplitudes = model.amplitudes(y, silent, *model.atoms(start))
    values = torch.cat([start.flatten(), torch.view_as_real(amplitudes).flatten()])
    jacobian = torch.func.jacfwd(samples)(values).reshape(-1, 14)
    step = jacobian.pinverse() @ (samples(truth) - samples(values)).flatten()
    torch.testing.assert_close(model.step(y, silent, start).flatten(), (values + step)[:6])


def test_the_full_aperture_receiver_seldom_finds_a_path_in_noise(small, rng):
    silence = sample_paths(small, 300, 0, generator=rng)
    counts = ClosedLoopEstimator.full_aperture(small, 6)(silence, 0, rng).num_paths
    assert (counts > 0).float().mean() < 0.04


@pytest.mark.parametrize("gap", [0, 1e-3, 0.03, 0.2])
def test_the_full_aperture_estimate_stays_sane_when_paths_are_close(small, rng, gap):
    paths = sample_paths(small, 32, 3, generator=rng)
    for field, unit in ((paths.ud, 1), (paths.bs, 1), (paths.delay, 1 / small.bandwidth)):
        field[:, 1] = field[:, 0] + gap * unit
    for num_paths in (None, 3):
        estimate = ClosedLoopEstimator.full_aperture(small, 12)(paths, 10, rng, num_paths)
        error = nmse(estimate.channel, paths, small)
        assert error.max() < 1
        assert error.median() < 0.01


def test_the_full_aperture_estimate_stays_sane_with_more_paths_than_it_reports(small, rng):
    paths = sample_paths(small, 32, 12, generator=rng)
    estimate = ClosedLoopEstimator.full_aperture(small)(paths, 10, rng)
    assert estimate.num_paths.tolist() == [small.max_paths] * 32
    assert nmse(estimate.channel, paths, small).mean() < 1


@pytest.mark.parametrize("receiver", ["esprit", "full_aperture"])
def test_recorded_arrays_in_any_unit_give_the_estimate_of_the_loop(small, rng, receiver):
    estimator = ClosedLoopEstimator(small, Design(receiver=receiver))
    down, up = heard_by(estimator.ud_receiver), heard_by(estimator.bs_receiver)
    loop = estimator(sample_paths(small, 6, (0, 3), generator=rng).to(torch.complex128), 10, rng)
    volts, noise_power = 1e-7, 1e-15

    at_ud = estimator.receive_downlink(volts * down[0][0].samples.numpy(), noise_power)
    torch.testing.assert_close(at_ud.angles, loop.downlink.angles)
    paths = estimator.receive_uplink(
        volts * up[0][0].samples.contiguous().numpy(),
        noise_power,
        estimator.feedback(at_ud.directions).numpy(),
        loop.soundings[1].block[:, 0].numpy(),
        at_ud.num_paths.numpy(),
    )
    torch.testing.assert_close(paths.gain / volts, loop.channel.gain)
    torch.testing.assert_close(paths.delay, loop.channel.delay, atol=1e-15, rtol=0)


def test_a_recording_of_the_wrong_shape_or_with_noise_in_decibels_is_refused(small):
    estimator = ClosedLoopEstimator(replace(small, downlink_symbols=5))
    with pytest.raises(ValueError, match="subcarriers=24, slots=4, streams=7, symbols=5"):
        estimator.receive_downlink(np.ones((1, 24, 28, 5)), 1.0)
    with pytest.raises(ValueError, match="not decibels"):
        estimator.receive_downlink(np.ones((1, 24, 4, 7, 5)), -90)
