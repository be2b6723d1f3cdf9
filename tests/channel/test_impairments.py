import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchce


@pytest.fixture
def wide(small):
    return replace(small, bandwidth=3e9)


@pytest.fixture
def impaired(wide, rng):
    paths = torchce.sample_paths(wide, 3, (1, 3), generator=rng, dtype=torch.complex128)
    options = {"beam_squint": True, "gain_error_db": 0.5, "phase_error_deg": 5.0}
    return torchce.impair(paths, wide, generator=rng, **options)


def test_the_channel_is_that_of_antennas_at_fixed_places_with_their_own_gains(wide, impaired):
    paths, count = impaired.paths, wide.subcarriers
    spacing = wide.bandwidth / count
    frequency = wide.carrier_frequency + spacing * (np.arange(count) - (count - 1) / 2)

    def response(direction, array):
        """From each antenna's extra way, in light-seconds, as `[B, K, antennas, L]`."""
        vertical, horizontal = np.divmod(np.arange(math.prod(array)), array[0])
        places = np.stack([horizontal, vertical], -1) / (2 * wide.carrier_frequency)
        lead = places @ direction.numpy().transpose(0, 2, 1) / np.pi
        return np.exp(2j * np.pi * frequency[:, None, None] * lead[:, None])

    turn = np.exp(-2j * np.pi * spacing * np.arange(count)[:, None] * paths.delay.numpy()[:, None])
    wanted = np.einsum(
        "br,bkrl,bkl,bktl,bt->bkrt",
        impaired.ud_error.numpy(),
        response(paths.ud, wide.ud_array),
        turn * paths.gain.numpy()[:, None],
        response(paths.bs, wide.bs_array).conj(),
        impaired.bs_error.numpy(),
    )
    np.testing.assert_allclose(impaired.frequency_response(wide), wanted, atol=1e-10)


def test_no_impairment_changes_nothing(small, rng):
    paths = torchce.sample_paths(small, 2, generator=rng)
    same = torchce.impair(paths, small, generator=rng)
    assert torch.equal(same.frequency_response(small), paths.frequency_response(small))


def test_the_errors_have_the_stated_deviations(small, rng):
    paths = torchce.sample_paths(small, 500, generator=rng)
    channel = torchce.impair(paths, small, gain_error_db=2, phase_error_deg=10, generator=rng)
    for error in (channel.ud_error, channel.bs_error):
        assert (20 * error.abs().log10()).square().mean().sqrt() == pytest.approx(2, rel=0.02)
        assert error.angle().rad2deg().square().mean().sqrt() == pytest.approx(10, rel=0.02)


def test_an_error_seed_gives_all_links_of_all_calls_one_pair_of_arrays(small, rng):
    def errors(seed, dtype=torch.complex64):
        paths = torchce.sample_paths(small, 3, generator=rng, dtype=dtype)
        channel = torchce.impair(paths, small, phase_error_deg=5, generator=rng, error_seed=seed)
        return torch.cat([channel.ud_error, channel.bs_error], 1)

    first = errors(0)
    assert len(first.angle().unique()) == 48 + 35
    assert torch.equal(first[[1, 2, 0]], errors(0, torch.complex128).cfloat())
    assert not torch.equal(first, errors(1))


@pytest.mark.parametrize("links", [1, slice(1, 3), [2, 0], torch.tensor([True, False, True])])
def test_indexing_and_precision_keep_each_links_channel(wide, impaired, links):
    wanted = impaired.frequency_response(wide)[links].reshape(-1, 24, 48, 35)
    some = impaired[links].to(torch.float32)
    assert len(some) == len(wanted)
    torch.testing.assert_close(some.frequency_response(wide), wanted.cfloat(), rtol=0, atol=1e-4)


def test_an_estimator_and_the_nmse_treat_it_as_its_dense_channel(wide, impaired):
    def error(channel):
        estimate = torchce.ClosedLoopEstimator(wide)(channel, 10.0, generator=torch.Generator())
        return torchce.nmse(estimate.channel, channel, wide)

    torch.testing.assert_close(error(impaired), error(impaired.frequency_response(wide)))


def test_bad_arguments_are_refused_by_name(wide, impaired):
    for option in (
        {"gain_error_db": -1},
        {"phase_error_deg": math.nan},
        {"beam_squint": "no"},
        {"error_seed": -1},
    ):
        with pytest.raises(ValueError, match=next(iter(option))):
            torchce.impair(impaired.paths, wide, **option)
    with pytest.raises(TypeError, match="must be Paths"):
        torchce.impair(impaired, wide)
    with pytest.raises(ValueError, match="ud_antennas=144"):
        impaired.factors(torchce.System())
    with pytest.raises(ValueError, match="carrier_frequency=30;"):
        impaired.factors(replace(wide, carrier_frequency=30))
