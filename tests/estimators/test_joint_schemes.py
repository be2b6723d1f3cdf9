"""NOMP and the adaptive loop."""

import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchce
from torchce import NOMP, AdaptiveEstimator, Paths, System, nmse, sample_paths
from torchce.channel.steering import wrap
from torchce.radio.plan import Plan, PlanCode

both = pytest.mark.parametrize("kind", [NOMP, AdaptiveEstimator])
MEDIUM = System(bs_array=(8, 8), ud_array=(8, 8), subcarriers=32)


def errors_db(scheme, channel, snr_db, seed=1):
    estimate = scheme(channel, snr_db, torch.Generator().manual_seed(seed))
    return 10 * nmse(estimate.channel, channel, scheme.system).log10()


@both
def test_without_noise_three_paths_come_back_exactly(kind, rng):
    paths = sample_paths(System(), 8, 3, generator=rng, dtype=torch.complex128)
    assert errors_db(kind(System()), paths, math.inf).max() < -120


@both
def test_noise_alone_seldom_gives_a_path(kind, small, rng):
    estimate = kind(small)(sample_paths(small, 200, 0, generator=rng), 0.0, rng)
    assert (estimate.num_paths == 0).float().mean() >= 0.95


@both
def test_the_error_is_near_the_cramer_rao_bound_of_the_soundings(kind, rng):
    paths = sample_paths(MEDIUM, 48, 3, generator=rng)
    estimate = kind(MEDIUM)(paths, 0.0, rng)
    bound = torchce.cramer_rao_bound(paths, estimate.soundings, MEDIUM, 0.0).nmse
    assert 0.7 < (nmse(estimate.channel, paths, MEDIUM) / bound).median() < 1.25


def test_focusing_gains_over_ten_decibels_on_few_paths(rng):
    paths = sample_paths(MEDIUM, 24, 3, generator=rng)
    open_loop, closed = (errors_db(kind(MEDIUM), paths, -5.0) for kind in (NOMP, AdaptiveEstimator))
    assert closed.median() < open_loop.median() - 10


def test_on_a_rich_link_the_ud_does_not_focus_and_nothing_is_lost(rng):
    paths = torchce.sample_cdl(MEDIUM, 2, "A", delay_spread=4e-9, generator=rng)
    estimate = AdaptiveEstimator(MEDIUM)(paths, 10.0, rng)
    assert estimate.feedback_bits.tolist() == [8, 8]
    error_db = 10 * nmse(estimate.channel, paths, MEDIUM).log10().mean()
    assert error_db < errors_db(NOMP(MEDIUM), paths, 10.0).mean() + 1.5 < -20


def test_the_second_round_finds_paths_that_the_first_missed(rng):
    paths = sample_paths(MEDIUM, 48, 1, generator=rng)
    faint = Paths(paths.gain.sgn(), paths.delay, paths.ud, paths.bs)
    estimate = AdaptiveEstimator(MEDIUM)(faint, -35.0, rng)
    missed = estimate.first_round.num_paths == 0
    assert (nmse(estimate.channel, faint, MEDIUM)[missed] < 0.3).sum() >= 5


@both
@pytest.mark.parametrize("bits", [1, 3])
def test_every_phase_is_one_that_the_shifters_can_take(kind, bits, rng):
    system = replace(MEDIUM, phase_bits=bits)
    channel = Paths.cat(
        [f(system, 2, generator=rng) for f in (sample_paths, torchce.sample_clusters)]
    )
    for sounding in kind(system)(channel, 10.0, rng).soundings:
        # The first links have few paths, so one RF chain sends at a time, with a pilot of 1.
        for matrix in (8 * sounding.combiner, 4 * sounding.block[:2]):
            torch.testing.assert_close(matrix**2**bits, torch.ones_like(matrix), atol=1e-4, rtol=0)


def test_what_the_ud_sends_follows_from_the_counted_bits(rng):
    scheme = AdaptiveEstimator(MEDIUM)
    estimate = scheme(sample_paths(MEDIUM, 12, (0, 16), generator=rng), 10.0, rng)
    assert estimate.feedback_bits.max() <= 96
    counted = estimate.message & (torch.arange(96) < estimate.feedback_bits[:, None])
    block = AdaptiveEstimator(MEDIUM)._ud_block(counted, torch.complex64)
    sent = estimate.soundings[1].block
    torch.testing.assert_close(2 * block / block.norm(dim=2, keepdim=True), sent[..., None])


@given(
    array=st.tuples(*[st.sampled_from([1, 2, 5, 12, 64])] * 2),
    share=st.floats(0, 1),
    probes=st.integers(0, 7),
)
def test_a_plan_arrives_within_half_a_cell_in_at_most_96_bits(array, share, probes):
    code = PlanCode(System(ud_array=array))
    paths = round(share * code.max_paths)
    probes = max(min(probes, code.max_fine_targets - paths), 0)
    seeded = torch.Generator().manual_seed(paths)
    steps = (20 * torch.rand(1, 40, 2, generator=seeded).double() - 10) * (torch.tensor(array) > 1)
    message, sent = code.encode(Plan(torch.tensor([paths]), torch.tensor([probes]), steps))
    plan, cell = code.decode(message & sent, torch.float64)
    assert message.shape == (1, 96) and (int(plan.paths), int(plan.probes)) == (paths, probes)
    error = wrap(plan.waves[:, : paths + probes] - steps[:, : paths + probes])
    assert (error.abs() <= cell / 2 + 1e-12).all()


@pytest.mark.parametrize("overhead", [2, 15, 37])
@both
def test_any_overhead_is_spent_exactly(kind, overhead, small, rng):
    estimate = kind(small, overhead=overhead)(sample_paths(small, 2, generator=rng), 0.0, rng)
    assert sum(each.shape[2] * each.shape[4] for each in estimate.samples) == overhead


def test_users_share_the_adaptive_loops_symbols_but_not_nomps(small, rng):
    system, paths = replace(small, users=3), sample_paths(small, 3, generator=rng)
    for kind, heard, overhead in ((NOMP, 31, 31), (AdaptiveEstimator, 10, 30)):
        scheme = kind(system, overhead=31)
        assert sum(each.shape[2] for each in scheme(paths, 0.0, rng).samples) == heard
        assert scheme.overhead == overhead
    with pytest.raises(ValueError, match="give at least 6, or use NOMP"):
        AdaptiveEstimator(system, overhead=5)


@both
@pytest.mark.parametrize("snr_db", [-15.0, 30.0, math.inf])
def test_gradients_are_finite_on_coincident_paths_and_empty_links(kind, snr_db, small, rng):
    paths = sample_paths(small, 12, (0, 3), generator=rng)
    fields = [paths.gain, paths.delay, paths.ud, paths.bs]
    for field in fields[1:]:
        field[::2, 1] = field[::2, 0]
    scheme, leaves = kind(small, learnable=True), [each.requires_grad_() for each in fields]
    channel = Paths(*leaves, paths.mask)
    estimate = scheme(channel, snr_db, rng)
    loss = (nmse(estimate.channel, channel, small) + 1e-9).log().sum()
    for gradient in torch.autograd.grad(loss, [*leaves, *scheme.parameters()]):
        assert gradient.isfinite().all() and gradient.any()


@pytest.mark.long
@both
def test_the_public_cdl_d_links_are_estimated(kind, reference_data):
    paths = torchce.load_paths(reference_data("3gpp/cdl_d.npz"), System())[:2]
    assert errors_db(kind(System()), paths, 0.0).max() < -21
