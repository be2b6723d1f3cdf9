"""The joint schemes and the bound with several transmit beams in each symbol."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchce
from torchce import NOMP, AdaptiveEstimator, Hardware, JointReceiver, Sounding, Tracker, nmse
from torchce.receivers.joint.neighbours import from_groups, in_groups, neighbours_together

SYSTEM = torchce.System(bs_array=(6, 4), ud_array=(4, 5), subcarriers=32)
GUARDED = [k for k in range(3, 30) if k != 16]


def decibels(errors):
    return float(10 * errors.log10().median())


def exact_paths(system, rng, links=3, count=3):
    return torchce.sample_paths(system, links, count, generator=rng, dtype=torch.complex128)


@pytest.mark.parametrize("kind", [NOMP, AdaptiveEstimator])
@pytest.mark.parametrize(
    ("beams", "changes"),
    [
        (4, {}),
        (3, {"pilot_subcarriers": GUARDED}),
        (2, {"pilot_subcarriers": list(range(1, 32, 2))}),
        (4, {"beam_squint": True, "max_speed": 30.0}),
        (2, {"beam_squint": True, "bandwidth": 20e9}),
    ],
    ids=["full", "guard_bands", "comb", "squint_and_motion", "wide_band"],
)
def test_noiseless_paths_come_back(kind, beams, changes, rng):
    system = replace(SYSTEM, **changes)
    paths = exact_paths(system, rng, links=2, count=2)
    estimate = kind(system, overhead=24, tx_beams=beams)(paths, math.inf, rng)
    assert decibels(nmse(estimate.channel, paths, system).max()) < -80
    assert {each.tx_beams for each in estimate.soundings} == {beams}
    assert sum(each.shape[2] * each.shape[4] for each in estimate.samples) == 24


@pytest.mark.parametrize("samples", [0.0, 0.4, 7.3, 7.9])
def test_the_beams_together_tell_apart_the_delays_that_one_comb_aliases(samples, rng):
    paths = torchce.sample_paths(SYSTEM, 4, 1, generator=rng)
    paths = replace(paths, delay=torch.full_like(paths.delay, samples / SYSTEM.bandwidth))
    found = NOMP(SYSTEM, overhead=24, tx_beams=4)(paths, 30.0, rng).channel
    assert found.num_paths.tolist() == [1] * 4
    assert (found.delay[:, 0] * SYSTEM.bandwidth - samples).abs().max() < 0.01


def test_rounds_with_different_numbers_of_beams_are_fitted_together(rng):
    paths = exact_paths(SYSTEM, rng)
    air = torchce.Air(paths, SYSTEM, math.inf, rng)
    air.downlink(air.draw.normal(6, 24, 2, 3), air.draw.normal(6, 20, 4))
    air.uplink(air.draw.normal(6, 20, 1, 2), air.draw.normal(6, 24, 4))
    air.downlink(air.draw.normal(6, 24, 1), air.draw.normal(6, 20, 4))
    found = JointReceiver(SYSTEM)(air.samples, air.noise_power, air.soundings)
    assert decibels(nmse(found, paths, SYSTEM).max()) < -100


def test_the_bound_is_that_of_the_combs_as_separate_soundings(rng):
    paths = exact_paths(SYSTEM, rng)
    (sounding,) = NOMP(SYSTEM, overhead=12, tx_beams=4)(paths, 10.0, rng).soundings
    apart = [
        Sounding(sounding.block[..., c], sounding.combiner, subcarriers=range(c, 32, 4))
        for c in range(4)
    ]
    whole, parts = (torchce.cramer_rao_bound(paths, it, SYSTEM, 10.0) for it in (sounding, apart))
    torch.testing.assert_close(whole.nmse, parts.nmse)


@pytest.mark.parametrize("hardware", [Hardware(), Hardware(phase_noise="tr38803", adc_bits=4)])
def test_nomp_reaches_its_bound(hardware, rng):
    system = replace(SYSTEM, hardware=hardware)
    paths = torchce.sample_paths(system, 64, 2, generator=rng)
    estimate = NOMP(system, overhead=24, tx_beams=4)(paths, 5.0, rng)
    bound = torchce.cramer_rao_bound(paths, estimate.soundings, system, 5.0, common_phase=True)
    ratio = nmse(estimate.channel, paths, system, common_phase=True) / bound.nmse
    assert abs(decibels(ratio)) < 1


def test_four_beams_gain_on_a_rich_link_and_its_paths_stay_under_the_cap(rng):
    system = torchce.System(bs_array=(8, 8), ud_array=(8, 8), subcarriers=32, bandwidth=50e6)
    paths = torchce.sample_cdl(system, 2, "C", generator=rng)
    one, four = (NOMP(system, overhead=96, tx_beams=it)(paths, 5.0, rng) for it in (1, 4))
    assert four.num_paths.max() > 96 and not four.failed.any()
    gain = nmse(one.channel, paths, system) / nmse(four.channel, paths, system)
    assert decibels(gain) > 3


def test_many_paths_that_are_all_strong_get_no_further_rays(rng):
    system = torchce.System(bs_array=(8, 8), ud_array=(8, 8), subcarriers=32)
    paths = torchce.sample_paths(system, 1, 40, generator=rng)
    paths = replace(paths, gain=paths.gain.sgn())
    estimate = NOMP(system, overhead=96, tx_beams=4)(paths, 20.0, rng)
    assert estimate.num_paths.tolist() == [40]
    bound = torchce.cramer_rao_bound(paths, estimate.soundings, system, 20.0)
    assert decibels(nmse(estimate.channel, paths, system) / bound.nmse) < 1.5


@pytest.mark.parametrize("kind", [NOMP, AdaptiveEstimator, Tracker])
def test_only_the_default_cap_grows_with_the_beams_and_a_checkpoint_keeps_both(kind, tmp_path):
    assert kind(SYSTEM).max_paths == kind(SYSTEM, tx_beams=4, max_paths=96).max_paths == 96
    torchce.save_estimator(kind(SYSTEM, tx_beams=4), tmp_path / "scheme.ckpt")
    loaded = torchce.load_estimator(tmp_path / "scheme.ckpt")
    assert (loaded.tx_beams, loaded.max_paths) == (4, 384)
    with pytest.raises(ValueError, match="tx_beams=5"):
        kind(SYSTEM, tx_beams=5)


def test_the_tracker_follows_a_link_on_three_symbols(rng):
    paths = torchce.sample_paths(SYSTEM, 8, 3, generator=rng)
    tracker = Tracker(SYSTEM, overhead=3, tx_beams=4)
    estimate = tracker(paths, 20.0, rng, previous=tracker(paths, 20.0, rng))
    assert estimate.soundings[0].tx_beams == 4
    assert decibels(nmse(estimate.channel, paths, SYSTEM)) < -35


def test_the_gradient_by_a_beam_is_a_finite_difference(rng):
    system = replace(SYSTEM, phase_bits=None)
    paths, scheme = exact_paths(system, rng), NOMP(system, overhead=16, tx_beams=4, learnable=True)
    phases = scheme.double().beams.precoder.phases

    def loss():
        estimate = scheme(paths, 30.0, torch.Generator().manual_seed(1))
        return nmse(estimate.channel, paths, system).log().sum()

    (gradient,) = torch.autograd.grad(loss(), phases)
    step = 1e-3 * gradient / gradient.norm()
    with torch.no_grad():
        phases += step
        above = loss()
        phases -= 2 * step
        change = (above - loss()) / 2
    assert change == pytest.approx(float((gradient * step).sum()), rel=0.05)


@given(st.integers(2, 40), st.integers(1, 6), st.integers(0, 2**16))
def test_a_links_groups_are_a_permutation_that_its_padding_does_not_change(count, size, seed):
    places = torch.randn(1, count + 7, 3, generator=torch.Generator().manual_seed(seed))
    mask = (torch.arange(count + 7) < count)[None]
    order = neighbours_together(places, mask, size)
    assert sorted(order[0, :count].tolist()) == list(range(count))
    assert torch.equal(
        order[:, :count], neighbours_together(places[:, :count], mask[:, :count], size)
    )
    assert torch.equal(from_groups(in_groups(places[:, None], size), count + 7), places[:, None])


def test_clusters_of_a_groups_size_become_the_groups(rng):
    cluster = torch.randperm(24, generator=rng) % 4
    centres = 10.0 * torch.tensor([[0, 0], [0, 1], [3, 0], [3, 1]])
    places = centres[cluster] + torch.randn(24, 2, generator=rng)
    order = neighbours_together(places[None], torch.ones(1, 24, dtype=torch.bool), 6)
    assert all(len(set(group.tolist())) == 1 for group in cluster[order].view(4, 6))
