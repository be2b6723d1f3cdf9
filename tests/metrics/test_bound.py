import math
from dataclasses import replace

import pytest
import torch

import torchce
from torchce.radio.sounding import Sounding


def draw(system, rng, batch, paths):
    return torchce.sample_paths(system, batch, paths, generator=rng, dtype=torch.complex128)


def random_soundings(system, rng, batch=1):
    def normal(*shape):
        return torch.randn(shape, generator=rng, dtype=torch.complex128)

    ud, bs = system.ud.antennas, system.bs.antennas
    return (
        Sounding(normal(batch, 1, bs, 2), normal(batch, 4, ud, 3)),
        Sounding(normal(1, 3, ud, 2), normal(batch, 3, bs, 2), uplink=True),
    )


def test_one_path_seen_by_every_antenna_has_the_closed_form(small, rng):
    paths = draw(small, rng, 3, 1)
    block, combiner = (torch.eye(end.antennas)[None, None] + 0j for end in (small.bs, small.ud))
    bound = torchce.cramer_rao_bound(paths, [Sounding(block, combiner)], small, 10.0)
    samples = small.ud.antennas * small.bs.antennas * small.subcarriers
    snr = 10 * samples * paths.gain.abs().square()

    def tone(size):
        """The bound on the frequency of one complex tone."""
        return 6 / (snr * (size**2 - 1))

    for found, array in ((bound.ud, small.ud_array), (bound.bs, small.bs_array)):
        expected = torch.stack([tone(size) for size in array], -1)
        torch.testing.assert_close(found, expected, rtol=1e-8, atol=0)
    delay = tone(small.subcarriers) / (2 * math.pi * small.bandwidth / small.subcarriers) ** 2
    torch.testing.assert_close(bound.delay, delay, rtol=1e-8, atol=0)
    # Each of the seven real unknowns costs half a noise power.
    torch.testing.assert_close(bound.nmse, 3.5 / snr[:, 0], rtol=1e-8, atol=0)


@pytest.mark.parametrize("angles", [False, True])
def test_the_bound_is_that_of_the_dense_jacobian(small, rng, angles):
    paths, soundings = draw(small, rng, 1, 3), random_soundings(small, rng)
    build = torchce.Paths.from_angles if angles else torchce.Paths
    names = ("ud_angles", "bs_angles") if angles else ("ud", "bs")
    columns = [torch.view_as_real(paths.gain), paths.delay[..., None] * small.bandwidth]
    point = torch.cat(columns + [getattr(paths, name) for name in names], -1)

    def channel(x):
        gain, delay = torch.complex(x[..., 0], x[..., 1]), x[..., 2] / small.bandwidth
        return build(gain, delay, x[..., 3:5], x[..., 5:]).frequency_response(small)[0]

    steps = 1e-6 * torch.eye(21, dtype=torch.float64).view(21, 1, 3, 7)
    jacobian = torch.stack([channel(point + h) - channel(point - h) for h in steps]) / 2e-6
    information = 0
    for each in soundings:
        combiner, slope = each.combiner[0], jacobian.mT if each.uplink else jacobian
        samples = combiner.mH @ slope[:, :, None] @ each.block[0]
        weighted = torch.linalg.solve(0.1 * combiner.mH @ combiner, samples)
        information = information + 2 * (samples.flatten(1).conj() @ weighted.flatten(1).T).real
    covariance = torch.linalg.inv(information)
    metric = (jacobian.flatten(1).conj() @ jacobian.flatten(1).T).real
    variance = covariance.diagonal().view(1, 3, 7)

    bound = torchce.cramer_rao_bound(paths, soundings, small, 10.0)
    for found, expected in (
        (bound.nmse[0], (metric @ covariance).trace() / channel(point).norm() ** 2),
        (bound.gain, variance[..., :2].sum(-1)),
        (bound.delay, variance[..., 2] / small.bandwidth**2),
        (getattr(bound, names[0]), variance[..., 3:5]),
        (getattr(bound, names[1]), variance[..., 5:]),
    ):
        torch.testing.assert_close(found, expected, rtol=1e-5, atol=0)


