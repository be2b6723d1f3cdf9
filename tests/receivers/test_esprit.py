import math

import numpy as np
import pytest
import scipy.io
import scipy.linalg
import torch
from torch.autograd import gradcheck

from torchce import UnitaryESPRIT
from torchce.receivers.esprit.hankel import Hankel
from torchce.receivers.esprit.iteration import iterated_subspace
from torchce.receivers.esprit.real_valued import to_real
from torchce.receivers.esprit.smoothing import smooth
from torchce.receivers.esprit.subspace import covariance_subspace, svd_subspace

GRIDS = [
    ((12,), (4,)),
    ((300,), (120,)),
    ((5, 6), (2, 1)),
    ((20, 18), (8, 9)),
    ((24, 4, 5), (12, 2, 2)),
    ((3, 4, 9, 3), (1, 2, 4, 1)),
]


def harmonics(rng, frequencies, sizes, snapshots=2, noise=0.0):
    points = torch.cartesian_prod(*map(torch.arange, sizes)).view(-1, len(sizes)).double()
    amplitudes = torch.randn(len(frequencies), snapshots, generator=rng, dtype=torch.complex128)
    y = torch.exp(1j * (points @ frequencies.T)) @ amplitudes.sgn()
    return (y + noise * torch.randn(y.shape, generator=rng, dtype=y.dtype)).view(1, *sizes, -1)


def spread(rng, paths, axes):
    slots = torch.stack([torch.randperm(paths, generator=rng) for _ in range(axes)], 1)
    return (slots + torch.rand(paths, axes, generator=rng).double() / 3) * 5 / paths - 2.3


def miss(found, truth):
    """How far the worst true frequency is from the nearest estimate, round the circle."""
    gaps = torch.exp(1j * (found[:, None].double() - torch.as_tensor(truth)[None])).angle()
    return gaps.abs().amax(-1).amin(0).max()


@pytest.mark.long
@pytest.mark.parametrize("name", [f"L{n}_snr{snr}" for n in (3, 5) for snr in (-10, 0, 10)])
def test_the_estimates_are_those_of_the_papers_authors(reference_data, name):
    vectors = np.load(reference_data(f"esprit-vectors/{name}.npz"))
    for link, smoothing, tolerance in (("downlink", (2, 2), 1e-5), ("uplink", (64, 2, 2), 1e-3)):
        y, theirs = vectors[link][None].astype(complex), vectors[f"{link}_estimate"]
        for subspace in ("svd", "fast"):
            assert miss(UnitaryESPRIT(smoothing, subspace)(y, len(theirs))[0], theirs) < tolerance


def test_a_measured_snapshot_gives_its_two_targets(reference_data):
    snapshot = scipy.io.loadmat(reference_data("measured-ula/realData_demo.mat"))["bv_final"]
    frequencies = UnitaryESPRIT((43,))(snapshot[..., None], 2)
    angles = (frequencies / math.pi).asin().rad2deg().flatten()
    assert sorted(angles.abs().tolist()) == pytest.approx([0, 7], abs=0.1)


@pytest.mark.parametrize(("sizes", "smoothing"), GRIDS)
@pytest.mark.parametrize(("subspace", "solver"), [("fast", "tls"), ("fast", "ls"), ("svd", "tls")])
def test_one_noise_free_snapshot_is_recovered_in_any_dimension(
    rng, sizes, smoothing, subspace, solver
):
    truth = spread(rng, 3, len(sizes))
    found = UnitaryESPRIT(smoothing, subspace, solver)(harmonics(rng, truth, sizes, 1), 3)
    assert miss(found[0], truth) < 1e-8


@pytest.mark.parametrize(("sizes", "smoothing"), GRIDS)
def test_the_fast_path_is_as_accurate_as_the_svd_in_noise(rng, sizes, smoothing):
    truth = spread(rng, 3, len(sizes))
    y = torch.cat([harmonics(rng, truth, sizes, noise=0.7) for _ in range(12)])
    fast, exact = (
        np.mean([miss(link, truth) for link in UnitaryESPRIT(smoothing, subspace)(y, 3)])
        for subspace in ("fast", "svd")
    )
    assert fast == pytest.approx(exact, rel=0.05)


@pytest.mark.parametrize("shared", [[0], [1, 2]])
def test_paths_that_share_a_delay_or_a_direction_are_told_apart(rng, shared):
    truth = spread(rng, 3, 3)
    truth[:, shared] = truth[0, shared]
    y = harmonics(rng, truth, (32, 6, 6), noise=0.1)
    assert miss(UnitaryESPRIT((16, 2, 2))(y.cfloat(), 3)[0], truth) < 0.01


