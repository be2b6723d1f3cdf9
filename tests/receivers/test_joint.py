import math
from dataclasses import replace

import pytest
import torch

import torchce
from torchce import Air, JointReceiver, Paths, Sounding, nmse, sample_paths
from torchce.channel.steering import phasor
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.scan import Scan
from torchce.receivers.joint.taps import Taps


def decibels(value):
    return float(10 * value.log10())


def sounded(system, channel, snr_db, seed=0, each_link=False):
    """A downlink and an uplink round of Gaussian matrices, with several symbols a slot."""
    air = Air(channel, system, snr_db, torch.Generator().manual_seed(seed))
    draw = air.draw if each_link else replace(air.draw, batch=1)
    ud, bs = system.ud.antennas, system.bs.antennas
    air.downlink(draw.normal(7, bs, 2), draw.normal(7, ud, 5))
    air.uplink(draw.normal(5, ud, 3), draw.normal(5, bs, 4))
    return air


def receive(air, **options):
    return JointReceiver(air.system)(air.samples, air.noise_power, air.soundings, **options)


@pytest.fixture
def paths(small, rng):
    return sample_paths(small, 6, 3, generator=rng, dtype=torch.complex128)


@pytest.mark.parametrize("first", [0, 1])
def test_an_atom_is_the_sounding_of_a_dense_path(small, paths, first):
    system = replace(small, subcarriers=64, ud_spacing=(0.4, 0.7))
    air = sounded(system, paths, math.inf, each_link=True)
    order = [first, 1 - first]
    measured = Measurements.whitened(
        system, [air.soundings[i] for i in order], [air.samples[i] for i in order], air.noise_power
    )
    parameters = measured.signal.parameters_of(paths)
    gain = paths.gain * phasor(-measured.signal.at_origin(parameters)[0]) / measured.unit[:, None]
    assert measured.model.atoms(parameters).subtracted_from(measured.samples, gain).norm() < 1e-10


def test_the_taps_keep_noise_white_and_nearly_all_of_a_path():
    system = torchce.System()
    to_taps = Taps.shortest([tuple(range(128))], system, torch.device("cpu"))
    basis = to_taps(torch.eye(128, dtype=torch.complex128))
    torch.testing.assert_close(basis.mH @ basis, torch.eye(48, dtype=basis.dtype))
    delays = torch.linspace(0, 32, 257, dtype=torch.float64)[:, None]
    tones = torch.exp(-2j * math.pi * delays * torch.arange(128) / 128)
    assert (to_taps(tones).abs().square().sum(1) / 128).min() > 0.98


def test_a_scan_finds_the_best_atom_of_a_dense_search(small, paths):
    air = sounded(small, paths[:1], -5.0, each_link=True)
    measured = Measurements.whitened(small, air.soundings, air.samples, air.noise_power)
    (best,) = Scan(1, 1, 2, 0).find_peaks(measured, measured.samples)[0]
    sizes = (*small.ud_array, *small.bs_array)
    axes = [2 * math.pi * torch.fft.fftfreq(2 * n, dtype=best.dtype) for n in sizes]
    grid = torch.cartesian_prod(*axes, best[4:])
    atoms = measured.model.atoms(grid[None, :, None])
    score = atoms.match(measured.samples).abs().square() / atoms.gram()[..., 0].real
    torch.testing.assert_close(best, grid[score.argmax()])


@pytest.mark.parametrize("rf_chains", [1, 4])
def test_a_scan_of_the_likeliest_directions_finds_the_peak_of_a_full_one(rng, rf_chains):
    system = torchce.System(bs_array=(4, 4), ud_rf_chains=rf_chains, subcarriers=16)
    paths = torchce.sample_paths(system, 16, 1, generator=rng)
    heard = torchce.NOMP(system, overhead=60)(paths, 10.0, rng)
    measured = Measurements.whitened(system, heard.soundings, heard.samples, torch.full((16,), 0.1))
    full, part = (Scan(1, 1, 2, 0, it).find_peaks(measured, measured.samples) for it in (1, 0.1))
    assert torch.equal(part, full)


@pytest.mark.parametrize("each_link", [False, True])
def test_any_soundings_give_noiseless_paths_back(small, paths, each_link):
    found = receive(sounded(small, paths, math.inf, each_link=each_link))
    assert found.num_paths.tolist() == [3] * 6
    assert decibels(nmse(found, paths, small).max()) < -120


