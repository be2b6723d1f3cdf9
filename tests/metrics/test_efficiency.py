import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import torchce
from torchce.channel.relaxed import RelaxedPaths
from torchce.metrics import band
from torchce.metrics.beamforming import water_fill


def draw(system, rng, batch=2, paths=5):
    return torchce.sample_paths(system, batch, paths, generator=rng, dtype=torch.complex128)


def shaken(paths, rng, size=0.05):
    ud, bs = (a + size * torch.randn(a.shape, generator=rng) for a in (paths.ud, paths.bs))
    return torchce.Paths(paths.gain, paths.delay, ud, bs, paths.mask)


def water(snr):
    level = brentq(lambda x: float((x - 1 / snr).clamp_min(0).sum()) - 1, 0, 2 + 1 / snr.max())
    return (level - 1 / snr).clamp_min(0)


def matrix_power(matrix, exponent):
    values, vectors = torch.linalg.eigh(matrix)
    return (vectors * values[..., None, :] ** exponent) @ vectors.mH


def phases(blocks, chains):
    left, values, _ = torch.linalg.svd(torch.cat(list(blocks), 1), full_matrices=False)
    return left[:, :chains][:, values[:chains] > 1e-6 * values[0]].sgn()


def dense_recipe(found, true, system, snr_db, streams):
    """Every matrix of PCA hybrid beamforming written out, for one link `[K, N_UD, N_BS]`."""
    noise = 10 ** (-snr_db / 10)
    f_rf = phases(torch.linalg.svd(found).Vh.mH[..., :streams], system.bs_rf_chains)
    white = f_rf @ matrix_power(f_rf.mH @ f_rf, -0.5)
    _, values, right = torch.linalg.svd(found @ white)
    power = streams * torch.stack([water(each[:streams] ** 2 / noise) for each in values])
    precoder = white @ right.mH[..., :streams] * power.sqrt()[:, None]
    arriving = found @ precoder
    identity = torch.eye(system.ud.antennas, dtype=found.dtype)
    covariance = arriving @ arriving.mH / streams + noise * identity
    mmse = torch.linalg.solve(covariance, arriving) / streams
    w_rf = phases(matrix_power(covariance, 0.5) @ mmse, system.ud_rf_chains)
    combiner = w_rf @ torch.linalg.solve(w_rf.mH @ covariance @ w_rf, w_rf.mH @ covariance @ mmse)
    link = combiner.mH @ true @ precoder
    snr = torch.linalg.pinv(noise * combiner.mH @ combiner) @ link @ link.mH / streams
    return torch.linalg.det(torch.eye(streams) + snr).real.log2().mean()


@pytest.mark.parametrize(
    ("snr_db", "streams", "count"), [(0.0, 2, 5), (-30.0, 2, 9), (10.0, 1, 3), (0.0, 3, 40)]
)
def test_the_rate_is_that_of_the_dense_recipe(small, rng, snr_db, streams, count):
    paths = draw(small, rng, paths=count)
    estimate = shaken(paths, rng)
    found, true = (each.frequency_response(small) for each in (estimate, paths))
    expected = [dense_recipe(found[i], true[i], small, snr_db, streams) for i in range(2)]
    for pair in ((estimate, paths), (found, paths), (estimate, true.numpy())):
        rate = torchce.spectral_efficiency(*pair, small, snr_db, streams)
        torch.testing.assert_close(rate, torch.stack(expected), rtol=1e-4, atol=0)


@pytest.mark.parametrize("build", [torchce.SWOMP, lambda s: torchce.OMP(s, subcarriers=6)])
def test_a_baselines_rate_is_that_of_the_dense_recipe(small, rng, build):
    paths = draw(small, rng, batch=1, paths=3)
    estimate = build(small)(paths, 10.0, rng).channel
    true = paths.factors(small).at(estimate.subcarriers).dense()
    expected = dense_recipe(estimate.frequency_response(small)[0], true[0], small, 0.0, 2)
    rate = torchce.spectral_efficiency(estimate, paths, small, 0.0)
    torch.testing.assert_close(rate[0], expected, rtol=1e-4, atol=0)


def test_beam_squint_gives_the_rate_of_the_dense_recipe(small, rng):
    channel = torchce.impair(draw(small, rng, batch=1), small, beam_squint=True)
    dense = channel.frequency_response(small)[0]
    rate = torchce.spectral_efficiency(channel, channel, small, 0.0)
    torch.testing.assert_close(rate[0], dense_recipe(dense, dense, small, 0, 2), rtol=1e-4, atol=0)


