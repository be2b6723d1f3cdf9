"""The joint receiver on samples whose timing and noise power nobody states."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch

import torchce
from torchce import JointReceiver, Sounding, System, nmse, sample_paths

LINES = System(bs_array=(4, 1), ud_array=(4, 1), subcarriers=128)
GUARDED = replace(LINES, pilot_subcarriers=[k for k in range(6, 123) if abs(k - 64) > 1])
DIGITAL = Sounding(torch.eye(4), torch.eye(4))


def recorded(paths, system, noise_power, rng):
    channel = paths.frequency_response(system)
    noise = torch.randn(channel.shape, dtype=channel.dtype, generator=rng)
    return (channel + noise_power**0.5 * noise)[:, :, None]


def mistimed(system, rng):
    """Each link has an offset of its own, and its first path is 30 dB under the strongest."""
    paths = sample_paths(system, 5, 3, generator=rng)
    offset = torch.tensor([[-40.0], [-6], [0], [9.5], [37]])
    delay = (torch.tensor([1.0, 12.3, 27]) + offset) / system.bandwidth
    return replace(paths, gain=paths.gain.sgn() * torch.tensor([0.03, 1, 0.3]), delay=delay)


@pytest.mark.parametrize("system", [LINES, GUARDED], ids=["whole", "guarded"])
@pytest.mark.parametrize("given", [1e-3, None])
def test_each_packets_timing_is_found_and_weak_early_paths_are_kept(system, given, rng):
    paths = mistimed(system, rng)
    found = JointReceiver(system).search(recorded(paths, system, 1e-3, rng), given, DIGITAL)
    assert not found.failed.any()
    assert nmse(found.paths, paths, system).max() < 3e-5
    torch.testing.assert_close(found.noise_power, torch.full((5,), 1e-3), rtol=0.12, atol=0)


@pytest.mark.parametrize("kind", [torchce.NOMP, torchce.AdaptiveEstimator])
def test_the_schemes_find_the_timing_of_a_dense_channel(kind, rng):
    dense = mistimed(LINES, rng).frequency_response(LINES)
    with pytest.warns(UserWarning, match="time_of_flight"):
        estimate = kind(LINES, overhead=24)(dense, 30.0, rng)
        assert nmse(estimate.channel, dense, LINES).max() < 1e-5


def test_the_noise_power_is_that_at_an_antenna_whatever_the_combiner(small, rng):
    system = replace(small, subcarriers=64)
    air = torchce.Air(
        sample_paths(system, 3, generator=rng), system, torch.tensor([-10.0, 10, 40]), rng
    )
    air.downlink(air.draw.normal(20, 35, 2), 7 * air.draw.normal(20, 48, 3))
    found = JointReceiver(system).search(air.samples, None, air.soundings)
    torch.testing.assert_close(found.noise_power, air.noise_power, rtol=0.08, atol=0)


def test_noise_that_no_delay_is_free_to_show_is_asked_for(rng):
    system = replace(LINES, cyclic_prefix=128)
    samples = recorded(sample_paths(system, 1, generator=rng), system, 0.1, rng)
    with pytest.raises(ValueError, match="give noise_power, or a shorter cyclic_prefix"):
        JointReceiver(system)(samples, None, DIGITAL)


def test_noise_does_not_move_the_timing(rng):
    samples = recorded(sample_paths(LINES, 64, 2, generator=rng), LINES, 10.0, rng)
    free, fixed = (
        JointReceiver(LINES)(samples, 10.0, DIGITAL, synchronised=it) for it in (False, True)
    )
    assert torch.equal(free.gain, fixed.gain)


@pytest.mark.parametrize("cause", ["timing", "noise_power", "cap"])
def test_a_failed_fit_is_marked_for_each_link_and_warns_once(cause, rng):
    paths = sample_paths(LINES, 2, 3, generator=rng)
    paths = replace(paths, gain=paths.gain.sgn())
    noise_power = torch.tensor([0.01, 1e-3 if cause == "noise_power" else 0.01])
    paths.mask[:, 2] = torch.tensor([False, cause == "cap"])
    paths.delay[1] += (cause == "timing") * 60 / LINES.bandwidth
    receiver = JointReceiver(LINES, max_paths=3)
    samples = recorded(paths, LINES, 0.01, rng)
    with pytest.warns(UserWarning, match="of 2 links, the joint receiver .* Likely causes") as said:
        results = [
            receiver.search(samples, noise_power, DIGITAL, synchronised=True) for _ in range(2)
        ]
    assert len(said) == 1 and all(it.failed.tolist() == [False, True] for it in results)


def test_training_is_marked_but_not_warned(rng):
    scheme = torchce.NOMP(LINES, overhead=8, max_paths=1, learnable=True)
    with warnings.catch_warnings(action="error"):
        assert scheme(sample_paths(LINES, 2, 3, generator=rng), 20.0, rng).failed.all()


@pytest.mark.filterwarnings("ignore:of 10 links")
def test_ten_measured_wifi_packets_are_fitted_as_the_file_stands(reference_data):
    packets = scipy.io.loadmat(reference_data("measured-wifi/csi_data.mat"))["csi_data"]
    used = np.isfinite(packets).all((0, 2, 3)).nonzero()[0]
    system = replace(LINES, subcarriers=256, bandwidth=80e6, pilot_subcarriers=used)
    found = JointReceiver(system, max_paths=32)(packets[:, :, None], None, DIGITAL)
    fitted, measured = found.frequency_response(system)[:, used].numpy(), packets[:, used]
    left, whole = (np.square(np.abs(it)).sum((1, 2, 3)) for it in (fitted - measured, measured))
    assert (left / whole).max() < 0.03
