"""The metrics and the air on a line array, with wide spacing and on a grid of pilots."""

import math
from dataclasses import replace

import pytest
import torch

import torchce
from torchce import Paths, System, nmse, sample_paths, spectral_efficiency
from torchce.metrics.complexity import closed_loop_cost, received_snr, swomp_cost
from torchce.radio.air import Air

PILOTS = [1, 2, 3, 5, 6, 9]
LINK = System(
    bs_array=(3, 2),
    ud_array=(1, 4),
    bs_spacing=(0.3, 0.9),
    ud_spacing=(0.5, 0.7),
    subcarriers=12,
    pilot_subcarriers=PILOTS,
)


@pytest.fixture
def paths(rng):
    return sample_paths(LINK, 1, 2, generator=rng, dtype=torch.complex128)


def sounded(paths, rng):
    """The air after one noiseless round, whose combiner leaves the noise white."""
    air = Air(paths, LINK, math.inf, rng)
    air.downlink(air.draw.normal(3, 6, 2), torch.eye(4))
    return air


def test_the_air_apply_and_adjoint_keep_to_the_pilots(paths, rng):
    air, dense = sounded(paths, rng), paths.frequency_response(LINK)
    (sounding,), (samples,) = air.soundings, air.samples
    assert samples.flatten(2).any(2)[0].nonzero().flatten().tolist() == PILOTS
    torch.testing.assert_close(sounding.apply(dense), samples)
    probe = air.draw.normal(*samples.shape[1:])
    left, right = (probe.conj() * samples).sum(), (sounding.adjoint(probe).conj() * dense).sum()
    torch.testing.assert_close(left, right)
    power = samples[:, PILOTS].abs().square().mean()
    torch.testing.assert_close(received_snr(paths, sounding, LINK, 0.0)[0], power)


def test_the_bound_is_the_inverse_information_of_the_pilots_samples(paths, rng):
    (sounding,) = sounded(paths, rng).soundings

    def samples(unknowns):
        real, imag, delay, elevation, bs_mu, bs_nu = unknowns[:, None]
        ud = torch.stack([0 * elevation, math.pi * elevation.sin()], -1)
        channel = Paths(real + 1j * imag, delay * 1e-9, ud, torch.stack([bs_mu, bs_nu], -1))
        return torch.view_as_real(sounding.apply(channel.frequency_response(LINK))).flatten()

    truth = [paths.gain.real, paths.gain.imag, paths.delay * 1e9, paths.ud_angles[..., 1]]
    jacobian = torch.autograd.functional.jacobian(
        samples, torch.cat([*truth, *paths.bs.unbind(-1)]), vectorize=True
    ).flatten(1)
    variance = torch.linalg.inv(2 * jacobian.T @ jacobian).diagonal().view(6, 2)
    bound = torchce.cramer_rao_bound(paths, [sounding], LINK, 0.0)
    torch.testing.assert_close(bound.delay[0] * 1e18, variance[2])
    torch.testing.assert_close(bound.ud_angles[0].T, torch.stack([0 * variance[3], variance[3]]))
    torch.testing.assert_close(bound.bs[0].T, variance[4:])
    assert not bound.ud[..., 0].any()


def test_neither_an_alias_nor_an_axis_of_one_antenna_is_an_error(paths):
    ud = paths.ud + paths.ud.new_tensor([0.4, 0.01])
    bs = paths.bs + paths.bs.new_tensor([0, math.pi / 0.9])
    errors = torchce.parameter_errors(Paths(paths.gain, paths.delay, ud, bs), paths, LINK)
    torch.testing.assert_close(errors.ud, ud.new_tensor([0, 0.01]).expand_as(ud))
    turn = (ud[..., 1] / math.pi).asin() - paths.ud_angles[..., 1]
    torch.testing.assert_close(errors.ud_angles, torch.stack([0 * turn, turn], -1))
    assert max(errors.bs.abs().max(), errors.bs_angles.abs().max()) < 1e-12


def test_a_channel_that_is_null_off_the_pilots_is_scored_on_the_rest(paths, rng):
    used = [1, 2, 3, 4, 5, 6, 8, 9]
    other = sample_paths(LINK, 1, 2, generator=rng, dtype=paths.dtype)
    found, true = (each.frequency_response(LINK)[:, used] for each in (other, paths))
    nulled = true.new_zeros(1, 12, 4, 6).index_copy(1, torch.tensor(used), true)
    narrow = replace(LINK, subcarriers=len(used), pilot_subcarriers=None)
    for estimate in (other, other.frequency_response(LINK)):
        torch.testing.assert_close(nmse(estimate, nulled, LINK), nmse(found, true, narrow))
        rate = spectral_efficiency(estimate, nulled, LINK, 0.0)
        torch.testing.assert_close(rate, spectral_efficiency(found, true, narrow, 0.0))


def test_squint_scales_the_spacing_with_the_frequency(paths):
    link = replace(LINK, bandwidth=6e9)
    top = 1 + 5.5 * link.bandwidth / 12 / link.carrier_frequency
    wider = replace(link, bs_spacing=(0.3 * top, 0.9 * top), ud_spacing=(0.5 * top, 0.7 * top))
    squinted = torchce.impair(paths, link, beam_squint=True).frequency_response(link)
    torch.testing.assert_close(squinted[:, -1], paths.frequency_response(wider)[:, -1])


def test_an_axis_of_one_antenna_costs_no_bits():
    system = System(bs_array=(32, 1), ud_array=(1, 16))
    assert closed_loop_cost(system, 3).feedback_bits == 3 * 10
    assert swomp_cost(system, 1).feedback_bits == math.log2(64 * 32) + 2 * 128 * 10
