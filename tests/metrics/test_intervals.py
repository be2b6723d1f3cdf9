import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchce.metrics.intervals import Interval, mean_interval, median_interval


@pytest.mark.parametrize("trials", [200, 10_000])
def test_the_means_interval_is_students_for_gaussian_trials(rng, trials):
    values = 3 + torch.randn(trials, generator=rng, dtype=torch.float64)
    student = stats.ttest_1samp(values.numpy(), 0).confidence_interval(0.95)
    mean, low, high = mean_interval(values)
    assert mean == pytest.approx(float(values.mean()))
    assert (low, high) == pytest.approx(student, abs=0.08 * (student.high - student.low))


def test_the_medians_interval_is_scipys(rng):
    values = torch.rand(101, generator=rng, dtype=torch.float64)
    bounds = stats.quantile_test(values.numpy()).confidence_interval(0.95)
    assert median_interval(values) == (np.median(values.numpy()), bounds.low, bounds.high)


def test_intervals_cover_the_truth_of_skewed_trials(rng):
    samples = -torch.rand(200, 60, generator=rng).log()
    for interval_of, truth in ((mean_interval, 1), (median_interval, math.log(2))):
        covered = sum(low <= truth <= high for _, low, high in map(interval_of, samples))
        assert 180 <= covered <= 199


@pytest.mark.parametrize("interval_of", [mean_interval, median_interval])
def test_repeating_every_link_does_not_narrow_an_interval(rng, interval_of):
    values = torch.rand(40, generator=rng)
    repeated = interval_of(values.repeat(5), torch.arange(40).repeat(5))
    assert repeated == pytest.approx(interval_of(values))


def test_too_few_trials_give_no_bounds():
    assert math.isnan(mean_interval(torch.ones(1)).low)
    assert math.isnan(median_interval(torch.arange(5.0)).high)
    assert median_interval(torch.arange(6.0)) == (2.5, 0, 5)


def test_decibels():
    assert Interval(0.1, 0, 100).db() == (-10, -math.inf, 20)
