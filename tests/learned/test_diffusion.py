"""The diffusion prior: exact for a Gaussian prior, and better once it has seen channels."""

import math

import numpy as np
import pytest
import torch

import torchce
from tests.estimators.test_linear import TINY, measurement_model, sounded
from torchce import System, nmse, sample_paths
from torchce.learned.diffusion import DiffusionPrior


@pytest.mark.parametrize("kind", ["several symbols", "uplink", "combs for each link", "four beams"])
def test_with_a_gaussian_prior_message_passing_ends_at_the_lmmse_estimate(rng, kind):
    scheme = DiffusionPrior(TINY, layers=1, width=2, iterations=60).double().requires_grad_(False)
    denoiser, air = scheme.denoiser, sounded(kind, TINY, rng)
    for parameter in (denoiser.log_variance, *denoiser.rotations):
        parameter.normal_(0, 0.2, generator=rng)
    units = torch.eye(192, dtype=torch.complex128)
    basis = denoiser.transform(units, denoiser.bases(units)).T
    prior = ((basis.mH * (5 * denoiser.log_variance.flatten()).exp()) @ basis).numpy()
    found = scheme.receive(air.samples[0].numpy(), 0.1, air.soundings[0])
    for link in range(2):
        matrix, colour, y = measurement_model(air.soundings, air.samples, TINY, link)
        total = matrix @ prior @ matrix.conj().T + 0.1 * colour
        expected = prior @ matrix.conj().T @ np.linalg.solve(total, y)
        np.testing.assert_allclose(found[link].flatten(), expected, atol=1e-3)


def test_training_on_channels_alone_lowers_the_error_and_a_checkpoint_keeps_that(rng, tmp_path):
    torch.manual_seed(0)
    system = System(bs_array=(12, 1), ud_array=(4, 1), subcarriers=1)
    scheme = DiffusionPrior(system, overhead=6, layers=1, width=4)
    others = sample_paths(system, 16, 2, sector_deg=10, generator=rng)

    def error_db(scheme):
        estimate = scheme(others, 10.0, torch.Generator().manual_seed(1))
        return 10 * nmse(estimate.channel, others, system).mean().log10()

    start, optimizer = error_db(scheme), torch.optim.Adam(scheme.parameters(), 0.03)
    for _ in range(50):
        optimizer.zero_grad()
        links = sample_paths(system, 16, 2, sector_deg=10, generator=rng)
        scheme.prior_loss(links, rng).mean().backward()
        optimizer.step()
    torchce.save_estimator(scheme, tmp_path / "a.ckpt")
    assert error_db(torchce.load_estimator(tmp_path / "a.ckpt")) == pytest.approx(
        error_db(scheme).item()
    )
    assert error_db(scheme) < start - 6


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_it_keeps_the_channels_precision_and_device_at_any_snr(rng, dtype):
    system = System(bs_array=(2, 2), ud_array=(1, 1), subcarriers=4, pilot_subcarriers=[0, 1, 3])
    scheme, paths = DiffusionPrior(system), sample_paths(system, 3, generator=rng, dtype=dtype)
    paths.mask[2], snr_db = False, torch.tensor([-40, math.inf, math.inf])
    with torch.device("meta"):
        found, loss = scheme(paths, snr_db, rng).channel, scheme.prior_loss(paths, rng)
    assert found.dtype == dtype and found.isfinite().all() and loss.isfinite().all()
    assert nmse(found, paths, system)[1] < 0.5 and not found[2].any()


def test_bad_samples_and_settings_are_refused(rng):
    scheme, air = DiffusionPrior(TINY), sounded("uplink", TINY, rng)
    (samples,), (sounding,) = air.samples, air.soundings
    for call, cause in (
        (lambda: DiffusionPrior(System()), "use a smaller ud_array"),
        (lambda: DiffusionPrior(TINY, iterations=0), "iterations must be an integer"),
        (lambda: scheme.prior_loss(torch.ones(2, 8, 6, 4)), r"\[batch, 8, 4, 6\]"),
        (lambda: scheme.receive(samples[:, :4], 0.1, sounding), "all 8 subcarriers"),
        (lambda: scheme.receive(samples * torch.nan, 0.1, sounding), "must be finite"),
        (lambda: scheme.receive(samples, -10, sounding), "noise_power must be a power"),
    ):
        with pytest.raises(ValueError, match=cause):
            call()