def test_one_path_gets_the_whole_array_gain(small, rng):
    paths = torchce.sample_paths(small, 3, 1, generator=rng)
    snr_db = torch.tensor([-20.0, 0, 30])
    gain = small.ud.antennas * small.bs.antennas * paths.gain[:, 0].abs().square()
    rate = torchce.spectral_efficiency(paths, paths, small, snr_db)
    torch.testing.assert_close(rate, (1 + gain * 10 ** (snr_db / 10)).log2())


def test_two_paths_tie_in_the_pca_yet_every_form_of_them_agrees(small, rng):
    paths = draw(small, rng, paths=2)
    torch.testing.assert_close(
        torchce.spectral_efficiency(paths.frequency_response(small), paths, small, 0.0),
        torchce.spectral_efficiency(paths, paths, small, 0.0),
    )


@given(st.lists(st.floats(1e-3, 1e4), min_size=1, max_size=4))
def test_water_filling_finds_the_level_that_spends_the_power(snr):
    snr = torch.tensor(sorted(snr, reverse=True), dtype=torch.float64)
    torch.testing.assert_close(water_fill(snr), water(snr))


@pytest.mark.parametrize("count", [1, 2, 3, 5])
def test_the_gradient_is_the_finite_difference(small, rng, count):
    paths = draw(small, rng, batch=1, paths=count)
    start = shaken(paths, rng)

    def rate(gain, ud, bs):
        estimate = torchce.Paths(gain, start.delay, ud, bs)
        return torchce.spectral_efficiency(estimate, paths, small, 0.0)

    inputs = [each.clone().requires_grad_() for each in (start.gain, start.ud, start.bs)]
    assert torch.autograd.gradcheck(rate, inputs, eps=1e-4, atol=1e-4, fast_mode=True)


def test_degenerate_estimates_have_finite_gradients(small, rng):
    paths = torchce.sample_paths(small, 4, 3, generator=rng)
    gain, ud, bs, mask = (each.clone() for each in (paths.gain, paths.ud, paths.bs, paths.mask))
    mask[0], mask[1, 1:], gain[2] = False, False, 0
    ud[3], bs[3] = paths.ud[3, 0], paths.bs[3, 0]
    inputs = [each.requires_grad_() for each in (gain, ud, bs)]
    rate = torchce.spectral_efficiency(
        torchce.Paths(gain, paths.delay, ud, bs, mask), paths, small, 0.0
    )
    assert rate[0] == 0 == rate[2] and rate[1] > 1 and rate[3] > 1
    for gradient in torch.autograd.grad(rate.sum(), inputs):
        assert gradient.abs().max() < 1e3
    nothing = torchce.sample_paths(small, 4, 0, generator=rng)
    assert not torchce.spectral_efficiency(nothing, paths, small, 0.0).any()
    assert not torchce.spectral_efficiency(paths, nothing, small, 0.0).any()


def test_a_soft_count_feels_the_neighbours_rate(small, rng):
    paths = draw(small, rng, paths=2)
    fewer = torchce.Paths(*(a[:, :1] for a in (paths.gain, paths.delay, paths.ud, paths.bs)))
    probability = torch.full((2,), 0.3, dtype=torch.float64, requires_grad=True)
    relaxed, low, high = (
        torchce.spectral_efficiency(each, paths, small, 0.0)
        for each in (RelaxedPaths(fewer, paths, probability), fewer, paths)
    )
    torch.testing.assert_close(relaxed, low)
    torch.testing.assert_close(torch.autograd.grad(relaxed.sum(), probability)[0], high - low)


def test_chunks_change_nothing(small, rng, monkeypatch):
    paths, snr_db = draw(small, rng, 3, (1, 20)), torch.tensor([-10.0, 0, 10])
    whole = torchce.spectral_efficiency(paths, paths, small, snr_db)
    monkeypatch.setattr(band, "_CHUNK", 1)
    torch.testing.assert_close(torchce.spectral_efficiency(paths, paths, small, snr_db), whole)


def test_bad_input_is_named(small, rng):
    paths = draw(small, rng)
    with pytest.raises(ValueError, match="streams"):
        torchce.spectral_efficiency(paths, paths, small, 0.0, streams=5)
    with pytest.raises(ValueError, match="snr_db must be finite"):
        torchce.spectral_efficiency(paths, paths, small, math.inf)
    with pytest.raises(ValueError, match="links"):
        torchce.spectral_efficiency(paths[0], paths, small, 0.0)
