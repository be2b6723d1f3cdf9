"""The schemes that know neither squint nor range, on narrowband, squinted and near links."""

from dataclasses import replace

import pytest
import torch

import torchce
from torchce import ClosedLoopEstimator, System, nmse, spectral_efficiency
from torchce.channel.models.covariance import Covariance
from torchce.radio.phase_shifters import quantise_phases

LINKS = {
    "narrowband": {"subcarriers": 1},
    "long prefix": {"cyclic_prefix": 16},
    "squint at nodes": {"beam_squint": True, "subcarriers": 64, "bandwidth": 20e6},
    "squint on each subcarrier": {"beam_squint": True, "bandwidth": 600e6},
    "near": {"min_range": 0.5},
}


def system_of(link):
    return System(**{"bs_array": (4, 2), "ud_array": (4, 1), "subcarriers": 16} | LINKS[link])


def draw(system, links, rng):
    """Two paths, with delays anywhere in the prefix."""
    paths = torchce.sample_paths(system, links, 2, generator=rng, dtype=torch.complex128)
    paths = replace(paths, delay=system.max_delay * torch.rand(links, 2, generator=rng))
    ranges = None if system.min_range is None else torch.full((links, 2), system.min_range)
    return replace(paths, ud_range=ranges, bs_range=ranges)


@pytest.mark.parametrize("link", LINKS)
def test_each_scheme_estimates_the_paths_as_it_does_their_dense_channel(rng, link):
    system = system_of(link)
    paths, examples = draw(system, 3, rng), draw(system, 30, rng)
    dense = torchce.convert_dense(paths.frequency_response(system), system, normalize=False)
    schemes = [
        (torchce.LeastSquares(system, overhead=32), -30),
        (torchce.LMMSE(system, examples, overhead=32), -30),
        (torchce.OMP(system, overhead=32), -15),
        (torchce.SWOMP(system, overhead=32), -15),
        (ClosedLoopEstimator.full_aperture(system), -20),
    ]
    if system.subcarriers > 1:
        schemes.append((ClosedLoopEstimator(system), -20))
    for scheme, limit_db in schemes:
        told = 2 if isinstance(scheme, ClosedLoopEstimator) else None
        errors = [
            nmse(
                scheme(it, 30.0, torch.Generator().manual_seed(0), num_paths=told).channel,
                it,
                system,
            )
            for it in (paths, dense)
        ]
        torch.testing.assert_close(*errors, rtol=1e-2, atol=0)
        assert 10 * errors[0].median().log10() < limit_db, scheme


@pytest.mark.parametrize("link", LINKS)
def test_spectral_efficiency_and_its_gradient_are_those_of_the_dense_channel(rng, link):
    system = system_of(link)
    paths = draw(system, 2, rng)
    found = replace(paths, bs=(paths.bs + 0.1).requires_grad_())
    rates = [
        spectral_efficiency(found, paths, system, 0.0),
        spectral_efficiency(*(it.frequency_response(system) for it in (found, paths)), system, 0.0),
    ]
    torch.testing.assert_close(*rates, rtol=1e-4, atol=0)
    gradients = [torch.autograd.grad(rate.sum(), found.bs)[0] for rate in rates]
    torch.testing.assert_close(*gradients, rtol=1e-2, atol=1e-3)


@pytest.mark.parametrize("link", ["squint at nodes", "squint on each subcarrier"])
def test_lmmse_learns_squint_from_paths_as_from_their_dense_channels(rng, link):
    system = system_of(link)
    paths = draw(system, 10, rng)
    powers = [
        torchce.LMMSE(system, it).covariance.power
        for it in (paths, paths.frequency_response(system))
    ]
    torch.testing.assert_close(*powers)


def test_lmmse_gives_the_published_figures_for_narrowband_cdl_c(rng):
    """The link is Arvinte and Tamir's. The figures are for the BS's covariance alone."""
    ends = {"bs_array": (1, 64), "ud_array": (1, 16), "ud_rf_chains": 16}
    system = System(**ends, subcarriers=1, phase_bits=2, tx_power=1)
    drawn = torchce.sample_cdl(system, 80, "C", delay_spread=1e-10, generator=rng)
    examples, links = drawn.frequency_response(system).to(torch.complex128).split(40)
    values, vectors = torch.linalg.eigh((examples.mH @ examples).mean((0, 1)) / 16)
    identity = torch.eye(16, dtype=vectors.dtype)
    power = values.clamp_min(0).expand(1, 16, 64)
    priors = Covariance(identity[:1, :1], identity[None], vectors[None], power), examples
    at_bs, at_both = (
        torch.stack([nmse(scheme(links, snr, rng).channel, links, system) for snr in (0.0, 30.0)])
        for scheme in (torchce.LMMSE(system, prior, overhead=38) for prior in priors)
    )
    assert (10 * at_bs.mean(1).log10()).tolist() == pytest.approx([-6.7, -31.7], abs=0.5)
    assert (at_both.mean(1) < 0.8 * at_bs.mean(1)).all()


def test_the_papers_loop_refuses_one_subcarrier_by_name():
    with pytest.raises(ValueError, match="needs more than subcarriers=1"):
        ClosedLoopEstimator(system_of("narrowband"))


def test_a_loop_states_the_most_paths_that_it_can_be_told(rng):
    system = System(bs_array=(8, 8), ud_array=(4, 4), subcarriers=16)
    loop, paths = ClosedLoopEstimator(system), torchce.sample_paths(system, 1, generator=rng)
    # Smoothing leaves 3 x 3 antennas, whose shifts give six equations.
    assert loop.max_paths == 6 == loop(paths, 0.0, rng, num_paths=6).num_paths
    assert ClosedLoopEstimator.full_aperture(system).max_paths == system.max_paths


def test_a_networks_phases_keep_their_gradient_or_draw_a_warning():
    weight = torch.tensor([[0.1], [1.4]], requires_grad=True)
    with pytest.warns(UserWarning, match="no gradient reaches"):
        torchce.PhaseShifterNetwork((2, 1), 2, phases=2 * weight, learnable=True)
    beams = quantise_phases(2 * weight, bits=2)
    torch.testing.assert_close(beams, torch.tensor([[1 + 0j], [-1]]))
    beams.imag.sum().backward()
    torch.testing.assert_close(weight.grad, torch.tensor([[2.0], [-2]]))
