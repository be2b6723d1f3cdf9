"""NOMP and the adaptive loop on dense channels that are built from first principles."""

import pytest
import torch

from tests.test_any_link import GUARDS_AND_DC, two_paths
from torchce import NOMP, AdaptiveEstimator, System, nmse

LINE = {"bs_array": (64, 1), "ud_array": (1, 1)}
SMALL = {"bs_array": (8, 8), "ud_array": (4, 4)}


@pytest.mark.parametrize(
    ("kind", "settings", "overhead", "limit_db"),
    [
        (NOMP, LINE, 24, -40),
        (AdaptiveEstimator, LINE, 24, -50),
        (NOMP, SMALL | {"bs_spacing": (0.5, 0.8), "ud_spacing": (1.3, 0.3)}, None, -45),
        (NOMP, SMALL | {"pilot_subcarriers": range(1, 64, 4)}, None, -40),
        (AdaptiveEstimator, SMALL | {"pilot_subcarriers": GUARDS_AND_DC}, None, -55),
    ],
)
def test_two_paths_are_estimated_over_the_whole_grid(kind, settings, overhead, limit_db, rng):
    system = System(subcarriers=64, **settings)
    channel = torch.as_tensor(two_paths(system, 16))
    estimate = kind(system, overhead=overhead)(channel, 15.0, rng)
    assert 10 * nmse(estimate.channel, channel, system).median().log10() < limit_db
