import pytest
import scipy.linalg
import torch
from torch.autograd import gradcheck

from torchce.linalg import dominant_eigenvectors, signal_subspace


def by_eigh(matrix, rank):
    return dominant_eigenvectors(matrix @ matrix.mH, rank)


ROUTES = [signal_subspace, by_eigh]


@pytest.mark.parametrize("route", ROUTES)
def test_the_subspace_is_scipys(rng, route):
    matrix = torch.randn(7, 5, generator=rng, dtype=torch.complex128)
    theirs = torch.from_numpy(scipy.linalg.svd(matrix)[0][:, :2])
    ours = route(matrix, 2)
    torch.testing.assert_close(ours @ ours.mH, theirs @ theirs.mH)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("shape", [(5, 3), (3, 5)])
def test_gradient_of_each_vectors_projector_matches_finite_differences(rng, route, dtype, shape):
    def projectors(matrix):
        vectors = route(matrix, 2)
        return vectors[..., None, :, :] * vectors.conj()[..., :, None, :]

    assert gradcheck(
        projectors, torch.randn(2, *shape, generator=rng, dtype=dtype).requires_grad_()
    )


@pytest.mark.parametrize("route", ROUTES)
def test_gradient_is_exact_when_kept_values_tie_and_dropped_values_tie(route):
    def projector(matrix):
        vectors = route(matrix, 2)
        return vectors @ vectors.mT

    tied = torch.diag(torch.tensor([2.0, 2, 0, 0], dtype=torch.float64))
    assert gradcheck(projector, tied.requires_grad_())


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("fill", [0.0, 1.0])
def test_gradient_is_finite_when_the_rank_is_overstated(route, fill):
    matrix = torch.full((6, 4), fill, dtype=torch.complex64, requires_grad=True)
    route(matrix, 3).real.sum().backward()
    assert matrix.grad.isfinite().all()
