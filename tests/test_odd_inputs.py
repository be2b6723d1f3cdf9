"""Defaults that must work on odd links, and calls that deterministic CUDA would refuse."""

import math
from dataclasses import replace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchce
from torchce import Hardware, System, nmse, sample_paths
from torchce.study.scoring.scorer import Scheme, Scorer

TINY = System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=32)


@pytest.mark.parametrize("scale", [1e-36, 1e-25, 1e20])
def test_a_pilot_matrix_of_any_scale_radiates_the_systems_power(scale, rng):
    paths, block = sample_paths(TINY, 2, generator=rng), torch.randn(3, 16, 2, generator=rng)
    plain, scaled = (
        torchce.Air(paths, TINY, math.inf).downlink(it * block, torch.eye(16, 4))
        for it in (1, scale)
    )
    torch.testing.assert_close(scaled, plain, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("antennas", [2, 3, 4, 5])
def test_the_default_rf_chains_suit_the_default_scheme(antennas, rng):
    system = System(bs_array=(8, 8), ud_array=(antennas, 1), subcarriers=16)
    paths = sample_paths(system, 4, 1, generator=rng)
    estimate = torchce.ClosedLoopEstimator(system)(paths, 30.0, rng, num_paths=1)
    assert nmse(estimate.channel, paths, system).median() < 0.01


def test_a_known_count_is_cut_to_what_the_scheme_can_hold(rng):
    system = replace(TINY, bs_array=(8, 8))
    loop, paths = torchce.ClosedLoopEstimator(system), sample_paths(system, 2, 20, generator=rng)
    scheme = Scheme(loop, True, "estimate", None)
    estimate, _ = Scorer(system, ["nmse"], 2).score(scheme, paths, 10.0, rng, None)
    assert estimate.num_paths.tolist() == [6, 6]


@pytest.mark.parametrize("kind", [torchce.NOMP, torchce.AdaptiveEstimator, torchce.CalibratedNOMP])
def test_an_overhead_that_cannot_fit_is_refused_by_name(kind):
    with pytest.raises(ValueError, match="overhead="):
        kind(TINY, overhead=10**12)


class Refused(TorchDispatchMode):
    """Notes what `use_deterministic_algorithms(True)` refuses on CUDA, by its documentation."""

    def __init__(self):
        super().__init__()
        self.calls = set()

    def __torch_dispatch__(self, call, types, args=(), kwargs=None):
        name = call.overloadpacket.__name__
        with_indices = name in ("median", "nanmedian") and len(args) > 1
        float_sum = name == "cumsum" and (args[0].is_floating_point() or args[0].is_complex())
        if with_indices or float_sum or name in ("kthvalue", "histc", "bincount", "put_"):
            self.calls.add(name)
        return call(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    "kind",
    [torchce.ClosedLoopEstimator, torchce.NOMP, torchce.AdaptiveEstimator, torchce.LeastSquares],
)
def test_no_scheme_makes_a_call_that_deterministic_cuda_refuses(kind, rng):
    hardware = Hardware(cfo=1e3, phase_noise="tr38803", adc_bits=6, evm=0.01)
    system = replace(TINY, beam_squint=True, min_range=1.0, max_speed=5.0, hardware=hardware)
    dense = sample_paths(system, 2, generator=rng).frequency_response(system)
    with Refused() as refused:
        nmse(kind(system)(dense, 0.0, rng).channel, dense, system)
    assert not refused.calls
