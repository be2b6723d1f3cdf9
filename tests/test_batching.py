"""A GPU is held up by the number of operations and of waits, so neither may grow with the batch."""

import inspect
from collections import Counter
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchce import (
    LMMSE,
    NOMP,
    OMP,
    SWOMP,
    AdaptiveEstimator,
    ClosedLoopEstimator,
    Design,
    LeastSquares,
    System,
    nmse,
    sample_paths,
    spectral_efficiency,
)
from torchce.estimators.design import LEARNABLE
from torchce.linalg import batched, constants
from torchce.random_numbers import Draw
from torchce.receivers.pursuit import chunks

PACKAGE = str(Path(inspect.getfile(System)).parent)
# Operations that bring a value or a size back from the device.
WAITS = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "tolist",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "linalg_eig",
}


class Operations(TorchDispatchMode):
    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        self.counts[function.overloadpacket.__name__] += 1
        return function(*args, **(kwargs or {}))


def work(estimator, batch, num_paths, monkeypatch, copies=1, snr_db=20.0):
    """Operations and waits in one step, forward and backward."""
    rng = torch.Generator().manual_seed(0)
    paths = sample_paths(estimator.system, batch, (1, 4), generator=rng)
    paths = paths[torch.arange(batch).repeat(copies)]
    tolist = torch.Tensor.tolist
    with Operations() as seen, monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "tolist", lambda t: seen.counts.update(["tolist"]) or tolist(t))
        error = nmse(estimator(paths, snr_db, rng, num_paths).channel, paths, estimator.system)
        if error.requires_grad:
            torch.autograd.grad(error.sum(), list(estimator.parameters()), allow_unused=True)
    del seen.counts["lift_fresh"]  # It only marks a tensor that came from Python or NumPy.
    return seen.counts.total(), sum(seen.counts[name] for name in WAITS)


@pytest.mark.parametrize("receiver", ["esprit", "full_aperture"])
def test_with_a_known_count_the_work_is_the_same_for_any_batch(small, receiver, monkeypatch):
    estimator = ClosedLoopEstimator(small, Design(receiver=receiver, learn=LEARNABLE))
    few, many = (work(estimator, batch, 3, monkeypatch) for batch in (2, 200))
    assert few == many
    assert many[1] <= 30


@pytest.mark.long
@pytest.mark.parametrize("receiver", ["esprit", "full_aperture"])
def test_with_counting_the_work_is_at_most_one_pass_for_each_count(small, receiver, monkeypatch):
    estimator = ClosedLoopEstimator(small, Design(receiver=receiver))
    passes = [work(estimator, 2, n + 1, monkeypatch) for n in range(small.max_paths)]
    operations, waits = work(estimator, 300, None, monkeypatch)
    assert operations <= sum(each[0] for each in passes)
    assert waits <= sum(each[1] for each in passes)


@pytest.mark.long
@pytest.mark.parametrize("scheme", [NOMP, AdaptiveEstimator])
@pytest.mark.parametrize("num_paths", [None, 3])
def test_with_the_joint_receiver_more_links_of_a_kind_add_no_work(
    small, scheme, num_paths, monkeypatch
):
    estimator = scheme(small, overhead=36, learnable=True)
    # Passes go on while any link needs one. With no noise, copies of the links need the same.
    few, many = (
        work(estimator, 4, num_paths, monkeypatch, copies, torch.inf) for copies in (1, 40)
    )
    assert many[0] < 1.5 * few[0]
    assert many[1] < 1.5 * few[1]


@pytest.mark.parametrize("scheme", [OMP, SWOMP])
def test_an_accelerators_chunk_of_links_costs_a_pursuit_no_more_work(small, scheme, monkeypatch):
    monkeypatch.setattr(chunks, "_scale", lambda device: chunks._ACCELERATOR_SCALE)
    estimator = scheme(small, max_atoms=3, **({"subcarriers": 4} if scheme is OMP else {}))
    few, many = (work(estimator, batch, 3, monkeypatch) for batch in (2, 100))
    assert many[0] < 1.2 * few[0]
    assert many[1] < 1.2 * few[1]


@pytest.mark.parametrize("scheme", [LeastSquares, LMMSE])
def test_a_linear_estimate_is_the_same_work_for_any_batch(small, scheme, rng, monkeypatch):
    examples = [sample_paths(small, 20, generator=rng)] if scheme is LMMSE else []
    estimator = scheme(small, *examples, overhead=8)
    _, few, many = (work(estimator, batch, None, monkeypatch) for batch in (1, 2, 100))
    assert few == many


