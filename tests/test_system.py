import dataclasses

import pytest

from torchce import System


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
        ({"bs_rf_chains": 1}, "bs_rf_chains must be from 2"),
        ({"downlink_smoothing": (2, 8)}, r"downlink_smoothing=\(2, 8\) must be smaller"),
        ({"subcarrier_smoothing": 128}, "subcarrier_smoothing must be an integer from 1 to 127"),
        ({"max_paths": 43}, "more paths than can be identified.*at most 42"),
        ({"uplink_symbols": 1}, "every pairing fits"),
        ({"bs_array": 12}, "bs_array must be a pair"),
        ({"phase_bits": 2.5}, "phase_bits must be an integer"),
        ({"bandwidth": float("nan")}, "bandwidth must be a finite number"),
        ({"delay_taps": 33}, "delay_taps must be an integer from 1 to 32"),
    ],
)
def test_an_impossible_system_is_refused_with_its_cause(settings, cause):
    with pytest.raises(ValueError, match=cause):
        System(**settings)
