import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchce

SYSTEM = torchce.System()


def draw(count):
    rng = torch.Generator().manual_seed(0)
    return torchce.sample_paths(SYSTEM, 3, count, generator=rng, dtype=torch.complex128)


def pick(paths, order):
    return torchce.Paths(*(a[:, order] for a in (paths.gain, paths.delay, paths.ud, paths.bs)))


@given(st.permutations(range(4)))
def test_known_offsets_come_back_in_any_order(order):
    paths, step = draw(4), torch.arange(1.0, 5, dtype=torch.float64).expand(3, 4)
    turn = 1e-3 * step[..., None] * torch.tensor([1, -2])
    moved = torchce.Paths.from_angles(
        paths.gain + 1j * step,
        paths.delay + 1e-10 * step,
        paths.ud_angles + turn,
        paths.bs_angles - turn,
    )
    errors = torchce.parameter_errors(pick(moved, list(order)), paths, SYSTEM)
    assert errors.matched.all() and not errors.count.any()
    torch.testing.assert_close(errors.gain, 1j * step)
    torch.testing.assert_close(errors.delay * 1e10, step)
    torch.testing.assert_close(errors.ud_angles, turn)
    torch.testing.assert_close(errors.bs_angles, -turn)
    torch.testing.assert_close(errors.bs, moved.bs - paths.bs)


def test_missed_and_spare_paths_count_but_match_nothing():
    paths = draw(3)
    missed = torchce.parameter_errors(pick(paths, [2, 0]), paths, SYSTEM)
    assert missed.matched.tolist() == [[True, False, True]] * 3
    assert missed.count.tolist() == [-1] * 3 and not missed.ud.any()
    spare = torchce.parameter_errors(paths, pick(paths, [1]), SYSTEM)
    assert spare.count.tolist() == [2] * 3 and spare.matched.all() and not spare.delay.any()
    assert not torchce.parameter_errors(draw(0), paths, SYSTEM).matched.any()
    assert torchce.parameter_errors(paths, draw(0), SYSTEM).count.tolist() == [3] * 3


def test_a_masked_path_is_never_a_partner():
    paths, estimate = draw(2), draw(2)
    estimate.mask[:, 0], estimate.delay[:, 0] = False, math.nan
    errors = torchce.parameter_errors(estimate, paths, SYSTEM)
    assert errors.matched.tolist() == [[False, True]] * 3 and not errors.delay.any()


def test_a_whole_period_is_no_error():
    paths, period = draw(3), SYSTEM.subcarriers / SYSTEM.bandwidth
    alias = torchce.Paths(paths.gain, paths.delay + period, paths.ud - 2 * math.pi, paths.bs)
    errors = torchce.parameter_errors(alias, paths, SYSTEM)
    assert errors.ud.abs().max() < 1e-12 and errors.delay.abs().max() < 1e-12 * period


def test_bad_input_is_named():
    with pytest.raises(TypeError, match="estimate must be Paths"):
        torchce.parameter_errors(torch.zeros(3), draw(2), SYSTEM)
    with pytest.raises(ValueError, match="links"):
        torchce.parameter_errors(draw(2)[0], draw(2), SYSTEM)
