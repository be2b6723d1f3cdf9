import math

import numpy as np
import pytest
import torch

import torchce
from torchce.estimators.calibrated import CalibratedNOMP
from torchce.study.training.residual import residual_share


def links(system, count, rng):
    paths = torchce.sample_paths(system, count, 2, generator=rng, dtype=torch.complex128)
    return torchce.impair(paths, system, gain_error_db=1, phase_error_deg=10, error_seed=3)


def error_db(scheme, channel, snr_db):
    estimate = scheme(channel, snr_db, torch.Generator().manual_seed(1))
    return 10 * torchce.nmse(estimate.channel, channel, scheme.system).detach().log10()


def test_with_gains_of_one_it_is_nomp(small, rng):
    channel = links(small, 2, rng)
    ours, plain = (
        error_db(it(small, max_paths=3), channel, 0.0) for it in (CalibratedNOMP, torchce.NOMP)
    )
    torch.testing.assert_close(ours, plain)


def test_the_true_gains_leave_no_error_and_are_saved_and_exported(small, rng, tmp_path):
    channel, scheme = links(small, 3, rng), CalibratedNOMP(small, max_paths=2).double()
    for gains, error in ((scheme.ud_gains, channel.ud_error), (scheme.bs_gains, channel.bs_error)):
        gains.log_amplitude.copy_(error[0].abs().log())
        gains.phase.copy_(error[0].angle())
    torchce.save_estimator(scheme, tmp_path / "gains.ckpt")
    loaded = torchce.load_estimator(tmp_path / "gains.ckpt")
    assert error_db(loaded, channel, 100.0).max() < -90

    torchce.export_design(loaded, tmp_path / "gains.npz")
    arrays = np.load(tmp_path / "gains.npz")
    exported = np.exp(arrays["bs_gains_log_amplitude"] + 1j * arrays["bs_gains_phase"])
    np.testing.assert_allclose(exported, channel.bs_error[0], rtol=1e-6)


def test_pilots_alone_teach_the_gains(small, rng):
    scheme = CalibratedNOMP(small, max_paths=2, learnable=True)
    held_out = links(small, 4, rng)
    before = error_db(scheme, held_out, 20.0).mean()
    optimiser = torch.optim.Adam(scheme.parameters(), lr=0.04, betas=(0.5, 0.99))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, 20)
    for _ in range(20):
        optimiser.zero_grad()
        residual_share(scheme(links(small, 2, rng), 20.0, rng), small).log().mean().backward()
        optimiser.step()
        schedule.step()
    assert error_db(scheme, held_out, 20.0).mean() < before - 15


def test_pilots_alone_teach_the_coupling_and_a_checkpoint_keeps_it(small, rng, tmp_path):
    def coupled(count):
        paths = torchce.sample_paths(small, count, 1, generator=rng)
        return torchce.impair(paths, small, mutual_coupling=1.0)

    scheme = CalibratedNOMP(small, overhead=24, max_paths=1, learnable=True, coupling=True)
    held_out = coupled(4)
    before = error_db(scheme, held_out, 20.0).mean()
    impedances = [scheme.ud_coupling.impedance, scheme.bs_coupling.impedance]
    optimiser = torch.optim.Adam(impedances, lr=0.05, betas=(0.5, 0.99))
    for _ in range(12):
        optimiser.zero_grad()
        residual_share(scheme(coupled(4), 20.0, rng), small).log().mean().backward()
        optimiser.step()
    torchce.save_estimator(scheme, tmp_path / "coupled.ckpt")
    loaded = torchce.load_estimator(tmp_path / "coupled.ckpt")
    assert error_db(loaded, held_out, 20.0).mean() < before - 6


@pytest.mark.parametrize("dense", [False, True])
def test_the_residual_is_the_dense_formula_over_both_directions(small, rng, dense):
    paths = torchce.sample_paths(small, 2, generator=rng, dtype=torch.complex128)
    air = torchce.Air(paths, small, 0.0, rng)
    draw = air.draw
    air.downlink(draw.normal(3, 35, 2), draw.normal(3, 48, 4))
    air.uplink(draw.normal(1, 48, 1), draw.normal(5, 35, 2))
    guess = torchce.sample_paths(small, 2, generator=rng, dtype=torch.complex128)
    matrices = guess.frequency_response(small)

    def energy(errors):
        """`sum e^H inverse(W^H W) e`."""
        return sum(
            (e.conj() * torch.linalg.solve((s.combiner.mH @ s.combiner)[:, None], e)).real.sum(
                (1, 2, 3, 4)
            )
            for s, e in zip(air.soundings, errors, strict=True)
        )

    left = [y - s.apply(matrices) for s, y in zip(air.soundings, air.samples, strict=True)]
    estimate = torchce.Estimate.from_air(air, matrices if dense else guess)
    torch.testing.assert_close(residual_share(estimate, small), energy(left) / energy(air.samples))


def test_the_true_channel_leaves_nothing_and_no_samples_are_refused(small, rng):
    channel = links(small, 2, rng)
    estimate = torchce.NOMP(small, overhead=8, max_paths=1)(channel, math.inf, rng)
    known = torchce.Estimate(
        channel, channel.num_paths, estimate.soundings, samples=estimate.samples
    )
    assert residual_share(known, small).max() < 1e-24
    with pytest.raises(ValueError, match="needs the samples"):
        residual_share(torchce.Estimate(channel, channel.num_paths, ()), small)
