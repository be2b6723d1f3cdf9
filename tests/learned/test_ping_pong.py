"""Active sensing keeps to its protocol and to its hardware, whatever its weights."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchce
from torchce import Air, beamforming_gain, sample_paths
from torchce.learned.ping_pong import LearnedFixedBeams, PingPong

SYSTEM = torchce.System(
    bs_array=(6, 2), ud_array=(8, 1), bs_rf_chains=1, ud_rf_chains=1, subcarriers=1, tx_power=1
)
FREE = replace(SYSTEM, phase_bits=None)


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def beams_of(estimate):
    """All sensing beams, and then the two beams for data, each up to a common phase."""
    sensing = [it[:, 0, :, 0] for each in estimate.soundings for it in (each.block, each.combiner)]
    data = estimate.channel[:, 0, :, 0], estimate.channel[:, 0, 0, :]
    return [*sensing, *(it / it.norm(dim=1, keepdim=True) for it in data)]


def test_the_arrays_send_in_turn_and_feed_nothing_back(rng):
    estimate = PingPong(SYSTEM, overhead=6, width=8)(sample_paths(SYSTEM, 3, generator=rng), 0.0)
    assert [each.uplink for each in estimate.soundings] == [False, True] * 3
    assert not estimate.feedback_bits.any()


@pytest.mark.parametrize("uplink", [False, True])
def test_each_array_chooses_its_beams_from_its_own_samples_alone(uplink, monkeypatch, rng):
    scheme, sound = PingPong(FREE, width=8), Air.sound
    paths = sample_paths(FREE, 3, generator=rng)
    first = scheme(paths, 10.0, rng)

    def replay(air, sounding):
        """One array receives what it did before, and the other something new."""
        earlier, fresh = first.samples[len(air.samples)], sound(air, sounding)
        return earlier if sounding.uplink == uplink else fresh

    monkeypatch.setattr(Air, "sound", replay)
    second = scheme(sample_paths(FREE, 3, generator=rng), 10.0, rng)
    same = [
        torch.allclose(a * a[:, :1].sgn().conj(), b * b[:, :1].sgn().conj(), atol=1e-5)
        for a, b in zip(beams_of(first), beams_of(second), strict=True)
    ]
    # A round has the BS's block, the UD's combiner, the UD's block and the BS's combiner.
    at_bs = [True, False, False, True] * 4 + [False, True]
    assert all(kept for kept, bs in zip(same, at_bs, strict=True) if bs == uplink)
    assert same[4:] == [bs == uplink for bs in at_bs[4:]]


@pytest.mark.parametrize("kind", [PingPong, LearnedFixedBeams])
def test_in_evaluation_every_beam_is_one_of_3_bit_phase_shifters(kind, rng):
    scheme, paths = kind(SYSTEM, width=8), sample_paths(SYSTEM, 3, generator=rng)
    scheme.shifters.set_progress(0.1)

    def on_levels(beam):
        eighth_power = (beam * math.sqrt(beam.shape[1])) ** 8
        return torch.allclose(eighth_power, torch.ones_like(beam), atol=1e-4)

    assert not any(map(on_levels, beams_of(scheme(paths, 0.0, rng))))
    assert all(map(on_levels, beams_of(scheme.eval()(paths, 0.0, rng))))


def test_fixed_beams_are_the_same_on_every_link(rng):
    estimate = LearnedFixedBeams(FREE, width=8)(sample_paths(FREE, 3, generator=rng), 0.0, rng)
    assert [len(beam) for beam in beams_of(estimate)] == [1] * 16 + [3, 3]


def test_the_common_phase_of_the_channel_changes_no_gain(rng):
    scheme, paths = PingPong(FREE, width=8), sample_paths(FREE, 8, generator=rng)
    turned = replace(paths, gain=paths.gain * complex(0.6, 0.8))
    gains = [beamforming_gain(scheme(it, math.inf).channel, it, FREE) for it in (paths, turned)]
    torch.testing.assert_close(*gains, rtol=1e-2, atol=1e-2)


def test_the_untrained_matched_filter_beats_random_beams(rng):
    paths = sample_paths(FREE, 200, 1, generator=rng)
    gain = beamforming_gain(PingPong(FREE, width=8)(paths, 10.0, rng).channel, paths, FREE)
    assert gain.mean() > 5  # Random beams give 1.


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"overhead": 7}, "overhead must be even"),
        ({"overhead": 0}, "overhead must be an integer"),
        ({"width": 1.5}, "width must be an integer"),
    ],
)
def test_bad_sizes_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        PingPong(SYSTEM, **options)


@pytest.mark.parametrize("system", [SYSTEM, FREE], ids=["3_bits", "unit_norm"])
@pytest.mark.parametrize("kind", [PingPong, LearnedFixedBeams])
def test_the_export_holds_the_fixed_beams_that_are_transmitted(kind, system, rng, tmp_path):
    scheme = kind(system, overhead=4, width=8).eval()
    torchce.export_design(scheme, tmp_path / "design.npz")
    arrays = np.load(tmp_path / "design.npz")
    first = scheme(sample_paths(system, 2, generator=rng), 0.0, rng).soundings[0]
    for name, used in (("bs_transmit", first.block), ("ud_receive", first.combiner.conj())):
        if system.phase_bits is None:
            weights = arrays[f"{name}_weights"][0]
        else:
            weights = np.exp(2j * np.pi * arrays[f"{name}_codes"][0] / 8) / used.shape[2] ** 0.5
        assert np.allclose(weights, used[0, 0, :, 0].numpy(force=True), atol=1e-5)
