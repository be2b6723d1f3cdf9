"""The unfolded example: classical SBL until it is trained, and better after."""

import ast
import inspect
import math

import numpy as np
import pytest
import torch

import torchce
from torchce import System, nmse, sample_paths
from torchce.learned import unfolded
from torchce.learned.unfolded import UnfoldedSBL, delay_basis

LINK = {"bs_array": (3, 2), "ud_array": (4, 1), "ud_rf_chains": 2, "subcarriers": 8}
TINY = System(**LINK)


def error_db(scheme, channel, snr_db):
    estimate = scheme(channel, snr_db, torch.Generator().manual_seed(1))
    return 10 * nmse(estimate.channel, channel, scheme.system).log10()


def test_it_imports_only_public_names():
    nodes = ast.walk(ast.parse(inspect.getsource(unfolded)))
    (ours,) = [it for it in nodes if isinstance(it, ast.ImportFrom) and "torchce" in it.module]
    assert ours.module == "torchce" and {it.name for it in ours.names} <= set(torchce.__all__)


def test_untrained_it_is_sbl_with_mackays_updates_on_the_dense_dictionary(rng):
    scheme = UnfoldedSBL(TINY, overhead=6, layers=3).double().requires_grad_(False)
    estimate = scheme(sample_paths(TINY, 1, 2, generator=rng, dtype=torch.complex128), 0.0, rng)
    (sounding,), (samples,) = estimate.soundings, estimate.samples
    atoms = torch.einsum("ui,vj->ijuv", scheme.ud_grid, scheme.bs_grid.conj()).flatten(0, 1)
    a = sounding.apply(atoms[None])[0].flatten(1).T.numpy()
    noise = torch.block_diag(*(w.mH @ w for w in sounding.combiner[0])).numpy()
    taps = []
    for y in (scheme.to_taps @ samples[0].flatten(1)).numpy():
        signal = max(np.mean(abs(y) ** 2) - 1, 0.1) * len(y)
        variance = np.full(len(atoms), signal / np.linalg.norm(a) ** 2)
        for _ in range(4):
            # Tipping's own form: the posterior, and then `v = |mean|^2 / (1 - posterior / v)`.
            weighted = a.conj().T @ np.linalg.inv(noise)
            posterior = np.linalg.inv(weighted @ a + np.diag(1 / variance))
            mean = posterior @ weighted @ y
            variance = abs(mean) ** 2 / (1 - posterior.diagonal().real / variance)
        taps.append(mean @ atoms.flatten(1).numpy())
    expected = scheme.from_taps.numpy() @ np.stack(taps)
    np.testing.assert_allclose(estimate.channel[0].flatten(1), expected, atol=1e-3)


@pytest.mark.parametrize("pilots", [None, range(1, 32, 2), range(2, 30)])
def test_the_taps_keep_noise_white_and_hold_a_delay_between_the_samples(pilots):
    system = System(subcarriers=32, cyclic_prefix=4, pilot_subcarriers=pilots)
    to_taps, from_taps = delay_basis(system)
    torch.testing.assert_close(to_taps @ to_taps.mH, torch.eye(len(to_taps)).to(to_taps))
    path = torch.exp(-2j * math.pi * 1.5 * torch.arange(32) / 32).to(to_taps)
    assert len(to_taps) < 8 and (from_taps @ to_taps @ path - path).abs().square().mean() < 1e-2


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"bs_array": (1, 6), "ud_array": (1, 1), "ud_rf_chains": 1},
        {"ud_array": (2, 1), "phase_bits": 1},
        {"bs_spacing": (0.8, 0.3), "subcarriers": 16, "pilot_subcarriers": range(0, 16, 2)},
    ],
)
def test_it_finds_a_path_on_any_link_at_any_snr_with_finite_gradients(settings, rng):
    system = System(**LINK | settings)
    scheme, paths = UnfoldedSBL(system, overhead=12), sample_paths(system, 3, 1, generator=rng)
    paths.mask[2] = False
    estimate = scheme(paths, torch.tensor([30, math.inf, math.inf]), rng)
    error = nmse(estimate.channel, paths, system)
    assert error[:2].max() < 0.03 and not estimate.channel[2].any()
    error.sum().backward()
    assert all(each.grad.isfinite().all() for each in scheme.parameters())


def test_a_few_steps_lower_the_error_on_other_links_and_a_checkpoint_keeps_that(rng, tmp_path):
    torch.manual_seed(0)
    scheme, start = (UnfoldedSBL(TINY, overhead=6, layers=2, width=8) for _ in range(2))
    optimizer = torch.optim.Adam(scheme.corrections.parameters(), 0.02)
    for _ in range(30):
        optimizer.zero_grad()
        error_db(
            scheme, sample_paths(TINY, 8, 2, sector_deg=15, generator=rng), -5.0
        ).mean().backward()
        optimizer.step()
    others = sample_paths(TINY, 32, 2, sector_deg=15, generator=rng)
    trained = error_db(scheme, others, -5.0)
    assert trained.median() < error_db(start, others, -5.0).median() - 2
    torchce.save_estimator(scheme, tmp_path / "a.ckpt")
    loaded = torchce.load_estimator(tmp_path / "a.ckpt", into=start)
    assert torch.equal(error_db(loaded, others, -5.0), trained)


def test_settings_that_cannot_work_are_refused():
    with pytest.raises(ValueError, match="use a smaller overhead, ud_array"):
        UnfoldedSBL(System())
    with pytest.raises(ValueError, match="layers must be an integer of at least 1"):
        UnfoldedSBL(TINY, layers=0)


def test_a_sounding_that_it_cannot_read_is_refused(rng):
    scheme = UnfoldedSBL(TINY, overhead=2, layers=1)
    for other in (torchce.LeastSquares(TINY, overhead=2, tx_beams=2), torchce.SWOMP(TINY)):
        estimate = other(sample_paths(TINY, 2, 1, generator=rng), 0.0, rng)
        with pytest.raises(ValueError, match="one downlink sounding that all links share"):
            scheme.receive(estimate.samples[0], torch.ones(2), estimate.soundings[0])