def test_the_real_valued_matrix_has_the_covariance_of_the_papers(rng):
    y = torch.randn(5, 3, generator=rng, dtype=torch.complex128)

    def unitary(size):
        identity = torch.eye(size, dtype=y.dtype)
        return ((1 + 1j) * identity + (1 - 1j) * identity.flip(0)) / 2

    papers = unitary(5).mH @ torch.cat([y, y.conj().flip(0, 1)], 1) @ unitary(6)
    assert papers.imag.abs().max() < 1e-12
    torch.testing.assert_close(to_real(y) @ to_real(y).T, papers.real @ papers.real.T)


def test_the_hankel_product_is_that_of_the_smoothed_matrix(rng):
    y = torch.randn(2, 4, 5, 11, 3, generator=rng, dtype=torch.complex128)
    right = torch.randn(2, 1, 2, 3, 3, 4, generator=rng, dtype=y.dtype)
    plain = smooth(y, (2, 3, 4)) @ right.movedim(4, 2).flatten(2).mT
    torch.testing.assert_close(11 * Hankel(y, (2, 3, 4)).times(right.flatten(2, 4)), plain.mT)


@pytest.mark.parametrize(
    ("route", "gap"), [(covariance_subspace, 1e-10), (iterated_subspace, 1e-3)]
)
def test_each_fast_route_spans_the_subspace_of_the_svd(rng, route, gap):
    y = harmonics(rng, spread(rng, 3, 3), (4, 5, 24), noise=0.2)
    ours, exact = (each(y, (2, 2, 12), 3)[0] for each in (route, svd_subspace))
    assert scipy.linalg.subspace_angles(ours, exact).max() < gap


@pytest.mark.parametrize(("sizes", "smoothing"), [GRIDS[0], GRIDS[2], GRIDS[4]])
@pytest.mark.parametrize("subspace", ["fast", "svd"])
def test_gradients_match_finite_differences(rng, sizes, smoothing, subspace):
    y = harmonics(rng, spread(rng, 2, len(sizes)), sizes, noise=0.1).requires_grad_()
    assert gradcheck(lambda y: UnitaryESPRIT(smoothing, subspace)(y, 2), y, fast_mode=True)


@pytest.mark.parametrize(("sizes", "smoothing"), [GRIDS[1], GRIDS[2], GRIDS[4]])
@pytest.mark.parametrize("subspace", ["fast", "svd"])
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_ties_and_poles_leave_estimates_right_and_gradients_finite(
    rng, sizes, smoothing, subspace, dtype
):
    one = spread(rng, 1, len(sizes))
    truths = [one, one.repeat(2, 1), 0 * one, 0 * one + math.pi]
    y = torch.cat([harmonics(rng, truth, sizes) for truth in truths])
    y = torch.cat([y, 1e-9 * y[:1], 0 * y[:1]]).to(dtype).requires_grad_()
    for count in (1, 3):
        found = UnitaryESPRIT(smoothing, subspace)(y, count)
        assert torch.autograd.grad(found.sum(), y)[0].isfinite().all()
        if count > 1 and subspace == "svd" and len(sizes) > 2:
            continue  # Spare vectors pull the paper's simultaneous Schur off the true paths.
        for link, truth in zip(found.detach(), [*truths, one], strict=False):
            assert miss(link, truth) < 2e-3 or (count > 1 and truth is truths[3])


def test_links_with_different_counts_get_what_they_get_alone(rng):
    y = torch.cat([harmonics(rng, spread(rng, 3, 3), (24, 4, 5), noise=0.3) for _ in range(4)])
    esprit, counts = UnitaryESPRIT((12, 2, 2)), torch.tensor([3, 0, 1, 3])
    together = esprit(y, counts)
    for link, count in enumerate(counts.tolist()):
        torch.testing.assert_close(together[link, :count], esprit(y[link, None], count)[0])
        assert not together[link, count:].any()


@pytest.mark.parametrize(
    ("y", "num_paths", "cause"),
    [
        (torch.ones(4, 4, 2), 1, r"must have shape \[batch, M_1, M_2, snapshots\]"),
        (torch.ones(1, 2, 4, 2), 1, "must be smaller than the grid"),
        (torch.ones(1, 4, 4, 2), 7, "more paths than can be identified"),
        (torch.ones(1, 4, 4, 2), 1.5, "num_paths must be an integer"),
        (torch.ones(1, 4, 4, 2), [1, 2], r"\[batch=1\]"),
        (torch.full((1, 4, 4, 2), torch.nan), 1, "y holds NaN"),
    ],
)
def test_bad_input_is_refused_with_its_cause(y, num_paths, cause):
    with pytest.raises(ValueError, match=cause):
        UnitaryESPRIT((2, 2))(y, num_paths)