def test_masked_paths_are_not_unknowns(small, rng):
    paths, soundings = draw(small, rng, 2, 3), random_soundings(small, rng)
    fields = (paths.gain, paths.delay, paths.ud, paths.bs)
    expected = torchce.cramer_rao_bound(
        torchce.Paths(*(field[:1, :2] for field in fields)), soundings, small, 0.0
    )
    paths.mask[0, 2], paths.mask[1], paths.ud[0, 2] = False, False, math.nan
    bound = torchce.cramer_rao_bound(paths, soundings, small, 0.0)
    torch.testing.assert_close(bound.nmse[0], expected.nmse[0], rtol=1e-6, atol=0)
    torch.testing.assert_close(bound.ud[0, :2], expected.ud[0], rtol=1e-6, atol=0)
    assert bound.nmse[1] == 0 and not bound.ud[~paths.mask].any()
    assert not torchce.cramer_rao_bound(draw(small, rng, 2, 0), soundings, small, 0.0).nmse.any()


def test_coincident_paths_have_the_nmse_of_their_sum_and_no_bound_of_their_own(small, rng):
    one, soundings = draw(small, rng, 2, 1), random_soundings(small, rng, 2)
    fields = (one.gain / 2, one.delay, one.ud, one.bs)
    twice = torchce.Paths(*(field.repeat_interleave(2, 1) for field in fields))
    bound, expected = (torchce.cramer_rao_bound(p, soundings, small, 0.0) for p in (twice, one))
    torch.testing.assert_close(bound.nmse, expected.nmse, rtol=0.02, atol=0)
    assert bound.gain.isinf().all() and bound.delay.isinf().all() and bound.ud.isinf().all()


def test_no_noise_gives_zero(small, rng):
    paths = torchce.sample_paths(small, 2, generator=rng)
    bound = torchce.cramer_rao_bound(paths, random_soundings(small, rng), small, math.inf)
    assert bound.nmse.dtype == torch.float32
    assert not bound.nmse.any() and not bound.bs_angles.any()


@pytest.mark.parametrize("full_aperture", [False, True])
def test_no_closed_loop_is_significantly_under_the_joint_bound(small, rng, full_aperture):
    system, scheme = replace(small, feedback_bits=None), torchce.ClosedLoopEstimator
    estimator = scheme.full_aperture(system) if full_aperture else scheme(system)
    paths = draw(system, rng, 200, 2)
    estimate = estimator(paths, 30.0, rng, num_paths=2)
    bound = torchce.cramer_rao_bound(paths, estimate.soundings, system, 30.0)
    errors = torchce.parameter_errors(estimate.channel, paths, system)
    ratios = [torchce.nmse(estimate.channel, paths, system) / bound.nmse]
    for name in ("gain", "delay", "ud", "bs", "ud_angles", "bs_angles"):
        ratio = getattr(errors, name).abs().square() / getattr(bound, name)
        ratios.append(ratio.flatten(1).mean(1))
    for ratio in ratios:
        # The cap only lowers the mean, and stops one failed link from hiding the rest.
        ratio = ratio.clamp_max(20)
        assert ratio.mean() + 3 * ratio.std() / math.sqrt(len(ratio)) > 1
    assert ratios[0].median() < 30


def test_bad_input_is_named(small, rng):
    paths, soundings = draw(small, rng, 3, 2), random_soundings(small, rng, 2)
    with pytest.raises(TypeError, match="Paths"):
        torchce.cramer_rao_bound(paths.frequency_response(small), soundings, small, 0.0)
    with pytest.raises(TypeError, match="at least one Sounding"):
        torchce.cramer_rao_bound(paths, [], small, 0.0)
    with pytest.raises(ValueError, match="block must have shape"):
        torchce.cramer_rao_bound(paths, soundings, small, 0.0)
