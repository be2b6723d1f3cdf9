import math

import pytest
import torch
from scipy import stats

import torchce

SYSTEM = torchce.System()


def test_total_mean_power_is_one_whatever_the_number_of_clusters(rng):
    paths = torchce.sample_clusters(SYSTEM, 4000, (1, 3), generator=rng, rays=5)
    power = paths.gain.abs().square().sum(1)
    assert paths.num_paths.unique().tolist() == [5, 10, 15]
    for count in (5, 10, 15):
        assert power[paths.num_paths == count].mean() == pytest.approx(1, abs=0.04)


def test_rays_lie_around_their_cluster_with_a_laplacian_spread(rng):
    options = {"sector_deg": 0, "rays": 8, "angle_spread_deg": 3.0}
    paths = torchce.sample_clusters(SYSTEM, 500, 1, generator=rng, **options)
    offsets = torch.cat([paths.ud_angles, paths.bs_angles], -1).rad2deg().flatten(0, 1).T
    for offset in offsets:
        assert stats.kstest(offset, stats.laplace(scale=3 / math.sqrt(2)).cdf).pvalue > 1e-3
    assert (torch.corrcoef(offsets) - torch.eye(4)).abs().max() < 0.06


def test_with_no_spread_a_cluster_is_one_path_of_sample_paths(small):
    def seeded():
        return {"generator": torch.Generator().manual_seed(1), "dtype": torch.complex128}

    rays = torchce.sample_clusters(small, 3, 2, rays=4, angle_spread_deg=0, **seeded())
    centres = torchce.sample_paths(small, 3, 2, **seeded())
    merged = torchce.Paths(rays.gain.view(3, 2, 4).sum(-1), centres.delay, centres.ud, centres.bs)
    torch.testing.assert_close(rays.frequency_response(small), merged.frequency_response(small))


def test_delays_spread_within_a_cluster_and_stay_within_the_delay_spread(rng):
    options = {"delay_spread": 50e-9, "cluster_delay_spread": 10e-9}
    delay = torchce.sample_clusters(SYSTEM, 2000, 1, generator=rng, **options).delay * 1e9
    assert 0 <= delay.min() < 1 and 49 < delay.max() <= 50
    assert 9.9 < (delay.amax(1) - delay.amin(1)).max() <= 10.001


def test_the_k_factor_is_the_power_of_the_line_of_sight_over_the_rest(rng):
    paths = torchce.sample_clusters(SYSTEM, 2000, generator=rng, k_factor_db=10 * math.log10(4))
    power = paths.gain.abs().square()
    torch.testing.assert_close(power[:, 0], torch.full((2000,), 0.8))
    assert power[:, 1:].sum(1).mean() == pytest.approx(0.2, rel=0.02)
    assert not paths.delay[:, 0].any() and paths.gain[:, 0].mean().abs() < 0.06


@pytest.mark.parametrize(("clusters", "k_factor_db"), [(0, 0.0), (2, math.inf)])
def test_a_line_of_sight_alone_has_all_the_power(rng, clusters, k_factor_db):
    paths = torchce.sample_clusters(SYSTEM, 2, clusters, generator=rng, k_factor_db=k_factor_db)
    torch.testing.assert_close(paths.gain[:, 0].abs(), torch.ones(2))
    assert not paths.gain[:, 1:].any()


@pytest.mark.parametrize(
    "option",
    [
        {"num_clusters": -1},
        {"rays": 0},
        {"angle_spread_deg": -1},
        {"cluster_delay_spread": 5},
        {"k_factor_db": math.nan},
    ],
)
def test_a_bad_argument_is_refused_by_name(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        torchce.sample_clusters(SYSTEM, 2, **option)
