import dataclasses

import numpy as np
import pytest
import torch

import torchce
from torchce import System
from torchce.metrics.complexity import received_snr


def test_the_defaults_are_the_papers():
    system = System()
    assert (system.ud.slots, system.bs.slots, system.overhead) == (22, 22, 132)
    assert (system.coherent_subcarriers, system.subcarrier_shifts) == (8, 64)
    assert (system.delay_spread, system.max_delay) == pytest.approx((80e-9, 160e-9))


def test_the_overhead_has_one_downlink_and_an_uplink_for_each_user():
    assert System(users=4, downlink_symbols=2).overhead == 22 * 2 + 4 * 22 * 3


def test_defaults_that_follow_the_subcarriers_keep_following_them():
    system = dataclasses.replace(System(), subcarriers=1024)
    assert (system.subcarrier_shifts, system.coherent_subcarriers) == (512, 8)


@pytest.mark.parametrize(
    ("array", "sub_array", "rf_chains", "smoothing", "slots"),
    [
        ((32, 1), (32, 1), 4, (2, 1), 11),
        ((1, 256), (1, 64), 4, (1, 2), 22),
        ((4, 4), (4, 4), 4, (2, 2), 6),
        ((32, 4), (16, 4), 4, (2, 2), 22),
        ((2, 1), (2, 1), 2, (1, 1), 2),
        ((1, 1), (1, 1), 1, (1, 1), 1),
    ],
)
def test_defaults_become_what_fits_the_array(array, sub_array, rf_chains, smoothing, slots):
    system = System(ud_array=array)
    fitted = (system.ud_sub_array, system.ud_rf_chains, system.downlink_smoothing)
    assert fitted == (sub_array, rf_chains, smoothing)
    assert system.overhead == 3 * (slots + 22)
    assert dataclasses.replace(System(), ud_array=array) == system == dataclasses.replace(system)


@pytest.mark.parametrize(
    "pilots", [[5, 1, 3], range(1, 6, 2), np.arange(1, 6, 2), torch.tensor([3, 1, 5])]
)
def test_pilots_of_any_kind_are_held_as_a_sorted_tuple(pilots):
    assert repr(System(pilot_subcarriers=pilots).pilot_subcarriers) == "(1, 3, 5)"


def test_lists_from_a_config_give_an_equal_hashable_system():
    assert {System(bs_array=[12, 12])} == {System()}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ud_sub_array": (8, 13)}, r"ud_sub_array=\(8, 13\) is larger than ud_array"),
        ({"ud_array": (1, 1), "ud_rf_chains": 2}, "ud_rf_chains must be from 1 to the 1 antennas"),
        ({"subcarrier_smoothing": 128}, "subcarrier_smoothing must be an integer from 1 to 127"),
        ({"bs_spacing": 0.5}, "bs_spacing must be a pair"),
        ({"ud_spacing": (0.5, 0)}, "each entry of ud_spacing must be a finite number above 0"),
        ({"pilot_subcarriers": []}, "pilot_subcarriers is empty"),
        ({"pilot_subcarriers": 64}, "pilot_subcarriers must be a list of indices"),
        ({"pilot_subcarriers": range(-26, 27)}, "0 is the lowest frequency.*from 0 to 127"),
        ({"pilot_subcarriers": np.ones(128, bool)}, "must be an integer from 0 to 127, got True"),
        ({"pilot_subcarriers": [0, 1, 1]}, "holds 1 twice"),
        ({"pilot_subcarriers": range(10**12)}, "from 0 to 127, got 128"),
        ({"subcarriers": 50_000_000}, "subcarriers must be an integer from 1 to 65536"),
        ({"bs_array": [40000, 40000]}, r"bs_array=\(40000, 40000\) has .* the limit is 16,384"),
        ({"bs_array": (128, 128), "bs_rf_chains": 128}, "gives analog matrices"),
        ({"users": 10**9}, "users must be an integer from 1 to 4096"),
        ({"subcarriers": 2**16, "uplink_symbols": 2**12}, "uplink_symbols=4096 gives samples"),
        ({"bs_array": (128, 128), "bs_sub_array": (128, 128)}, "gives combiners"),
        ({"bs_array": 12}, "bs_array must be a pair"),
        ({"phase_bits": 2.5}, "phase_bits must be an integer"),
        ({"bandwidth": float("nan")}, "bandwidth must be a finite number"),
        ({"delay_taps": 33}, "delay_taps must be an integer from 1 to 32"),
    ],
)
def test_an_impossible_system_is_refused_with_its_cause(settings, cause):
    with pytest.raises(ValueError, match=cause):
        System(**settings)


@pytest.mark.parametrize(
    "call",
    [
        lambda paths: torchce.sample_paths(16, 3),
        lambda paths: torchce.sample_clusters(16, 3),
        lambda paths: torchce.impair(paths, 16),
        lambda paths: torchce.load_paths("sample", 16),
        lambda paths: torchce.nmse(paths, paths, 16),
        lambda paths: torchce.spectral_efficiency(paths, paths, 16, 0),
        lambda paths: torchce.parameter_errors(paths, paths, 16),
        lambda paths: torchce.cramer_rao_bound(paths, [], 16, 0),
        lambda paths: received_snr(paths, None, 16, 0),
        lambda paths: torchce.OMP(16),
    ],
)
def test_something_else_in_the_systems_place_is_named(small, rng, call):
    with pytest.raises(TypeError, match=r"system must be a torchce\.System, got int"):
        call(torchce.sample_paths(small, 2, generator=rng))
