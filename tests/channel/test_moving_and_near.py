"""Speeds, ranges and trajectories of the random models."""

import math
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

from torchce import System, sample_cdl, sample_clusters, sample_paths, sample_trajectories

SYSTEM, LIGHT = System(), 299_792_458.0
MODELS = [sample_paths, partial(sample_clusters, k_factor_db=3.0), partial(sample_cdl, model="D")]


def seeded():
    return torch.Generator().manual_seed(0)


def unit(direction):
    cosines = direction / math.pi
    return torch.cat([(1 - cosines.square().sum(-1, True)).sqrt(), cosines], -1)


@pytest.mark.parametrize("sample", MODELS)
def test_a_speed_and_ranges_add_to_the_links_that_a_seed_gave_before(sample):
    plain = sample(SYSTEM, 50, generator=seeded())
    full = sample(SYSTEM, 50, generator=seeded(), speed=20.0, ranges=(2, 10))
    assert plain.doppler is None and plain.ud_range is None
    torch.testing.assert_close({k: vars(full)[k] for k in vars(plain)}, vars(plain), rtol=0, atol=0)
    assert full.doppler.abs().max() * SYSTEM.wavelength == pytest.approx(19.5, abs=0.5001)
    for distance in (full.ud_range, full.bs_range):
        assert [distance.min(), distance.max()] == pytest.approx([2.2, 9.8], abs=0.2)


@pytest.mark.parametrize("sample", MODELS)
def test_a_system_with_a_least_range_gets_sources_up_to_five_times_as_far(sample, rng):
    system = replace(SYSTEM, min_range=3.0)
    distance = sample(system, 100, generator=rng).bs_range
    assert [distance.min(), distance.max()] == pytest.approx([3.2, 14.8], abs=0.2)
    assert sample(system, 1, generator=rng, ranges=(math.inf, math.inf)).bs_range is None


@pytest.mark.parametrize(("sample", "rays"), zip(MODELS[1:], (10, 20), strict=True))
def test_a_cluster_has_one_range_and_a_line_of_sight_one_for_both_ends(sample, rays, rng):
    paths = sample(SYSTEM, 2, generator=rng, ranges=(2, 10))
    assert paths.ud_range[:, 0].tolist() == paths.bs_range[:, 0].tolist()
    assert paths.bs_range[:, 1:].unflatten(1, (-1, rays)).std(2).max() < 1e-6


@pytest.mark.parametrize("sample", MODELS[:2])
def test_all_shifts_of_a_link_come_from_one_level_velocity(sample, rng):
    paths = sample(SYSTEM, 300, 5, generator=rng, speed=20.0, dtype=torch.complex128)
    shifts = paths.doppler[..., None] * SYSTEM.wavelength
    x, y, z = torch.linalg.lstsq(unit(paths.ud), shifts).solution[..., 0].T
    assert (x.hypot(y) - 20).abs().max() < 1e-6 and z.abs().max() < 1e-6
    assert stats.kstest(y.atan2(x), stats.uniform(-math.pi, 2 * math.pi).cdf).pvalue > 0.01


# Sionna PHY 2.2's downlink `CDL` at 30 GHz with `min_speed = max_speed`, a 38.901 element at the
# BS and an omnidirectional one at the UD, over 20,000 links. The standard error is up to 0.006.
@pytest.mark.parametrize(
    ("model", "theirs"),
    [
        ("A", [0.951, 0.817, 0.413, -0.002, 0.022]),
        ("C", [0.947, 0.800, 0.355, -0.115, -0.065]),
        ("D", [0.950, 0.812, 0.398, -0.028, -0.037]),
    ],
)
def test_the_correlation_in_time_is_sionnas(model, theirs, rng):
    paths = sample_cdl(SYSTEM, 1500, model, generator=rng, speed=10.0)
    lags = SYSTEM.wavelength / 10 * np.array([0.1, 0.2, 0.4, 0.8, 1.6])
    ours = [(paths.at(lag).gain * paths.gain.conj()).sum(1).mean().real for lag in lags]
    assert ours == pytest.approx(theirs, abs=0.04)


