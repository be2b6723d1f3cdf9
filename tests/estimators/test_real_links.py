"""The joint schemes where the model is wrong, the link moves, or the radios drift."""

import math
from dataclasses import replace

import pytest
import torch

import torchce
from torchce import NOMP, AdaptiveEstimator, Hardware, JointReceiver, System, nmse, sample_paths

both = pytest.mark.parametrize("kind", [NOMP, AdaptiveEstimator])
MEDIUM = System(bs_array=(8, 8), ud_array=(8, 8), subcarriers=32, bandwidth=50e6)
DRIFTING = Hardware(cfo=3e3, phase_noise="tr38803")


def seeded(seed=1):
    return torch.Generator().manual_seed(seed)


def median_db(errors):
    return float(10 * errors.median().log10())


def error_db(scheme, channel, snr_db, **scoring):
    estimate = scheme(channel, snr_db, seeded())
    return median_db(nmse(estimate.channel, channel, scheme.system, **scoring))


def test_untold_squint_does_not_make_the_second_round_worse_than_the_first(rng):
    system = replace(MEDIUM, bandwidth=400e6)
    links = torchce.impair(sample_paths(system, 16, generator=rng), system, beam_squint=True)
    estimate = AdaptiveEstimator(system)(links, -10.0, rng)
    first, final = (nmse(it, links, system) for it in (estimate.first_round, estimate.channel))
    assert median_db(final) < min(median_db(first), error_db(NOMP(system), links, -10.0)) - 2
    assert estimate.num_paths.median() <= 4


@both
def test_antenna_errors_are_not_spent_on_false_paths(kind, rng):
    system = System(subcarriers=32)
    paths = sample_paths(system, 8, generator=rng)
    links = torchce.impair(paths, system, gain_error_db=0.5, phase_error_deg=5.0, generator=rng)
    estimate = kind(system)(links, 10.0, rng)
    # No paths between ideal arrays do better than the true ones, with their gains refitted.
    floor = median_db(nmse(paths, links, system))
    assert median_db(nmse(estimate.channel, links, system)) < floor + 0.5
    assert estimate.num_paths.median() <= 5


def test_a_weak_path_at_a_strong_ones_delay_is_not_taken_for_misfit(rng):
    paths = sample_paths(MEDIUM, 8, 3, generator=rng)
    gain = paths.gain.sgn() * torch.tensor([1, 3e-3, 2e-3])
    paths = replace(paths, gain=gain, delay=paths.delay[:, :1].expand(-1, 3))
    assert NOMP(MEDIUM, overhead=24)(paths, 50.0, rng).num_paths.tolist() == [3] * 8


@both
@pytest.mark.parametrize(
    "settings",
    [
        {"beam_squint": True, "bandwidth": 600e6},
        {"max_speed": 60.0},
        {"max_speed": 30.0, "hardware": DRIFTING, "feedback_delay": 1e-5},
        {"hardware": Hardware(evm=0.08)},
    ],
    ids=["squint", "motion", "drift", "evm"],
)
def test_the_error_is_near_the_bound_with_the_same_unknowns(kind, settings, rng):
    system = replace(MEDIUM, **settings)
    paths = sample_paths(system, 24, 2, generator=rng, speed=system.max_speed)
    scoring = {"time": 132 * system.symbol_time, "common_phase": system.hardware.drifts}
    estimate = kind(system)(paths, 5.0, rng)
    bound = torchce.cramer_rao_bound(paths, estimate.soundings, system, 5.0, **scoring).nmse
    assert 0.6 < (nmse(estimate.channel, paths, system, **scoring) / bound).median() < 1.7
    assert (estimate.channel.doppler is not None) == (system.max_doppler > 0)


@both
def test_noiseless_doppler_shifts_of_several_cycles_come_back(kind, rng):
    system = replace(MEDIUM, max_speed=250.0)
    paths = sample_paths(system, 4, 2, generator=rng, speed=250.0, dtype=torch.complex128)
    found = kind(system)(paths, math.inf, rng).channel
    torch.testing.assert_close(found.doppler.sort()[0], paths.doppler.sort()[0], rtol=0, atol=0.01)


def test_the_symbols_phases_are_fitted_on_a_recording(rng):
    mask = {"level_db": -45.0, "poles": [[1e4, 2.0]]}
    system = replace(MEDIUM, hardware=Hardware(phase_noise=mask))
    paths = sample_paths(system, 8, generator=rng)
    heard = NOMP(system)(paths, 10.0, rng)
    recorded = heard.samples[0].numpy(), 0.1, replace(heard.soundings[0], start=None)
    with pytest.warns(UserWarning, match="far more than the noise"):
        unaware = JointReceiver(MEDIUM, max_paths=6)(*recorded)
    errors = (
        nmse(it, paths, system, common_phase=True)
        for it in (JointReceiver(system)(*recorded), unaware)
    )
    aware, unaware = map(median_db, errors)
    assert aware < min(unaware - 10, -33)


