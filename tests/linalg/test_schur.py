import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.optimize import linear_sum_assignment
from torch.autograd import gradcheck

from torchce.linalg import eigvals, schur, simultaneous_schur

DOUBLE = [torch.float64, torch.complex128]


def distance(ours, theirs):
    gaps = np.abs(ours[:, None] - theirs[None])
    return gaps[linear_sum_assignment(gaps)].max()


def assert_schur(a, tolerance):
    t, z = schur(a)
    identity = torch.eye(a.shape[-1], dtype=a.dtype).expand_as(a)
    torch.testing.assert_close(z.mH @ z, identity, atol=tolerance, rtol=0)
    torch.testing.assert_close(z @ t @ z.mH, a, atol=tolerance * float(a.abs().max()), rtol=0)
    assert not t.tril(-1 if a.is_complex() else -2).any()
    blocks = t.diagonal(-1, -2, -1) != 0
    assert not (blocks[..., 1:] & blocks[..., :-1]).any()
    return t


def hard_matrices(rng):
    basis = torch.linalg.qr(torch.randn(20, 6, 6, generator=rng, dtype=torch.float64)).Q
    shift = torch.diag(torch.ones(5, dtype=torch.float64), 1)
    identity = torch.eye(6, dtype=torch.float64)
    rotations = torch.kron(identity[:3, :3].contiguous(), torch.tensor([[0.0, -1], [1, 0]]))
    plain = [0 * shift, identity, shift, shift.T, identity + shift, identity.roll(1, 0)]
    plain += [torch.ones_like(shift), rotations, rotations + shift @ shift]
    return torch.cat([torch.stack(plain), *(basis @ each @ basis.mT for each in plain)])


@pytest.mark.parametrize("dtype", [*DOUBLE, torch.float32, torch.complex64])
@pytest.mark.parametrize("size", [1, 2, 3, 8])
def test_schur_triangularises_with_scipys_eigenvalues(rng, dtype, size):
    a = torch.randn(2, 10, size, size, generator=rng, dtype=dtype)
    tolerance = 200 * torch.finfo(dtype).eps
    t = assert_schur(a, tolerance)
    for ours, matrix in zip(t.flatten(0, 1).numpy(), a.flatten(0, 1).numpy(), strict=True):
        assert distance(np.linalg.eigvals(ours), scipy.linalg.eigvals(matrix)) < 50 * tolerance


@pytest.mark.parametrize("dtype", DOUBLE)
def test_schur_holds_for_tied_and_defective_matrices(rng, dtype):
    a = hard_matrices(rng).to(dtype)
    assert_schur(a, 1e-11)
    t, z = schur(a.requires_grad_())
    (t.abs().square().sum() + z.abs().pow(4).sum()).backward()
    assert a.grad.isfinite().all()


def test_real_blocks_have_lapacks_standard_form(rng):
    t, _ = schur(torch.randn(50, 5, 5, generator=rng, dtype=torch.float64))
    above, diagonal, below = (t.diagonal(offset, -2, -1) for offset in (1, 0, -1))
    assert (below != 0).any()
    assert diagonal.diff()[below != 0].abs().max() < 1e-12
    assert ((above * below)[below != 0] < 0).all()


def test_complex_output_of_a_real_matrix_is_triangular(rng):
    a = torch.randn(4, 4, generator=rng, dtype=torch.float64)
    t, z = schur(a, output="complex")
    assert not t.tril(-1).any()
    torch.testing.assert_close(z @ t @ z.mH, a.to(t.dtype))


@pytest.mark.parametrize("dtype", DOUBLE)
@pytest.mark.parametrize("function", [schur, eigvals])
@pytest.mark.parametrize("size", [1, 4])
def test_gradients_match_finite_differences(rng, function, dtype, size):
    assert gradcheck(
        function, torch.randn(3, size, size, generator=rng, dtype=dtype).requires_grad_()
    )


def test_eigenvalues_match_scipy_and_have_finite_gradients_when_defective(rng):
    a = torch.randn(6, 6, generator=rng, dtype=torch.float64)
    assert distance(eigvals(a).numpy(), scipy.linalg.eigvals(a)) < 1e-12
    hard = hard_matrices(rng).requires_grad_()
    eigvals(hard).real[:, 0].sum().backward()
    assert hard.grad.isfinite().all()


def commuting(rng, values, noise=0.0):
    size = values.shape[-1]
    basis = torch.randn(size, size, generator=rng, dtype=torch.float64) / 4 + torch.eye(size)
    exact = basis @ torch.diag_embed(values) @ basis.inverse()
    return exact + noise * torch.randn(exact.shape, generator=rng, dtype=torch.float64)


def test_simultaneous_schur_pairs_eigenvalues_that_tie_in_each_matrix(rng):
    values = torch.tensor([[1.0, 1, 2, 2], [3, 4, 3, 4], [5, 5, 5, 6]], dtype=torch.float64)
    t, z = simultaneous_schur(commuting(rng, values))
    torch.testing.assert_close(z.mT @ z, torch.eye(4, dtype=z.dtype))
    assert t.tril(-1).abs().max() < 1e-10
    found = t.diagonal(dim1=-2, dim2=-1).T.round(decimals=8).tolist()
    assert sorted(found) == sorted(values.T.tolist())


def test_simultaneous_schur_ends_at_a_minimum(rng):
    a = commuting(rng, torch.randn(3, 5, generator=rng, dtype=torch.float64), noise=0.02)
    t, _ = simultaneous_schur(a)
    nudge = 1e-4 * torch.randn(200, 1, 5, 5, generator=rng, dtype=torch.float64)
    turn = torch.matrix_exp(nudge - nudge.mT)
    assert ((turn.mT @ t @ turn).tril(-1).square().sum((1, 2, 3)) > t.tril(-1).square().sum()).all()


def test_simultaneous_schur_gradient_matches_finite_differences(rng):
    a = commuting(rng, torch.randn(3, 3, generator=rng, dtype=torch.float64), noise=0.02)
    assert gradcheck(simultaneous_schur, a.requires_grad_())


def test_simultaneous_schur_has_finite_gradients_when_everything_ties(rng):
    a = hard_matrices(rng)[:, None].repeat(1, 3, 1, 1).requires_grad_()
    simultaneous_schur(a)[0].diagonal(dim1=-2, dim2=-1).pow(3).sum().backward()
    assert a.grad.isfinite().all()


@pytest.mark.parametrize("function", [schur, eigvals, simultaneous_schur])
def test_bad_matrices_are_refused(function):
    with pytest.raises(ValueError, match=r"\[\.\.\., n, n\], got \[1, 2, 3\]"):
        function(torch.ones(1, 2, 3))
    with pytest.raises(ValueError, match="NaN"):
        function(torch.full((1, 2, 2), torch.nan))
