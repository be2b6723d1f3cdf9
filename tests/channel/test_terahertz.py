"""The channels of `experiment=terahertz` against the benchmark's own statement of them."""

import numpy as np
import pytest
import torch
from scipy import stats

from torchce.study.evaluate import COMMAND
from torchce.study.settings.channels import Channels
from torchce.study.settings.schema import build_system

# The benchmark takes light to be this much faster, so its metres are this many of ours.
METRE = 299_792_458 / 3e8


@pytest.fixture(scope="module")
def benchmark_links():
    config = COMMAND.compose(["experiment=terahertz"])
    system = build_system(config.system)
    channels = Channels(config.channel, system, torch.complex128)
    return system, channels.take(0, 1000, torch.Generator().manual_seed(0), config.num_paths)


def test_a_ray_adds_the_phase_of_its_distance_at_each_antenna_and_frequency(benchmark_links):
    system, paths = benchmark_links
    paths = paths[:3]
    sine, distance = -paths.bs[..., 0].numpy() / np.pi, paths.bs_range.numpy() / METRE
    sources = distance * (sine + 1j * np.sqrt(1 - sine**2))
    antennas = 1.5e-3 * (np.arange(256) - 127.5)
    frequencies = 100e9 + 10e9 / 32 * (np.arange(32) - 15.5)
    flight = abs(sources[:, None, None] - antennas[:, None]) / 3e8
    rays = np.exp(-2j * np.pi * frequencies[:, None, None] * flight)
    # Our gain is that of the first antenna and subcarrier, which a circular gain cannot show.
    expected = (paths.gain.numpy()[:, None, None] / rays[:, :1, :1] * rays).sum(-1)
    np.testing.assert_allclose(paths.frequency_response(system)[:, :, 0], expected, atol=1e-7)
    assert paths.delay.min() >= 0 and paths.delay.max() < 3.2e-9


def test_angles_ranges_and_gains_have_the_stated_distributions(benchmark_links):
    _, paths = benchmark_links
    rng = np.random.default_rng(0)

    def clustered(low, high, spread):
        offsets = rng.laplace(0, spread / np.sqrt(2), (3000, 10)).clip(-2 * spread, 2 * spread)
        return rng.uniform(low, high, (3000, 1)) + offsets

    assert paths.num_paths.unique().tolist() == [30] and not paths.bs[..., 1].any()
    assert paths.gain.abs().square().mean() == pytest.approx(1 / 30, rel=0.03)
    for ours, theirs in (
        (paths.bs[..., 0] / np.pi, np.sin(np.radians(clustered(0, 360, 4)))),
        (paths.bs_range / METRE, clustered(5, 30, 1)),
    ):
        ours = ours.reshape(3000, 10).numpy()
        assert stats.ks_2samp(ours[:, 0], theirs[:, 0]).pvalue > 1e-3
        assert stats.ks_2samp(np.ptp(ours, 1).round(6), np.ptp(theirs, 1).round(6)).pvalue > 1e-3
