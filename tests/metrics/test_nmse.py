import warnings
from dataclasses import replace

import pytest
import torch

from torchce import nmse, sample_paths, spectral_efficiency


@pytest.mark.parametrize("dense", [(0, 0), (0, 1), (1, 0), (1, 1)])
def test_nmse_is_the_ratio_of_dense_energies(small, rng, dense):
    pair = [sample_paths(small, 3, n, generator=rng, dtype=torch.complex128) for n in ((1, 4), 2)]
    ours, true = matrices = [each.frequency_response(small) for each in pair]
    expected = (ours - true).abs().square().sum((1, 2, 3)) / true.abs().square().sum((1, 2, 3))
    given = [matrices[i] if dense[i] else pair[i] for i in range(2)]
    torch.testing.assert_close(nmse(*given, small), expected, rtol=1e-12, atol=0)


def test_single_precision_resolves_an_error_of_minus_100_db(small, rng):
    true = sample_paths(small, 4, 3, generator=rng)
    ours = type(true)(true.gain * (1 + 2**-17), true.delay, true.ud, true.bs)
    assert nmse(ours, true, small).tolist() == pytest.approx([2**-34] * 4, rel=0.05)


def test_empty_estimates_and_empty_links_score_one_or_zero(small, rng):
    some, none = (sample_paths(small, 2, n, generator=rng) for n in (2, 0))
    assert nmse(none, some, small).tolist() == nmse(some, none, small).tolist() == [1, 1]
    assert nmse(none, none, small).tolist() == [0, 0]


def test_batches_of_different_sizes_are_refused(small, rng):
    paths = sample_paths(small, 2, 2, generator=rng)
    with pytest.raises(ValueError, match="estimate has 1 links but channel has 2"):
        nmse(paths[0], paths, small)


def test_only_the_true_channel_is_warned_of(small, rng):
    channel = sample_paths(small, 2, generator=rng)
    late = replace(channel, delay=channel.delay + 1.5 * small.max_delay)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        nmse(late, channel.frequency_response(small), small)
        spectral_efficiency(late, channel, small, 0.0)
    with pytest.warns(UserWarning, match="cyclic prefix"):
        spectral_efficiency(channel, late, small, 0.0)


@pytest.mark.parametrize("route", ["gram", "many paths", "dense"])
@pytest.mark.parametrize("common_phase", [False, True])
def test_both_channels_are_taken_at_the_time_and_one_phase_is_forgiven(
    small, rng, route, common_phase
):
    count = 700 if route == "many paths" else 2
    true = sample_paths(small, 2, count, generator=rng, dtype=torch.complex128, speed=3.0)
    found = replace(true, gain=0.9j * true.gain, doppler=1.2 * true.doppler)
    ours, theirs = (each.at(1e-3).frequency_response(small) for each in (found, true))
    if route == "dense":
        found = ours  # It has no Doppler shifts, and is held still.
    if common_phase:
        ours = ours * (ours.conj() * theirs).sum((1, 2, 3), keepdim=True).sgn()
    expected = (ours - theirs).abs().square().sum((1, 2, 3)) / theirs.abs().square().sum((1, 2, 3))
    error = nmse(found, true, small, time=1e-3, common_phase=common_phase)
    torch.testing.assert_close(error, expected, rtol=1e-9, atol=0)
