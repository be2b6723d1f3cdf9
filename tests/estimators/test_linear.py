"""Least squares and LMMSE, beside the dense formulas."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchce
from torchce import (
    LMMSE,
    Air,
    LeastSquares,
    Paths,
    Sounding,
    System,
    nmse,
    sample_cdl,
    sample_paths,
)
from torchce.receivers import wiener

LINK = {"bs_array": (3, 2), "ud_array": (4, 1), "ud_rf_chains": 2, "subcarriers": 8}
TINY = System(**LINK)
DOUBLE = {"dtype": torch.complex128}


def dense_model(estimate, system):
    """`A` from the whole channel to the pilots' samples, their noise covariance, and `y`."""
    (sounding,), (samples,) = estimate.soundings, estimate.samples
    slots = list(zip(sounding.combiner[0].numpy(), sounding.block[0].numpy(), strict=True))
    one = np.concatenate([np.kron(w.conj().T, x.T) for w, x in slots])
    colour = torch.block_diag(*(torch.from_numpy(w.conj().T @ w) for w, _ in slots)).numpy()
    pilots = list(system.pilots)
    matrix = np.kron(np.eye(system.subcarriers)[pilots], one)
    return matrix, np.kron(np.eye(len(pilots)), colour), samples[:, pilots].flatten(1).numpy()


def as_matrix(covariance):
    taps = zip(covariance.band.T, covariance.ud, covariance.bs, covariance.power, strict=True)
    total = 0
    for band, ud, bs, power in ([each.numpy() for each in tap] for tap in taps):
        columns = np.kron(band[:, None], np.kron(ud, bs.conj()))
        total = total + (columns * power.ravel()) @ columns.conj().T
    return total


def each_path_alone(paths, system):
    """The vectorised channel of every path, `[paths, K N_UD N_BS]`."""
    alone = Paths(
        *(getattr(paths, it).flatten(0, 1)[:, None] for it in ("gain", "delay", "ud", "bs"))
    )
    return alone.frequency_response(system).flatten(1).numpy()


def median_db(scheme, channel, snr_db):
    estimate = scheme(channel, snr_db, torch.Generator().manual_seed(1))
    return 10 * nmse(estimate.channel, channel, scheme.system).median().log10().item()


@pytest.mark.parametrize("overhead", [5, 30])
def test_least_squares_is_the_pseudo_inverse_of_the_whitened_model(rng, overhead):
    paths = sample_paths(TINY, 2, 3, generator=rng, **DOUBLE)
    estimate = LeastSquares(TINY, overhead=overhead).double()(paths, 5.0, rng)
    matrix, colour, y = dense_model(estimate, TINY)
    whitener = np.linalg.inv(np.linalg.cholesky(colour))
    expected = np.linalg.pinv(whitener @ matrix) @ whitener @ y.T
    np.testing.assert_allclose(estimate.channel.flatten(1), expected.T, atol=1e-9)


@pytest.mark.parametrize("pilots", [None, [1, 2, 5]])
@pytest.mark.parametrize("kind", ["shared delays", "paths", "impaired", "squint", "dense"])
def test_lmmse_is_the_dense_formula_at_each_links_snr(rng, kind, pilots):
    system = System(**LINK, pilot_subcarriers=pilots)
    paths = sample_paths(system, 20, 3, generator=rng, **DOUBLE)
    examples = {
        "shared delays": Paths(paths.gain, paths.delay[:1].expand(20, -1), paths.ud, paths.bs),
        "paths": paths,
        "impaired": torchce.impair(paths, system, gain_error_db=1, generator=rng),
        "squint": torchce.impair(paths, system, beam_squint=True),
        "dense": paths.frequency_response(system).numpy(),
    }[kind]
    scheme, snr_db = LMMSE(system, examples, overhead=5), torch.tensor([-10.0, 0.0, 20.0])
    estimate = scheme(sample_paths(system, 3, 3, generator=rng, **DOUBLE), snr_db, rng)
    (matrix, colour, y), prior = dense_model(estimate, system), as_matrix(scheme.covariance)
    for found, samples, snr in zip(estimate.channel, y, snr_db.tolist(), strict=True):
        total = matrix @ prior @ matrix.conj().T + 10 ** (-snr / 10) * colour
        expected = prior @ matrix.conj().T @ np.linalg.solve(total, samples)
        np.testing.assert_allclose(found.flatten(), expected, atol=1e-4)


def test_the_covariance_of_one_link_is_that_of_its_paths_with_random_phases(rng):
    paths = sample_paths(TINY, 1, 4, generator=rng, **DOUBLE)
    rays = each_path_alone(paths, TINY)
    with pytest.warns(UserWarning, match="holds one link"):
        fitted = as_matrix(LMMSE(TINY, paths).covariance)
    np.testing.assert_allclose(fitted, rays.T @ rays.conj(), atol=1e-10)


