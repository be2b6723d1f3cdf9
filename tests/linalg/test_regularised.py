import subprocess
import sys

import pytest
import scipy.linalg
import torch

from torchce.linalg.regularised import invert, solve


@pytest.mark.parametrize("size", [3, 128, 129, 301])
def test_a_definite_system_of_any_size_has_scipys_solution(rng, size):
    root = torch.randn(2, size, size + 5, generator=rng, dtype=torch.complex128)
    matrix, right = root @ root.mH, root[..., :3]
    for ours, inverse, a, b in zip(
        solve(matrix, right), invert(matrix), matrix, right, strict=True
    ):
        torch.testing.assert_close(ours, torch.from_numpy(scipy.linalg.solve(a, b)))
        torch.testing.assert_close(inverse, torch.from_numpy(scipy.linalg.inv(a)))


MANY_PATHS = """
import torch, torchce
from torchce.learned.unfolded import UnfoldedSBL

torch.set_num_threads(2)
system = torchce.System(bs_array=(8, 1), ud_array=(4, 1), subcarriers=32)
rng = torch.Generator().manual_seed(0)
paths = torchce.sample_paths(system, 4, 36, generator=rng)
estimate = torchce.NOMP(system, overhead=40)(paths, 20.0, rng, 36)
bound = torchce.cramer_rao_bound(paths, estimate.soundings, system, 20.0)
unfolded = UnfoldedSBL(system, overhead=40, layers=1)(paths, 20.0, rng)
assert (bound.nmse < 0.1).all()
for each in (estimate, unfolded):
    assert (torchce.nmse(each.channel, paths, system) < 0.1).all()
"""


@pytest.mark.long
def test_large_systems_are_solved_after_the_threads_are_set():
    # In a process of its own, since the setting cannot be undone and a hang cannot be caught.
    subprocess.run([sys.executable, "-c", MANY_PATHS], check=True, timeout=120)