class CopiedLists(TorchDispatchMode):
    """Notes each line of the package that turns a Python list or a NumPy array into a tensor."""

    def __init__(self):
        super().__init__()
        self.lines = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        if function.overloadpacket.__name__ == "lift_fresh" and args[0].ndim:
            caller = next(it for it in inspect.stack(0) if it.filename.startswith(PACKAGE))
            self.lines.add(f"{Path(caller.filename).relative_to(PACKAGE)}:{caller.lineno}")
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "build",
    [
        ClosedLoopEstimator,
        lambda system: ClosedLoopEstimator.full_aperture(system, slots=4),
        lambda system: OMP(system, overhead=8, max_atoms=3),
        lambda system: SWOMP(system, overhead=8, max_atoms=3),
        lambda system: LeastSquares(system, overhead=8),
        lambda system: NOMP(system, overhead=8, tx_beams=2),
        lambda system: AdaptiveEstimator(system, overhead=40),
    ],
    ids=["paper", "full_aperture", "omp", "swomp", "least_squares", "nomp", "adaptive"],
)
@pytest.mark.parametrize("ideal", [True, False])
def test_only_the_first_call_copies_python_lists_to_the_device(build, ideal, rng):
    pilots = [k for k in range(2, 30, 2) if k != 16]
    effects = {"pilot_subcarriers": pilots, "bs_spacing": (0.6, 0.4), "beam_squint": True}
    system = System(bs_array=(5, 4), ud_array=(4, 4), subcarriers=32, **({} if ideal else effects))
    estimator, paths = build(system), sample_paths(system, 2, 2, generator=rng)

    def copied():
        with CopiedLists() as seen:
            nmse(estimator(paths, 10.0, torch.Generator().manual_seed(0)).channel, paths, system)
        return seen.lines

    constants._cached.cache_clear()
    assert copied() or ideal
    assert not copied()


@pytest.mark.parametrize("first_use", ["inference_mode", "torch.func"])
def test_a_cached_table_serves_training_wherever_it_was_first_made(first_use):
    def weighted(x):
        return (x * constants.on_device([2.0, 3.0], x.device, x.dtype)).sum()

    constants._cached.cache_clear()
    wrap = torch.func.grad if first_use == "torch.func" else torch.inference_mode()
    wrap(weighted)(torch.ones(2))
    x = torch.ones(2, requires_grad=True)
    assert torch.autograd.grad(weighted(x), x)[0].tolist() == [2, 3]
    assert torch.func.grad(weighted)(x).tolist() == [2, 3]


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
def test_a_large_draw_has_the_numbers_of_randn(dtype):
    ours, theirs = (torch.Generator().manual_seed(0) for _ in range(2))
    drawn = Draw(2, dtype, torch.device("cpu"), ours).normal(2**19)
    assert torch.equal(drawn, torch.randn(2, 2**19, generator=theirs, dtype=dtype))


class LoopedDecompositions(TorchDispatchMode):
    """Notes each decomposition that CUDA would loop over, and whether it was sent to the host."""

    def __init__(self):
        super().__init__()
        self.on_host, self.on_device = set(), set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        name = function.overloadpacket.__name__
        always = name in ("linalg_eig", "linalg_qr", "geqrf", "linalg_lstsq")
        if always or (name in ("_linalg_eigh", "_linalg_svd") and max(args[0].shape[-2:]) > 32):
            moved = any(caller.function == "on_host" for caller in inspect.stack(0))
            (self.on_host if moved else self.on_device).add(name)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "build",
    [
        lambda system: ClosedLoopEstimator(system, Design(learn=LEARNABLE)),
        lambda system: ClosedLoopEstimator(
            system, Design(receiver="full_aperture", learn=LEARNABLE)
        ),
        lambda system: NOMP(system, learnable=True),
        lambda system: AdaptiveEstimator(system, learnable=True),
        lambda system: OMP(system, subcarriers=2),
        SWOMP,
    ],
    ids=["paper", "full_aperture", "nomp", "adaptive", "omp", "swomp"],
)
def test_no_decomposition_that_loops_is_left_on_the_device(build, rng, request):
    system = System()
    estimator, paths = build(system), sample_paths(system, 2, generator=rng)
    with LoopedDecompositions() as seen:
        estimate = estimator(paths, 0.0, rng).channel
        loss = nmse(estimate, paths, system) - spectral_efficiency(estimate, paths, system, 0.0)
        if loss.requires_grad:
            loss.sum().backward()
    assert not seen.on_device
    if request.node.callspec.id == "paper":
        assert seen.on_host == {"linalg_eig", "linalg_qr", "_linalg_eigh"}


def test_eigh_is_never_given_more_matrices_than_cuda_takes(rng, monkeypatch):
    matrices = torch.randn(3, 11_000, 2, 2, generator=rng)
    matrices, whole, sizes = matrices + matrices.mT, torch.linalg.eigh, []
    monkeypatch.setattr(
        torch.linalg, "eigh", lambda part: sizes.append(part.shape[:-2].numel()) or whole(part)
    )
    torch.testing.assert_close(batched.eigh(matrices), tuple(whole(matrices)))
    assert max(sizes) < 32_000


def test_with_no_generator_any_other_device_draws_from_the_cpus():
    draw = Draw(2, torch.complex64, torch.device("meta"))
    with torch.random.fork_rng([]):
        clone = draw.clone()
        assert draw.normal(3).device == clone.normal(3).device == draw.device
        assert torch.equal(clone.generator.get_state(), torch.get_rng_state())
