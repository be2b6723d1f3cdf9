"""A GPU is held up by the number of operations and of waits, so neither may grow with the batch."""

from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchce import SWOMP, ClosedLoopEstimator, Design, nmse, sample_paths
from torchce.estimators.design import LEARNABLE

# Operations that bring a value or a size back from the device.
WAITS = {
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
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


def work(estimator, batch, num_paths, monkeypatch):
    """Operations and waits in one step, forward and backward."""
    rng = torch.Generator().manual_seed(0)
    paths = sample_paths(estimator.system, batch, (1, 4), generator=rng)
    tolist = torch.Tensor.tolist
    with Operations() as seen, monkeypatch.context() as patch:
        patch.setattr(torch.Tensor, "tolist", lambda t: seen.counts.update(["tolist"]) or tolist(t))
        error = nmse(estimator(paths, 20.0, rng, num_paths).channel, paths, estimator.system)
        if error.requires_grad:
            torch.autograd.grad(error.sum(), list(estimator.parameters()), allow_unused=True)
    return seen.counts.total(), sum(seen.counts[name] for name in WAITS)


@pytest.mark.parametrize("receiver", ["esprit", "full_aperture"])
def test_with_a_known_count_the_work_is_the_same_for_any_batch(small, receiver, monkeypatch):
    estimator = ClosedLoopEstimator(small, Design(receiver=receiver, learn=LEARNABLE))
    few, many = (work(estimator, batch, 3, monkeypatch) for batch in (2, 200))
    assert few == many
    assert many[1] <= 30


@pytest.mark.parametrize("receiver", ["esprit", "full_aperture"])
def test_with_counting_the_work_is_at_most_one_pass_for_each_count(small, receiver, monkeypatch):
    estimator = ClosedLoopEstimator(small, Design(receiver=receiver))
    passes = [work(estimator, 2, n + 1, monkeypatch) for n in range(small.max_paths)]
    operations, waits = work(estimator, 300, None, monkeypatch)
    assert operations <= sum(each[0] for each in passes)
    assert waits <= sum(each[1] for each in passes)


def test_a_pursuit_does_not_loop_over_links(small, monkeypatch):
    few, many = (work(SWOMP(small, max_atoms=3), batch, 3, monkeypatch) for batch in (2, 4))
    assert many[1] == few[1]
    assert many[0] < 1.5 * few[0]
