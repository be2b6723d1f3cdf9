import math
from dataclasses import replace

import pytest
import torch

import torchce
from torchce import Paths, System, Tracker, nmse, sample_paths

MEDIUM = System(bs_array=(8, 8), ud_array=(8, 8), subcarriers=32, bandwidth=50e6)


def median_db(estimate, channel, system=MEDIUM):
    return float(10 * nmse(estimate.channel, channel, system).median().log10())


def follow(tracker, frames, rng, snr_db=10.0):
    estimates = [None]
    for frame in frames:
        estimates.append(tracker(frame, snr_db, generator=rng, previous=estimates[-1]))
    return estimates[1:]


@pytest.fixture
def paths(rng):
    paths = sample_paths(MEDIUM, 8, 4, generator=rng)
    return replace(paths, gain=paths.gain.sgn() / 2)


def test_it_acquires_on_the_systems_overhead_and_then_sends_its_own(paths, rng):
    first, second = follow(Tracker(MEDIUM, overhead=10), [paths, paths], rng)
    assert [sum(it.shape[2] for it in each.samples) for each in (first, second)] == [132, 10]
    assert max(first.feedback_bits.max(), second.feedback_bits.max()) <= 96


def test_tracking_beats_estimating_afresh_on_the_same_symbols(rng):
    frames = torchce.sample_trajectories(MEDIUM, 8, 4, 6, generator=rng)
    tracked = follow(Tracker(MEDIUM, overhead=8), frames, rng)[-1]
    afresh = torchce.NOMP(MEDIUM, overhead=8)(frames[-1], 10.0, rng)
    assert median_db(tracked, frames[-1]) < min(median_db(afresh, frames[-1]) - 4, -35)


def test_it_finds_paths_that_appear_and_drops_and_recalls_those_that_go(paths, rng):
    counts = [3, 4, 2, 2, 4]
    frames = [replace(paths, mask=(torch.arange(4) < n).expand(8, -1)) for n in counts]
    estimates = follow(Tracker(MEDIUM), frames, rng)
    assert [int(each.num_paths.median()) for each in estimates] == counts
    assert [int(each.faded.num_paths.median()) for each in estimates] == [0, 0, 2, 2, 0]


def test_it_recovers_from_a_lost_link_and_from_an_empty_one(paths, rng):
    other = sample_paths(MEDIUM, 8, 3, generator=rng)
    frames = [paths, other, other, replace(other, gain=0 * other.gain), paths, paths]
    estimates = follow(Tracker(MEDIUM), frames, rng)
    assert estimates[3].num_paths.median() == 0
    assert max(median_db(estimates[it], frames[it]) for it in (2, 5)) < -40


def test_what_the_ud_sends_follows_from_the_message_alone(paths):
    def sent(previous):
        return Tracker(MEDIUM)(paths, 0.0, torch.Generator().manual_seed(1), previous=previous)

    paths = replace(paths, gain=paths.gain * torch.tensor([4, 3, 2, 1]))
    other = replace(paths, ud=paths.ud + 1e-4, bs=-paths.bs, delay=paths.delay / 2)
    one, two = sent(paths), sent(other)
    assert torch.equal(one.message, two.message)
    assert torch.equal(one.soundings[0].block, two.soundings[0].block)
    assert not torch.equal(one.soundings[0].combiner, two.soundings[0].combiner)
    for matrix in (4 * one.soundings[0].block, 8 * one.soundings[0].combiner):
        torch.testing.assert_close(matrix**8, torch.ones_like(matrix), atol=1e-4, rtol=0)


def test_what_it_carries_stays_bounded(rng):
    frames = [sample_paths(MEDIUM, 2, 4, generator=rng) for _ in range(8)]
    last = follow(Tracker(MEDIUM), frames, rng, snr_db=20.0)[-1]
    assert last.faded.mask.shape[1] == 16 and last.channel.gain.grad_fn is None


def test_gradients_reach_a_prediction_and_the_exploration(paths, rng):
    tracker = Tracker(MEDIUM, learnable=True)
    ud, bs = (each.clone().requires_grad_() for each in (paths.ud, paths.bs))
    estimate = tracker(paths, 10.0, rng, previous=replace(paths, ud=ud, bs=bs))
    loss = nmse(estimate.channel, paths, MEDIUM).log().mean()
    for gradient in torch.autograd.grad(loss, [ud, bs, tracker.exploration]):
        assert gradient.isfinite().all() and gradient.any()


def test_it_trains_frame_by_frame_on_a_detached_result(paths, rng):
    tracker = Tracker(MEDIUM, learnable=True)
    estimate = tracker(paths[:2], 10.0, rng)
    for _ in range(2):
        estimate = tracker(paths[:2], 10.0, rng, previous=estimate.detach())
        nmse(estimate.channel, paths[:2], MEDIUM).sum().backward()
    assert tracker.exploration.grad.all() and tracker.acquisition.offsets.grad is None


@pytest.mark.parametrize(
    "settings",
    [
        {"ud_array": (1, 1)},
        {"subcarriers": 1},
        {"ud_array": (32, 1), "min_range": 0.5, "beam_squint": True},
        {"max_speed": 20.0, "users": 2},
    ],
)
def test_a_noiseless_path_is_followed_on_any_link(settings, rng):
    system = System(**{"bs_array": (6, 4), "ud_array": (4, 3), "subcarriers": 16} | settings)
    paths = sample_paths(
        system, 2, 1, generator=rng, speed=system.max_speed, dtype=torch.complex128
    )
    estimates = follow(Tracker(system, overhead=24), [paths] * 3, rng, math.inf)
    assert median_db(estimates[-1], paths, system) < -80


def test_a_checkpoint_gives_the_same_tracker_back(paths, tmp_path):
    tracker = Tracker(MEDIUM, overhead=9, seed=3)
    torchce.save_estimator(tracker, tmp_path / "tracker.ckpt")
    ours, loaded = (
        follow(each, [paths] * 2, torch.Generator().manual_seed(1))[-1]
        for each in (tracker, torchce.load_estimator(tmp_path / "tracker.ckpt"))
    )
    assert torch.equal(ours.channel.gain, loaded.channel.gain)


def test_a_wrong_previous_is_named(paths):
    with pytest.raises(ValueError, match="previous has 3 links but channel has 8"):
        Tracker(MEDIUM)(paths, 0.0, previous=paths[:3])
    with pytest.raises(TypeError, match="last result or Paths, got Tensor"):
        Tracker(MEDIUM)(paths, 0.0, previous=paths.gain)


@pytest.mark.long
def test_ray_traced_drives_are_followed_on_twelve_symbols(reference_data, rng):
    system = System()
    drives = [torchce.load_paths(reference_data(f"drives/array{n}.npz"), system) for n in (0, 1, 3)]
    frames = [Paths.cat([each[frame] for each in drives]) for frame in range(8)]
    pairs = zip(follow(Tracker(system), frames, rng, snr_db=0.0), frames, strict=True)
    errors = torch.cat([nmse(found.channel, frame, system) for found, frame in pairs][1:])
    assert 10 * errors.median().log10() < -35
