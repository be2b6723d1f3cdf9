"""What every decomposition shares: a derivative is right or refused, and bad input is named."""

import math

import pytest
import torch
from torch.autograd import functional
from torch.utils.checkpoint import checkpoint

from torchce import UnitaryESPRIT
from torchce.linalg import (
    dominant_eigenvectors,
    eigvals,
    schur,
    signal_subspace,
    simultaneous_schur,
)

# From a real `[2, 3, 3]` to real numbers. None multiplies matrices, which autocast would round.
FUNCTIONS = {
    "eigvals": lambda a: eigvals(a).abs(),
    "schur": lambda a: schur(a)[1],
    "simultaneous_schur": lambda a: simultaneous_schur(a, 40)[1],
    "signal_subspace": lambda a: signal_subspace(a, 2).square(),
    "dominant_eigenvectors": lambda a: dominant_eigenvectors(a + a.mT, 2).square(),
}
every_function = pytest.mark.parametrize("name", FUNCTIONS)


@pytest.fixture
def a(rng):
    noise = torch.randn(2, 3, 3, generator=rng, dtype=torch.float64)
    return torch.diag_embed(torch.tensor([[3.0, 2, 1], [1, 4, 2]])) + noise / 10


def loss_of(name):
    return lambda a: FUNCTIONS[name](a).sin().sum()


@every_function
def test_reverse_mode_transforms_match_finite_differences(name, a, rng):
    function, step = FUNCTIONS[name], torch.randn(a.shape, generator=rng, dtype=a.dtype)
    expected = (function(a + 1e-6 * step) - function(a - 1e-6 * step)) / 2e-6
    torch.testing.assert_close(functional.jvp(function, a, step)[1], expected)
    jacobian = torch.func.jacrev(function)(a)
    torch.testing.assert_close((jacobian * step).sum((-3, -2, -1)), expected)


@every_function
def test_vmap_over_any_axis_gives_each_matrix_its_own_value_and_gradient(name, a):
    both, inputs = torch.func.grad_and_value(loss_of(name)), [a, a.mT * 2]
    expected = tuple(torch.stack(each) for each in zip(*map(both, inputs), strict=True))
    torch.testing.assert_close(torch.func.vmap(both, 2)(torch.stack(inputs, 2)), expected)


@every_function
@pytest.mark.parametrize(
    "second",
    [
        functional.hessian,
        lambda f, a: functional.hvp(f, a, a),
        lambda f, a: torch.func.hessian(f)(a),
        lambda f, a: torch.func.jacrev(torch.func.grad(f))(a),
        lambda f, a: torch.func.jvp(f, (a,), (a,)),
        lambda f, a: torch.autograd.grad(f(a), a, create_graph=True)[0].norm().backward(),
    ],
)
def test_second_and_forward_derivatives_are_refused_by_name(name, second, a):
    with pytest.raises(NotImplementedError, match=f"linalg.{name} has no .*second derivative"):
        second(loss_of(name), a.requires_grad_())


def test_a_second_derivative_is_refused_where_the_loss_is_linear_in_the_result(a):
    with pytest.raises(NotImplementedError, match="second derivative"):
        functional.hessian(lambda a: signal_subspace(a, 1).sum(), a)


@every_function
def test_autocast_and_checkpointing_change_no_bit_of_the_gradient(name, a):
    loss, a = loss_of(name), a.float().requires_grad_()
    (expected,) = torch.autograd.grad(loss(a), a)
    with torch.autocast("cpu"):
        assert torch.equal(torch.autograd.grad(loss(a), a)[0], expected)
    for reentrant in (False, True):
        a.grad = None
        checkpoint(loss, a, use_reentrant=reentrant).backward()
        assert torch.equal(a.grad, expected)


@every_function
@pytest.mark.parametrize("size", [2, 3])
@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_non_finite_input_is_named(name, size, bad, a):
    a = a[:, :size, :size]
    a[1, 0, -1] = bad
    with pytest.raises(ValueError, match=rf"NaN or infinity, first at index \[1, 0, {size - 1}\]"):
        FUNCTIONS[name](a)


def test_finite_entries_whose_sum_overflows_are_taken():
    vectors = signal_subspace(torch.diag(torch.tensor([2e38, 3e38])), 1)
    assert vectors.abs().flatten().tolist() == [0, 1]


def test_signal_subspace_names_what_is_no_matrix():
    with pytest.raises(ValueError, match=r"matrix must have shape \[\.\.\., m, n\], got \[3\]"):
        signal_subspace(torch.ones(3), 1)
    with pytest.raises(TypeError, match=r"single or double precision, got torch\.bfloat16"):
        signal_subspace(torch.ones(3, 3, dtype=torch.bfloat16), 1)


@pytest.mark.parametrize("route", [signal_subspace, dominant_eigenvectors])
@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 2e-3), (torch.float64, 1e-7)])
def test_the_gradient_of_a_span_is_right_at_every_gap_between_kept_values(
    route, dtype, tolerance, rng
):
    gaps = torch.logspace(-17, -1, 65, dtype=torch.float64)[:, None]
    values = torch.tensor([1.0, 1, 0, 0]) + gaps * torch.tensor([1.0, 0, 0, 0])
    basis = torch.linalg.qr(torch.randn(65, 4, 4, generator=rng, dtype=torch.float64)).Q
    weight = torch.randn(4, 4, generator=rng, dtype=torch.float64)
    matrix = ((basis * values[:, None]) @ basis.mT).to(dtype).requires_grad_()
    vectors = route(matrix, 2)
    (vectors @ vectors.mT * weight).sum().backward()
    # To first order, each kept vector turns out of the span by the change over its value.
    kept, rest = basis.split(2, -1)
    half = rest @ rest.mT @ (weight + weight.T) @ (kept / values[:, None, :2]) @ kept.mT
    assert (matrix.grad + matrix.grad.mT - half - half.mT).abs().max() < 2 * tolerance


@pytest.mark.parametrize("subspace", ["fast", "svd"])
@pytest.mark.parametrize("antennas", [5, 7, 9])
def test_esprit_returns_the_identitys_gradient_for_symmetric_sources(subspace, antennas, rng):
    mu = torch.tensor([-math.pi / 2, math.pi / 2], dtype=torch.float64, requires_grad=True)
    signals = torch.randn(2, 20, generator=rng, dtype=torch.complex128)
    y = torch.exp(1j * torch.arange(antennas)[:, None] * mu) @ signals
    UnitaryESPRIT((1,), subspace)(y[None], 2).square().sum().backward()
    torch.testing.assert_close(mu.grad, 2 * mu.detach())