@pytest.mark.parametrize("dense", [False, True])
def test_the_fitted_covariance_approaches_the_sample_covariance_of_many_links(rng, dense):
    paths = sample_paths(TINY, 8000, 2, sector_deg=20, generator=rng, **DOUBLE)
    channels = paths.frequency_response(TINY)
    sample = (channels.flatten(1).T @ channels.flatten(1).conj()).numpy() / len(paths)
    fitted = as_matrix(LMMSE(TINY, channels if dense else paths).covariance)
    assert np.linalg.norm(fitted - sample) < 0.05 * np.linalg.norm(sample)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("links", [2, 5, 12])
def test_lmmse_from_few_examples_is_no_worse_than_least_squares(rng, links, dense):
    system = System(bs_array=(12, 1), ud_array=(4, 1), subcarriers=48)
    examples, others = (sample_paths(system, n, 2, generator=rng) for n in (links, 8))
    scheme = LMMSE(system, examples.frequency_response(system) if dense else examples, overhead=24)
    for snr_db in (0.0, 40.0):
        plain = median_db(LeastSquares(system, overhead=24), others, snr_db)
        assert median_db(scheme, others, snr_db) < plain


@pytest.mark.parametrize("prefix_is_filled", [False, True])
def test_many_examples_leave_no_power_where_the_links_have_none(rng, prefix_is_filled):
    system = System(
        bs_array=(16, 1), ud_array=(1, 1), subcarriers=8, delay_taps=1 + prefix_is_filled
    )
    examples = sample_paths(system, 100, 2, sector_deg=5.0, generator=rng, **DOUBLE)
    power = LMMSE(system, examples).covariance.power
    # A sector of 10 degrees spans about two of the 16 eigenvectors.
    assert power[..., :8].sum() < 1e-6 * power.sum()


def test_what_stands_under_a_mask_is_no_part_of_the_statistics(rng):
    paths = sample_paths(TINY, 10, 2, generator=rng, **DOUBLE)
    padded = Paths.cat([paths, sample_paths(TINY, 1, 3, generator=rng)])[:10]
    padded.delay[:, 2] = torch.nan
    found, expected = (as_matrix(LMMSE(TINY, it).covariance) for it in (padded, paths))
    np.testing.assert_allclose(found, expected, atol=1e-9)


def test_lmmse_gains_from_more_snr_and_over_least_squares_on_other_cdl_links(rng):
    system = System(bs_array=(4, 4), ud_array=(4, 2), subcarriers=16, bandwidth=40e6)
    examples, others = (sample_cdl(system, links, "C", generator=rng) for links in (16, 5))
    scheme = LMMSE(system, examples, overhead=16)
    low, high, noiseless = (median_db(scheme, others, snr) for snr in (0.0, 20.0, math.inf))
    assert noiseless < high < low < median_db(LeastSquares(system, overhead=16), others, 0.0) - 8


@pytest.mark.slow
def test_lmmse_fitted_to_sionnas_cdl_c_is_below_minus_16_db_at_full_size(reference_data, rng):
    system = System()
    scheme = LMMSE(system, torchce.load_paths(reference_data("3gpp/cdl_c.npz"), system))
    assert median_db(scheme, sample_cdl(system, 2, "C", generator=rng), 0.0) < -16


@pytest.mark.filterwarnings("ignore:channels holds one link")
def test_the_factorisation_is_made_once_and_again_when_the_state_changes(rng, monkeypatch):
    grams, gram = [], wiener._tap_gram
    monkeypatch.setattr(wiener, "_tap_gram", lambda *it: grams.append(it) or gram(*it))
    paths = sample_paths(TINY, 1, 1, generator=rng)
    scheme, other = (LMMSE(TINY, sample_paths(TINY, 1, 1, generator=rng)) for _ in range(2))
    with torch.inference_mode():
        before = median_db(scheme, paths, 0.0)
    paths.gain.requires_grad_()
    scheme(paths, 7.0, rng).channel.abs().sum().backward()
    assert len(grams) == 1 and paths.gain.grad.any()
    scheme.load_state_dict(other.state_dict())
    assert median_db(scheme, paths, 0.0) == median_db(other, paths, 0.0) != before


