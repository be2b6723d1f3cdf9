import dataclasses

import pytest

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


def test_lists_from_a_config_give_an_equal_hashable_system():
    assert {System(bs_array=[12, 12])} == {System()}


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"ud_sub_array": (8, 13)}, r"ud_sub_array=\(8, 13\) is larger than ud_array"),
        ({"ud_array": (1, 1), "ud_rf_chains": 2}, "ud_rf_chains must be from 1 to the 1 antennas"),
        ({"subcarrier_smoothing": 128}, "subcarrier_smoothing must be an integer from 1 to 127"),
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
