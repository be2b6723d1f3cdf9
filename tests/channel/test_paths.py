import math

import numpy as np
import pytest
import torch

from torchce import Paths, System, sample_paths
from torchce.channel.steering import direction_to_angles


def test_the_frequency_response_is_the_papers_sum_over_paths(small, rng):
    paths = sample_paths(small, 1, 3, generator=rng, dtype=torch.complex128)

    def response(direction, array):
        horizontal, vertical = (np.arange(size) for size in array)
        return np.kron(np.exp(1j * direction[1] * vertical), np.exp(1j * direction[0] * horizontal))

    tones = np.arange(small.subcarriers)[:, None, None] * small.bandwidth / small.subcarriers
    fields = (each[0].numpy() for each in (paths.gain, paths.delay, paths.ud, paths.bs))
    expected = sum(
        gain
        * np.outer(response(ud, small.ud_array), response(bs, small.bs_array).conj())
        * np.exp(-2j * np.pi * tones * delay)
        for gain, delay, ud, bs in zip(*fields, strict=True)
    )
    np.testing.assert_allclose(paths.frequency_response(small)[0], expected, atol=1e-12)


def test_angles_follow_the_papers_convention_and_come_back():
    angles = torch.tensor([[[math.pi / 6, math.pi / 3]]])
    paths = Paths.from_angles(torch.ones(1, 1), torch.zeros(1, 1), angles, -angles)
    torch.testing.assert_close(paths.ud[0, 0], math.pi * torch.tensor([0.25, 3**0.5 / 2]))
    torch.testing.assert_close((paths.ud_angles, paths.bs_angles), (angles, -angles))


def test_directions_outside_the_visible_disc_have_finite_angles_and_gradients():
    directions = torch.tensor([[3.0, 3.0], [0, math.pi], [math.pi, 0], [0, -4]], requires_grad=True)
    angles = direction_to_angles(directions)
    angles.sum().backward()
    assert angles.abs().max() <= math.pi / 2 + 1e-6
    assert directions.grad.isfinite().all()


def test_random_channels_have_unit_power_and_keep_to_their_sector_and_spread(rng):
    paths = sample_paths(System(), 8000, (1, 5), generator=rng, sector_deg=20, delay_spread=1e-8)
    assert paths.gain.abs().square().sum(1).mean() == pytest.approx(1, abs=0.03)
    assert paths.num_paths.bincount().tolist() == pytest.approx([0, *[1600] * 5], abs=120)
    assert math.degrees(paths.bs_angles.abs().max()) == pytest.approx(20, abs=0.01)
    assert 0.999e-8 < paths.delay.max() <= 1e-8


def test_what_stands_under_the_mask_is_ignored_and_nan_elsewhere_is_refused(small, rng):
    paths = sample_paths(small, 2, 3, generator=rng)
    paths.mask[1, 2] = False
    clean = paths.frequency_response(small)
    paths.delay[1, 2] = paths.gain[1, 2] = torch.nan
    assert torch.equal(paths.frequency_response(small), clean)
    paths.ud[0, 1, 0] = torch.nan
    with pytest.raises(ValueError, match=r"ud holds NaN or infinity, first at index \[0, 1, 0\]"):
        paths.frequency_response(small)


def test_indexing_keeps_a_batch_and_precision_keeps_the_imaginary_part(small, rng):
    paths = sample_paths(small, 4, 2, generator=rng)
    assert torch.equal(paths[2].ud, paths.ud[2:3])
    assert len(paths[paths.gain[:, 0].real > -9]) == 4
    double = paths.to(torch.float64)
    assert double.delay.dtype == torch.float64
    assert torch.equal(double.gain, paths.gain.cdouble())


def test_a_wrong_shape_is_named():
    with pytest.raises(ValueError, match=r"bs must have shape \[batch=2, paths=3, mu_nu=2\]"):
        Paths(torch.ones(2, 3), torch.ones(2, 3), torch.ones(2, 3, 2), torch.ones(2, 2, 3))
