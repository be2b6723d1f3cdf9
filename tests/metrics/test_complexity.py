import math

import pytest
import torch

import torchce
from torchce.channel.steering import steering
from torchce.metrics.complexity import closed_loop_cost, omp_cost, received_snr, swomp_cost
from torchce.radio.sounding import Sounding

FIGURE_9 = torchce.System(downlink_symbols=2, uplink_symbols=2)


def test_table_1_with_the_papers_numbers_put_in():
    ud, bs = 7 * 7, 7 * 7 * 65
    assert closed_loop_cost(FIGURE_9, 4).steps == {
        "combiners": 2 * 22 * 144 * 4 * 4,
        "path count": 64**3 + 64**2 * 2 * 16,
        "downlink ESPRIT": 9 * ud * 128 * 2 * 4 + 4 * ud + (64 + 32 * ud + 10 * ud**2) / 2 + 16,
        "uplink ESPRIT": 9 * bs * 2 * 4 * 64 + 4 * bs + (64 + 32 * bs + 10 * bs**2) * 3 / 4 + 192,
        "pairing and gains": 24 * (64 + 32 * 128 * 64 * 2),
        "reconstruction": 128 * 4 * 144**2,
    }


def test_table_2_with_the_papers_numbers_put_in():
    m, g, n, k = 88 * 4, 24**4, 144**2, 128
    assert list(omp_cost(FIGURE_9, 4).steps.values()) == [
        k * each for each in (m * n * g, m * g * 4, 100 + 60 * m, m * 10, m * 4, n * 4)
    ]
    assert swomp_cost(FIGURE_9, 4).steps == {
        "measurement matrix": m * n * g,
        "whitening": m * (m**2 + k + g),
        "correlation": m * g * k * 4,
        "projection": 100 + k * 60 * m,
        "residual": m * k * 10,
        "mean square error": m * k**2 * 4,
        "reconstruction": n * k * 4,
    }


@pytest.mark.parametrize("paths", range(1, 9))
def test_the_claim_of_three_and_five_orders_holds_up_to_six_paths(paths):
    ours, swomp, omp = (
        cost(FIGURE_9, paths).operations for cost in (closed_loop_cost, swomp_cost, omp_cost)
    )
    assert (swomp / ours >= 1e3) == (omp / ours >= 1e5) == (paths <= 6)


def test_overhead_feedback_and_storage():
    costs = [cost(torchce.System(), 3) for cost in (closed_loop_cost, swomp_cost, omp_cost)]
    assert [cost.overhead for cost in costs] == [132] * 3
    assert [cost.feedback_bits for cost in costs] == [60, 3 * (19 + 128 * 20), 3 * 128 * 39]
    assert [cost.storage for cost in costs] == [3185 * 1536, 1056 * 24**4, 128 * 1056 * 24**4]
    assert closed_loop_cost(torchce.System(feedback_bits=None), 3).feedback_bits == math.inf


@pytest.mark.parametrize("uplink", [False, True])
def test_matched_beams_receive_the_whole_array_gain(small, rng, uplink):
    paths = torchce.sample_paths(small, 3, 1, generator=rng)
    ud, bs = steering(paths.ud, small.ud_array), steering(paths.bs, small.bs_array)
    block, combiner = (ud.conj(), bs.conj()) if uplink else (bs, ud)
    block = (block / math.sqrt(block.shape[1]))[:, None].expand(-1, -1, -1, 2)
    sounding = Sounding(block, 5 * combiner[:, None].expand(-1, 3, -1, -1), uplink)
    state = torch.get_rng_state()
    expected = 10 * small.ud.antennas * small.bs.antennas * paths.gain[:, 0].abs().square()
    torch.testing.assert_close(received_snr(paths, sounding, small, 10.0), expected)
    assert torch.equal(torch.get_rng_state(), state)