def test_it_takes_the_papers_soundings_and_beats_its_feedback(small, paths, rng):
    paper = torchce.ClosedLoopEstimator(small)(paths, 40.0, rng)
    found = JointReceiver(small)(paper.samples, 1e-4, paper.soundings, start=paper.channel)
    ours, theirs = (nmse(each, paths, small).median() for each in (found, paper.channel))
    assert decibels(ours) < decibels(theirs) - 10


def test_it_counts_seventy_paths(rng):
    system = torchce.System(bs_array=(8, 8), ud_array=(8, 8), subcarriers=64)
    paths = sample_paths(system, 1, 70, generator=rng, delay_spread=system.max_delay)
    paths = Paths(paths.gain.sgn(), paths.delay, paths.ud, paths.bs)
    estimate = torchce.NOMP(system, overhead=64)(paths, 0.0, rng)
    assert abs(int(estimate.num_paths) - 70) <= 1
    assert decibels(nmse(estimate.channel, paths, system)) < -35


def test_a_recording_in_any_unit_gives_the_same_paths(small, paths):
    air = sounded(small, paths, 0.0)
    expected, volts = receive(air), 3e-7
    recorded = [volts * each.numpy() for each in air.samples]
    soundings = [Sounding(it.block[0], 5 * it.combiner[0], it.uplink) for it in air.soundings]
    found = JointReceiver(small)(recorded, (volts / 5) ** 2, soundings)
    torch.testing.assert_close(found.gain * 5 / volts, expected.gain)
    torch.testing.assert_close(found.ud, expected.ud)


def test_a_links_estimate_does_not_depend_on_the_others(small, rng):
    rich = torchce.sample_clusters(small, 2, generator=rng, dtype=torch.complex128, rays=5)
    sparse = sample_paths(small, 3, (0, 3), generator=rng, dtype=torch.complex128)
    air = sounded(small, Paths.cat([sparse, rich]), torch.tensor([0.0, -20, 30, 10, 0]))
    together = receive(air)
    assert len(set(together.num_paths.tolist())) > 2
    for link in range(5):
        samples = [each[link : link + 1] for each in air.samples]
        alone = JointReceiver(small)(samples, air.noise_power[link], air.soundings)
        assert alone.num_paths == together.num_paths[link]
        assert nmse(alone, together[link], small) < 1e-12


def test_the_gradient_is_the_finite_difference(small, paths, rng):
    system = replace(small, phase_bits=None)
    scheme = torchce.NOMP(system, overhead=24, learnable=True)
    leaves = [*scheme.parameters(), *(it.clone().requires_grad_() for it in (paths.ud, paths.gain))]
    weights = torch.randn(paths.frequency_response(system).shape, generator=rng, dtype=paths.dtype)

    def outputs():
        channel = Paths(leaves[3], paths.delay, leaves[2], paths.bs)
        found = scheme(channel, 40.0, torch.Generator().manual_seed(1)).channel
        error = found.frequency_response(system) - channel.frequency_response(system)
        return [(weights * each).sum().real for each in (error, found.frequency_response(system))]

    # The phases move only the error, and the channel moves the whole estimate.
    for leaf, output in zip(leaves, (0, 0, 1, 1), strict=True):
        (gradient,) = torch.autograd.grad(outputs()[output], leaf)
        step = 1e-3 * gradient / gradient.abs().max()
        with torch.no_grad():
            leaf += step
            up = outputs()[output]
            leaf -= 2 * step
            down = outputs()[output]
            leaf += step
        assert float(up - down) / 2 == pytest.approx(
            float((gradient.conj() * step).real.sum()), 0.05
        )


def test_bad_recordings_are_refused_with_their_cause(small, paths):
    air, receiver = sounded(small, paths, 0.0), JointReceiver(small, max_paths=5)
    with pytest.raises(ValueError, match="samples for each sounding, got 1 for 2"):
        receiver(air.samples[0], 1.0, air.soundings)
    with pytest.raises(ValueError, match=r"slots=5, streams=4, symbols=3\], got \[6, 24, 7"):
        receiver(air.samples[0], 1.0, air.soundings[1])
    with pytest.raises(ValueError, match="noise_power must be finite and not negative"):
        receiver(air.samples, -10.0, air.soundings)
    with pytest.raises(ValueError, match="num_paths must be an integer from 0 to 5"):
        receiver(air.samples, 1.0, air.soundings, 6)
    with pytest.raises(ValueError, match="start must be Paths of 6 links"):
        receiver(air.samples, 1.0, air.soundings, start=paths[:2])
    air.samples[1][2, 3, 0, 1, 0] = math.nan
    with pytest.raises(ValueError, match=r"samples holds NaN .* \[2, 3, 0, 1, 0\]"):
        receiver(air.samples, 1.0, air.soundings)
