import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchce
from torchce import ClosedLoopEstimator, Design
from torchce.channel.steering import steering
from torchce.radio.combiners import selection_combiner
from torchce.radio.patches import PatchLayout, patch_combiner
from torchce.system import End

LEARNING = Design(patch=3, patch_phases="random", learn=["ud_combiner", "bs_combiner"])
PAIRS = st.tuples(st.integers(2, 5), st.integers(1, 5))


def outputs(combiner, layout):
    """The weights of each virtual antenna, `[virtual antennas, antennas]`."""
    return combiner().mT.flatten(0, 1)[layout.outputs]


@given(PAIRS, PAIRS, st.sampled_from([2, 4, 8]), st.integers(1, 4), st.sampled_from([1, 3, None]))
def test_any_phases_give_the_sub_arrays_response_times_one_gain(sub, room, chains, side, bits):
    end = End((sub[0] + room[0] - 1, sub[1] + room[1] - 1), sub, chains)
    layout = PatchLayout(end, side)
    weights = outputs(patch_combiner(layout, bits, phases="random"), layout)
    direction = torch.tensor([[0.7, -1.9]], dtype=torch.float64)
    gain = weights.conj() @ steering(direction, end.array) / steering(direction, sub)
    torch.testing.assert_close(gain, gain[:1].expand_as(gain))
    size = min(side, room[0]) * min(side, room[1])
    assert ((weights.abs() > 1e-9).sum(1) == size).all()


def test_a_patch_of_one_antenna_is_algorithm_1():
    end = torchce.System().ud
    layout = PatchLayout(end, 1)
    wanted = selection_combiner(end, 3)().mT.flatten(0, 1)[:64]
    torch.testing.assert_close(outputs(patch_combiner(layout, 3), layout), wanted)


@pytest.mark.parametrize("side", [2, 3])
def test_the_patches_take_the_papers_132_symbols_and_leave_the_noise_white(side):
    scheme = ClosedLoopEstimator(torchce.System(), Design(patch=side, patch_phases="random"))
    assert scheme.overhead == 132
    gram = scheme.ud_combiner().mH @ scheme.ud_combiner()
    assert (gram - gram.diagonal(dim1=1, dim2=2).diag_embed()).abs().max() < 1e-12


def test_esprit_is_exact_without_noise_after_the_phases_have_moved(small, rng):
    system = replace(small, feedback_bits=None)
    scheme = ClosedLoopEstimator(system, LEARNING)
    paths = torchce.sample_paths(system, 4, 2, generator=rng, dtype=torch.complex128)
    optimiser = torch.optim.Adam(scheme.parameters(), lr=1.0)
    before = scheme.ud_combiner.analog.codes(), scheme.bs_combiner.analog.codes()
    torchce.nmse(scheme(paths, 10.0, rng, 2).channel, paths, system).log().mean().backward()
    optimiser.step()
    assert not torch.equal(before[0], scheme.ud_combiner.analog.codes())
    assert not torch.equal(before[1], scheme.bs_combiner.analog.codes())
    assert torchce.nmse(scheme(paths, math.inf, rng).channel, paths, system).max() < 1e-12


def test_a_checkpoint_and_the_export_rebuild_the_combiner(small, tmp_path):
    scheme = ClosedLoopEstimator(small, LEARNING)
    scheme.ud_combiner.analog.patch.phases.data *= 2
    torchce.save_estimator(scheme, tmp_path / "patches.ckpt")
    loaded = torchce.load_estimator(tmp_path / "patches.ckpt")
    torchce.export_design(loaded, tmp_path / "patches.npz")
    arrays = np.load(tmp_path / "patches.npz")
    analog = np.exp(2j * np.pi * arrays["ud_combiner_codes"] / 8) / np.sqrt(small.ud.antennas)
    wanted = scheme.ud_combiner().detach().numpy()
    np.testing.assert_allclose(analog @ arrays["ud_combiner_baseband"], wanted, atol=1e-12)


def test_what_cannot_work_is_refused_by_name(small, rng):
    for options in (
        {"patch": 0},
        {"patch_phases": "random"},
        {"patch": 2, "patch_phases": "flat"},
        {"receiver": "full_aperture", "patch": 2},
    ):
        with pytest.raises(ValueError, match=list(options)[-1]):
            Design(**options)
    filled = replace(small, bs_sub_array=small.bs_array, ud_sub_array=small.ud_array)
    with pytest.raises(ValueError, match="patch=3 has no room"):
        ClosedLoopEstimator(filled, LEARNING)
    paths = torchce.sample_paths(small, 1, generator=rng)
    with pytest.raises(ValueError, match="num_paths"):
        ClosedLoopEstimator(small, LEARNING)(paths, 0.0, rng, num_paths=60)
