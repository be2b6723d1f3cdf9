"""The Gaussian mixture: what EM finds, and the posterior mean beside the dense formula."""

import ast
import inspect

import numpy as np
import pytest
import torch
from scipy.special import softmax

import torchce
from tests.estimators.test_linear import as_matrix, measurement_model
from tests.study.commands import column
from tests.study.training.parts import skip_figures
from torchce import LMMSE, GaussianMixture, Paths, System, nmse, sample_cdl, sample_paths
from torchce.learned import diffusion, mixture
from torchce.study import train

LINES = System(bs_array=(1, 12), ud_array=(1, 6), ud_rf_chains=2, subcarriers=1)


def narrowband(links, model, rng):
    return sample_cdl(LINES, links, model, delay_spread=0, generator=rng)


def mean_db(scheme, channel, snr_db):
    estimate = scheme(channel, snr_db, torch.Generator().manual_seed(1))
    return 10 * nmse(estimate.channel, channel, scheme.system).mean().log10().item()


@pytest.mark.parametrize("module", [mixture, diffusion])
def test_the_priors_import_only_public_names(module):
    nodes = ast.walk(ast.parse(inspect.getsource(module)))
    (ours,) = [it for it in nodes if isinstance(it, ast.ImportFrom) and "torchce" in it.module]
    assert ours.module == "torchce" and {it.name for it in ours.names} <= set(torchce.__all__)


@pytest.mark.parametrize("dense", [False, True])
def test_em_finds_the_models_and_their_shares_without_labels(rng, dense):
    kinds = [narrowband(90, "A", rng), narrowband(30, "D", rng)]
    examples = Paths.cat(kinds)[torch.randperm(120, generator=rng)]
    examples = examples.frequency_response(LINES).numpy() if dense else examples
    scheme = GaussianMixture(LINES, examples, components=2, overhead=8)
    assert sorted(scheme.log_weights.exp().tolist()) == pytest.approx([0.25, 0.75], abs=0.02)
    others = narrowband(40, "D", rng)
    labelled, pooled = (LMMSE(LINES, it, overhead=8) for it in (kinds[1], examples))
    found = mean_db(scheme, others, 10.0)
    assert found < mean_db(labelled, others, 10.0) + 1 and found < mean_db(pooled, others, 10.0) - 2


def test_em_tells_apart_links_that_differ_only_in_their_delays(rng):
    system = System(bs_array=(2, 1), ud_array=(1, 1), subcarriers=16, cyclic_prefix=8)
    paths = sample_paths(system, 40, 4, generator=rng)
    paths.delay[:] = paths.delay / 8 + (torch.arange(40) < 10)[:, None] * 0.8 * system.max_delay
    weights = GaussianMixture(system, paths, components=2, overhead=2).log_weights.exp()
    assert sorted(weights.tolist()) == pytest.approx([0.25, 0.75], abs=0.01)


def test_the_estimate_is_the_posterior_mean_of_the_mixture(rng):
    examples = Paths.cat([narrowband(30, "A", rng), narrowband(10, "C", rng)])
    scheme = GaussianMixture(LINES, examples, components=2, overhead=2)
    estimate = scheme(narrowband(4, "A", rng).to(torch.complex128), -5.0, rng)
    for link, found in enumerate(estimate.channel):
        matrix, colour, y = measurement_model(estimate.soundings, estimate.samples, LINES, link)
        means, evidence = [], scheme.log_weights.numpy().copy()
        for index, gaussian in enumerate(scheme.gaussians):
            prior = as_matrix(gaussian.covariance)
            total = matrix @ prior @ matrix.conj().T + 10**0.5 * colour
            means.append(prior @ matrix.conj().T @ np.linalg.solve(total, y))
            evidence[index] -= (y.conj() @ np.linalg.solve(total, y)).real
            evidence[index] -= np.linalg.slogdet(total)[1]
        assert softmax(evidence).max() < 0.999
        np.testing.assert_allclose(found.flatten(), softmax(evidence) @ means, atol=1e-6)


def test_with_one_component_it_is_lmmse(rng):
    examples, others = narrowband(12, "C", rng), narrowband(3, "C", rng)
    one, plain = GaussianMixture(LINES, examples, components=1), LMMSE(LINES, examples)
    assert mean_db(one, others, 0.0) == pytest.approx(mean_db(plain, others, 0.0), abs=1e-4)


def test_with_four_beams_it_picks_the_component_of_each_link(rng, tmp_path):
    system = System(bs_array=(1, 12), ud_array=(1, 4), subcarriers=16, bandwidth=20e6)
    a, d = (sample_cdl(system, 14, model, generator=rng) for model in "AD")
    examples, others = Paths.cat([a[2:], d[2:]]), Paths.cat([a[:2], d[:2]])
    scheme = GaussianMixture(system, examples, components=2, overhead=2, tx_beams=4)
    estimate = scheme(others, 10.0, rng)
    chosen = scheme.responsibilities(estimate.samples, 0.1, estimate.soundings).argmax(0)
    assert chosen[0] == chosen[1] != chosen[2] == chosen[3]
    torchce.save_estimator(scheme, tmp_path / "a.ckpt")
    assert (
        mean_db(torchce.load_estimator(tmp_path / "a.ckpt"), others, 10.0)
        == mean_db(scheme, others, 10.0)
        < -10
    )


def test_few_repeated_or_null_examples_give_fewer_components(rng):
    dense = narrowband(5, "C", rng).frequency_response(LINES)
    for examples in (dense, dense[:1].expand(30, -1, -1, -1), torch.cat([dense, 0 * dense])):
        scheme = GaussianMixture(LINES, examples, overhead=4)
        assert scheme.components <= 2 and mean_db(scheme, dense[:1], 20.0) < -3


def test_bad_examples_and_settings_are_refused(rng):
    paths = narrowband(4, "D", rng)
    dense = paths.frequency_response(LINES)
    for examples, options, cause in (
        (paths, {"components": 0}, "components must be an integer of at least 1"),
        (paths, {"tx_beams": 4}, "tx_beams=4 needs"),
        (paths[:0], {}, "holds no link"),
        (0 * dense, {}, "no link with any power"),
        (dense.mT, {}, r"must have shape \[links, 1, 6, 12\]"),
        (dense.index_fill(0, torch.tensor(2), torch.nan), {}, "first in link 2"),
        ([paths, paths], {}, "Paths.cat joins"),
        ("links.npz", {}, "got str"),
    ):
        with pytest.raises((ValueError, TypeError), match=cause):
            GaussianMixture(LINES, examples, **options)


def test_the_experiment_fits_saves_and_tests_it_without_a_step(tmp_path, monkeypatch):
    monkeypatch.setattr("torchce.study.settings.schemes._EXAMPLES", 8)
    skip_figures(monkeypatch)
    tiny = ["system.bs_array=[1,8]", "system.ud_array=[1,4]", "system.ud_rf_chains=1", "snr_db=20"]
    few = ["validation.trials=2", "test.trials=4", "device=cpu", f"out={tmp_path}"]
    train.train(train.COMMAND.compose(["experiment=gmm_cdl", *tiny, *few]))
    assert torchce.load_estimator(tmp_path / "best.ckpt").components > 1
    assert np.exp(np.load(tmp_path / "design.npz")["log_weights"]).sum() == pytest.approx(1)
    assert column(tmp_path / "test.csv", "nmse_db")[0] < -10