def test_a_checkpoint_and_an_export_hold_the_statistics(rng, tmp_path):
    scheme = LMMSE(TINY, sample_paths(TINY, 9, 2, generator=rng), overhead=7, seed=3)
    torchce.save_estimator(scheme, tmp_path / "a.ckpt")
    torchce.export_design(scheme, tmp_path / "a.npz")
    loaded = torchce.load_estimator(tmp_path / "a.ckpt")
    np.testing.assert_array_equal(as_matrix(loaded.covariance), as_matrix(scheme.covariance))
    assert (
        np.load(tmp_path / "a.npz")["covariance_power"] == scheme.covariance.power.numpy()
    ).all()

    saved = torch.load(tmp_path / "a.ckpt")
    del saved["weights"]["covariance_ud"]
    torch.save(saved, tmp_path / "b.ckpt")
    with pytest.raises(ValueError, match="is damaged: it has no covariance_ud"):
        torchce.load_estimator(tmp_path / "b.ckpt")


def test_examples_that_give_no_statistics_are_refused(rng):
    paths = sample_paths(TINY, 3, 2, generator=rng)
    dense = paths.frequency_response(TINY)
    for examples, cause in (
        (paths[:0], "holds no link"),
        (0 * dense, "has no power"),
        (Paths(0 * paths.gain, paths.delay, paths.ud, paths.bs), "has no power"),
        (dense.mT, r"must have shape .* got \[3, 8, 6, 4\]"),
        (dense[0, 0, 0, 0], "must have shape"),
        (dense.index_fill(0, torch.tensor(2), torch.nan), r"NaN or infinity, first at index \[2,"),
        (LMMSE(System(**LINK | {"ud_array": (5, 1)}), paths).covariance, "ud_antennas=4"),
    ):
        with pytest.raises(ValueError, match=cause):
            LMMSE(TINY, examples)
    with pytest.raises(TypeError, match=r"channels must be Paths.*got str"):
        LMMSE(TINY, "links.npz")


def test_an_overhead_too_large_to_factorise_is_refused():
    with pytest.raises(ValueError, match=r"LeastSquares would factorise .* overhead=5000"):
        LeastSquares(System(), overhead=5000)


def measurement_model(soundings, samples, system, link):
    """`A` from `Sounding.apply` of every unit channel, the noise covariance, and one link's `y`."""
    shape = (system.subcarriers, system.ud.antennas, system.bs.antennas)
    units = torch.eye(math.prod(shape), **DOUBLE).view(-1, *shape)
    pilots, rows, colours = list(system.pilots), [], []
    for each in soundings:
        block, combiner = (it[link % len(it)][None] for it in (each.block, each.combiner))
        rows.append(
            replace(each, block=block, combiner=combiner).apply(units)[:, pilots].flatten(1)
        )
        symbols = torch.eye(block.shape[3])
        colours += [torch.kron((w.mH @ w).contiguous(), symbols) for w in combiner[0]] * len(pilots)
    y = torch.cat([each[link, pilots].flatten() for each in samples])
    return torch.cat(rows, 1).T.numpy(), torch.block_diag(*colours).numpy(), y.numpy()


def sounded(kind, system, rng):
    """An `Air` of two links, after a sounding that no linear scheme sends itself."""
    air = Air(sample_paths(system, 2, 3, generator=rng, **DOUBLE), system, 10.0, rng)
    normal = air.draw.normal
    if kind in ("several symbols", "two rounds"):
        air.downlink(normal(3, 6, 2)[:1], normal(3, 4, 2)[:1])
    if kind in ("uplink", "two rounds"):
        air.uplink(normal(2, 4, 3)[:1], normal(2, 6, 4)[:1])
    if kind == "for each link":
        air.downlink(normal(5, 6, 1), normal(5, 4, 2))
    if kind == "combs for each link":
        air.downlink(normal(3, 6, 1, 2), normal(3, 4, 2))
    if kind == "four beams":
        air.sound(LeastSquares(system, overhead=2, tx_beams=4).beams())
    return air


KINDS = ["several symbols", "uplink", "for each link", "two rounds", "combs for each link"]


@pytest.mark.parametrize("kind", [*KINDS, "four beams"])
def test_lmmse_on_given_samples_is_the_dense_formula(rng, kind):
    system = System(**LINK, pilot_subcarriers=None if kind == "four beams" else range(1, 8))
    scheme = LMMSE(system, sample_paths(system, 20, 3, generator=rng), overhead=1)
    air, prior = sounded(kind, system, rng), as_matrix(scheme.covariance)
    found = scheme.receive([each.numpy() for each in air.samples], 0.1, air.soundings)
    for link in range(2):
        matrix, colour, y = measurement_model(air.soundings, air.samples, system, link)
        total = matrix @ prior @ matrix.conj().T + 0.1 * colour
        expected = prior @ matrix.conj().T @ np.linalg.solve(total, y)
        np.testing.assert_allclose(found[link].flatten(), expected, atol=1e-4)