def test_a_ud_that_drives_towards_a_source_sees_a_higher_frequency(rng):
    # The line of sight and the rays around it arrive from nearly one direction.
    paths = sample_cdl(SYSTEM, 200, "D", generator=rng, speed=10.0, dtype=torch.complex128)
    velocity = torch.linalg.lstsq(unit(paths.ud[:, :21]), paths.doppler[:, :21, None]).solution
    assert (velocity.norm(dim=1) * SYSTEM.wavelength - 10).abs().max() < 1e-6


def test_advice_on_rays_past_the_symbol_can_be_followed():
    with pytest.warns(UserWarning, match="cyclic_prefix=194 with at least as many subcarriers"):
        sample_cdl(System(cyclic_prefix=128), 1, delay_spread=100e-9)
    system = System(cyclic_prefix=194, subcarriers=194)
    assert sample_cdl(system, 1, delay_spread=100e-9).delay.max() < system.max_delay


@pytest.mark.parametrize("sample", [*MODELS, sample_trajectories])
def test_a_batch_that_cannot_fit_is_refused_by_name(sample):
    with pytest.raises(ValueError, match=r"batch=1,000,000,000,000 .* the limit"):
        sample(SYSTEM, 10**12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"speed": -1}, "speed must be a finite number"),
        ({"ranges": (5, 2)}, r"ranges must be a pair \(near, far\)"),
        ({"ranges": 5}, r"ranges must be a pair \(near, far\)"),
        ({"ranges": (0, 2)}, "each entry of ranges must be a finite number above 0"),
        ({"range_spread": 1.0}, "need sources at a finite range"),
        ({"ranges": (2, 3), "delay_from_range": True}, "needs cyclic_prefix=128"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        sample_clusters(SYSTEM, 1, **options)


def test_trajectories_turn_and_stretch_as_their_doppler_shifts_say(rng):
    system, step = replace(SYSTEM, min_range=1.0), 1e-4
    options = {"speed": 30.0, "frame_time": step, "lifetime": math.inf, "dtype": torch.complex128}
    one, two = sample_trajectories(system, 50, 3, 2, generator=rng, **options)
    kept = one.mask & two.mask & (one.delay > 1e-10)
    shift = (one.doppler + two.doppler) / 2
    torch.testing.assert_close((two.delay - one.delay)[kept] / step * -30e9, shift[kept])
    turn = (two.gain / one.gain)[kept]
    torch.testing.assert_close(turn, (2j * math.pi * shift[kept] * step).exp(), rtol=0, atol=1e-6)
    # Each end sees the other's image move by the UD's own step.
    at_ud = unit(one.ud) * one.ud_range[..., None] - unit(two.ud) * two.ud_range[..., None]
    at_bs = unit(one.bs) * one.bs_range[..., None] - unit(two.bs) * two.bs_range[..., None]
    assert (at_ud - at_ud[:, :1])[kept].abs().max() < 1e-9
    for moved in (at_ud, at_bs):
        assert (moved[kept].norm(dim=-1) / step - 30).abs().max() < 1e-6


def test_paths_appear_and_vanish_at_the_rate_of_their_lifetime(rng):
    frames = sample_trajectories(SYSTEM, 200, 3, 30, generator=rng, speed=0.0, lifetime=0.2)
    mask, gain = (torch.stack([getattr(it, name) for it in frames]) for name in ("mask", "gain"))
    assert mask.any(2).all() and mask.sum(2).float().mean() == pytest.approx(3, abs=0.15)
    assert gain.abs().square().sum(2).mean() == pytest.approx(1, abs=0.1)
    gone = (gain[1:] != gain[:-1])[mask[:-1]]
    assert gone.float().mean() == pytest.approx(1 - math.exp(-0.05), rel=0.1)


def test_fast_paths_stay_within_the_prefix(rng):
    frames = sample_trajectories(SYSTEM, 20, 3, 40, generator=rng, speed=200.0, lifetime=math.inf)
    delay = torch.cat([frame.delay[frame.mask] for frame in frames])
    assert delay.min() >= 0 and 0.9 < delay.max() / SYSTEM.max_delay <= 1