def test_a_carrier_offset_has_the_other_sign_in_the_other_direction(rng):
    system = replace(MEDIUM, hardware=Hardware(cfo=2e3))
    paths = sample_paths(system, 8, 2, generator=rng)
    air = torchce.Air(paths, system, 20.0, rng)
    for uplink in (False, True):
        air.sound(torchce.Sounding(air.draw.normal(40, 64, 1), air.draw.normal(40, 64, 4), uplink))
    found = JointReceiver(system)(air.samples, air.noise_power, air.soundings)
    assert found.num_paths.tolist() == [2] * 8
    assert median_db(nmse(found, paths, system, common_phase=True)) < -45


@both
def test_an_offset_alone_does_not_spoil_a_later_score(kind, rng):
    system = replace(MEDIUM, hardware=Hardware(cfo=3e3))
    paths, later = sample_paths(system, 16, generator=rng), {"time": 2e-3, "common_phase": True}
    estimate = kind(system)(paths, -5.0, rng)
    bound = torchce.cramer_rao_bound(paths, estimate.soundings, system, -5.0, **later).nmse
    assert abs(median_db(nmse(estimate.channel, paths, system, **later) / bound)) < 2.5


def test_the_bound_counts_an_offset_that_is_not_forgiven(rng):
    system = replace(MEDIUM, max_speed=10.0, hardware=Hardware(cfo=300.0))
    paths = sample_paths(system, 2, generator=rng, speed=10.0)
    soundings = NOMP(system)(paths, 30.0, rng).soundings
    bound = torchce.cramer_rao_bound(paths, soundings, system, 30.0, time=1e-4).nmse
    # No sample tells a uniform offset from a Doppler shift.
    assert bound.tolist() == pytest.approx([(2 * math.pi * 300 * 1e-4) ** 2 / 3] * 2, rel=0.02)


def test_a_slot_with_next_to_no_distortion_does_not_decide_the_fit():
    system = replace(MEDIUM, hardware=Hardware(adc_bits=3))
    paths = sample_paths(system, 16, generator=seeded(1))
    estimate = AdaptiveEstimator(system, max_paths=16)(paths, 40.0, seeded(2))
    assert nmse(estimate.channel, paths, system).max() < 3e-3


def test_paths_near_endfire_get_the_alias_that_their_squint_shows(rng):
    system = System(
        bs_array=(4, 4), ud_array=(4, 4), subcarriers=64, bandwidth=4e9, beam_squint=True
    )
    paths = sample_paths(system, 64, 2, generator=rng, sector_deg=80)
    assert NOMP(system, max_paths=16, overhead=48)(paths, 30.0, rng).num_paths.max() <= 3


@both
def test_coarse_converters_cost_no_false_paths(kind, rng):
    system = replace(MEDIUM, hardware=Hardware(adc_bits=3))
    paths = sample_paths(system, 16, generator=rng)
    estimate = kind(system)(paths, 10.0, rng)
    assert estimate.num_paths.median() == 3 and not estimate.failed.any()
    assert median_db(nmse(estimate.channel, paths, system)) < -30


@pytest.mark.parametrize(
    ("kind", "name"), [(NOMP, "beams.combiner.phases"), (AdaptiveEstimator, "offsets")]
)
@pytest.mark.parametrize(
    ("snr_db", "settings"),
    [(-5.0, {}), (10.0, {}), (5.0, {"beam_squint": True, "max_speed": 30.0, "min_range": 0.2})],
)
def test_the_gradient_at_training_snrs_is_the_finite_difference(kind, name, snr_db, settings, rng):
    system = System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16, phase_bits=None, **settings)
    paths = sample_paths(
        system, 9, 2, generator=rng, dtype=torch.complex128, speed=system.max_speed
    )
    scheme = kind(system, overhead=32, learnable=True).double()
    weights = scheme.get_parameter(name)

    def loss():
        return nmse(scheme(paths, snr_db, seeded()).channel, paths, system).log()

    step = 1e-5 * torch.randn(weights.shape, generator=rng, dtype=weights.dtype)
    slopes = [
        (torch.autograd.grad(it, weights, retain_graph=True)[0] * step).sum() for it in loss()
    ]
    with torch.no_grad():
        weights += step
        up = loss()
        weights -= 2 * step
        differences = (up - loss()) / 2
    assert (torch.stack(slopes) / differences - 1).abs().nanmedian() < 0.15