@pytest.mark.parametrize("kind", KINDS[:4])
def test_least_squares_on_given_samples_is_the_pseudo_inverse(rng, kind):
    air = sounded(kind, TINY, rng)
    found = LeastSquares(TINY, overhead=1).receive(air.samples, 0.1, air.soundings)
    for link in range(2):
        matrix, colour, y = measurement_model(air.soundings, air.samples, TINY, link)
        whitener = np.linalg.inv(np.linalg.cholesky(colour))
        expected = np.linalg.pinv(whitener @ matrix, 1e-6) @ whitener @ y
        np.testing.assert_allclose(found[link].flatten(), expected, atol=1e-7)


@pytest.mark.parametrize("kind", KINDS[:3])
def test_the_log_likelihood_is_the_gaussian_density_of_the_whitened_samples(rng, kind):
    scheme = LMMSE(TINY, sample_paths(TINY, 20, 3, generator=rng), overhead=1)
    air, prior = sounded(kind, TINY, rng), as_matrix(scheme.covariance)
    found = scheme.log_likelihood(air.samples, 0.1, air.soundings)
    for link in range(2):
        matrix, colour, y = measurement_model(air.soundings, air.samples, TINY, link)
        total = matrix @ prior @ matrix.conj().T + 0.1 * colour
        volume = np.linalg.slogdet(np.pi * total)[1] - np.linalg.slogdet(colour)[1]
        assert found[link] == pytest.approx(-(y.conj() @ np.linalg.solve(total, y)).real - volume)


def test_the_log_likelihood_of_a_channel_is_its_gaussian_density(rng):
    channels = sample_paths(TINY, 22, 3, generator=rng, **DOUBLE).frequency_response(TINY)
    covariance = torchce.fit_covariance(channels[2:], TINY)
    matrix = as_matrix(covariance)
    matrix += 1e-6 * np.trace(matrix) / len(matrix) * np.eye(len(matrix))
    for found, h in zip(
        covariance.log_likelihood(channels[:2]), channels.flatten(1).numpy(), strict=False
    ):
        cost = (h.conj() @ np.linalg.solve(matrix, h)).real + np.linalg.slogdet(np.pi * matrix)[1]
        assert found == pytest.approx(-cost)


@pytest.mark.parametrize("dense", [False, True])
def test_a_weight_of_two_counts_a_link_twice_and_one_of_zero_leaves_it_out(rng, dense):
    paths = sample_paths(TINY, 11, 3, generator=rng, **DOUBLE)
    links = paths.frequency_response(TINY) if dense else paths
    weights = torch.tensor([0, 2, 1, 1, 1, 1, 1, 1, 1, 1, 2])
    weighted = torchce.fit_covariance(links, TINY, weights=weights)
    repeated = torchce.fit_covariance(links[torch.arange(11).repeat_interleave(weights)], TINY)
    np.testing.assert_allclose(as_matrix(weighted), as_matrix(repeated), atol=1e-8)
    with pytest.raises(ValueError, match="weights must be finite and not negative"):
        torchce.fit_covariance(links, TINY, weights=-weights)


def test_four_beams_resolve_the_antennas_that_one_beam_leaves_open(rng):
    system = System(bs_array=(12, 1), ud_array=(2, 1), subcarriers=64, cyclic_prefix=8)
    examples, others = (sample_paths(system, links, 2, generator=rng) for links in (40, 4))
    for kind, fitted in ((LeastSquares, ()), (LMMSE, (examples,))):
        one, four = (kind(system, *fitted, overhead=5, tx_beams=beams) for beams in (1, 4))
        assert median_db(one, others, 30.0) > -6 and median_db(four, others, 30.0) < -20


def test_a_digital_recording_needs_no_noise_power_and_bad_samples_are_refused(rng):
    system = System(bs_array=(4, 1), ud_array=(4, 1), subcarriers=64)
    examples, paths = (sample_paths(system, links, 2, generator=rng) for links in (40, 3))
    noise = 0.1 * torch.randn(3, 64, 1, 4, 4, dtype=torch.complex64, generator=rng)
    samples = paths.frequency_response(system)[:, :, None] + noise
    scheme, digital = LMMSE(system, examples, overhead=1), Sounding(torch.eye(4), torch.eye(4))
    measured, given = (scheme.receive(samples, power, digital) for power in (None, 0.01))
    assert nmse(measured, given, system).max() < 1e-4 < nmse(given, paths, system).max() < 0.02
    for broken, power, cause in (
        (samples[:, :32], 0.01, "subcarriers=64"),
        (samples * torch.nan, 0.01, "samples holds NaN"),
        (samples, -20, "not decibels"),
    ):
        with pytest.raises(ValueError, match=cause):
            scheme.receive(broken, power, digital)
