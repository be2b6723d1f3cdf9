from dataclasses import replace

import numpy as np
import pytest
import torch

from torchce import SWOMP, Air, Estimate, Sounding, System, export_design, sample_paths
from torchce.metrics.complexity import received_snr
from torchce.radio.beams import RandomBeams
from torchce.radio.combs import check_tx_beams, split_into_combs
from torchce.random_numbers import Draw
from torchce.study.training.figures import beam_gains
from torchce.study.training.residual import residual_share

GUARDS_AND_DC = [k for k in range(2, 23) if k != 12]


def random_sounding(draw, uplink, slots=5, beams=3, subcarriers=None):
    transmitting, receiving = (48, 35) if uplink else (35, 48)
    block, combiner = draw.normal(slots, transmitting, 2, beams), draw.normal(5, receiving, 4)
    return Sounding(block, combiner, uplink, subcarriers)


@pytest.fixture
def draw(rng):
    return Draw(2, torch.complex128, torch.device("cpu"), rng)


@pytest.mark.parametrize(
    ("pilots", "beams", "combs"),
    [
        (range(6), 3, ((0, 3), (1, 4), (2, 5))),
        ((1, 2, 3, 5, 6, 7), 2, ((1, 3, 5, 7), (2, 6))),
        ((1, 3, 5, 7, 9), 2, ((1, 5, 9), (3, 7))),
        ((0, 1, 4, 5, 8, 9, 12, 13), 4, ((0, 8), (1, 9), (4, 12), (5, 13))),
    ],
)
def test_combs_are_regular_in_frequency_wherever_each_beam_keeps_its_share(pilots, beams, combs):
    assert split_into_combs(pilots, beams) == combs


@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize("slots", [1, 5])
@pytest.mark.parametrize("kind", ["paths", "dense", "squint", "moving", "guards"])
def test_each_subcarrier_carries_the_beam_of_its_comb(small, draw, uplink, slots, kind):
    pilots = GUARDS_AND_DC if kind == "guards" else None
    system = replace(small, beam_squint=kind == "squint", pilot_subcarriers=pilots, max_speed=90)
    speed = {"speed": 90.0} if kind == "moving" else {}
    paths = sample_paths(system, 2, 3, generator=draw.generator, dtype=draw.dtype, **speed)
    channel = paths.frequency_response(system) if kind == "dense" else paths
    sounding = random_sounding(draw, uplink, slots)
    air, expected = Air(channel, system, torch.inf), torch.zeros(2, 24, 5, 4, 2, dtype=draw.dtype)
    for beam in range(3):
        alone = replace(sounding, block=sounding.block[..., beam])
        comb = [k for k in system.pilots if (k - system.pilots[0]) % 3 == beam]
        expected[:, comb] = Air(channel, system, torch.inf).sound(alone)[:, comb]
    torch.testing.assert_close(air.sound(sounding), expected)
    assert air.symbols == 10 and air.time == pytest.approx(10 * system.symbol_time)
    if kind != "moving":
        dense = paths.frequency_response(system)
        torch.testing.assert_close(air.soundings[0].apply(dense), expected)


def test_several_beams_meet_the_same_power_and_noise_as_one(small, draw):
    silent = sample_paths(small, 2, 0, dtype=draw.dtype)
    sounding, airs = random_sounding(draw, False), []
    for block in (sounding.block, sounding.block[..., :1]):
        airs.append(Air(silent, small, 0.0, torch.Generator().manual_seed(1)))
        airs[-1].downlink(block, sounding.combiner)
    torch.testing.assert_close(airs[0].samples, airs[1].samples)
    power = airs[0].soundings[0].block.abs().square().sum(2).mean(2)
    torch.testing.assert_close(power, torch.full((2, 5, 3), small.tx_power).double())
    assert airs[1].soundings[0].block.ndim == 4


@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize("subcarriers", [None, (0, 1, 2, 4, 5)])
def test_the_adjoint_of_several_beams_passes_the_inner_product_test(draw, uplink, subcarriers):
    sounding = random_sounding(draw, uplink, subcarriers=subcarriers)
    channel, samples = draw.normal(6, 48, 35), draw.normal(6, 5, 4, 2)
    torch.testing.assert_close(
        (samples.conj() * sounding.apply(channel)).sum(),
        (sounding.adjoint(samples).conj() * channel).sum(),
    )


def test_the_transmitters_error_spreads_over_all_combs_as_in_the_time_domain(rng):
    """Two chains with 10% EVM each feed one antenna, and the channel is deaf to the second."""
    hardware = {"bs_array": (2, 1), "ud_array": (1, 1), "hardware": {"evm": 0.1}}
    system = System(**hardware, subcarriers=32, tx_power=1)
    channel = torch.tensor([1.0, 0.0]).expand(1, 32, 1, 2)
    beams = torch.eye(2).view(1, 1, 2, 1, 2)
    samples = Air(channel, system, torch.inf, rng).downlink(beams, torch.ones(1000, 1, 1))
    pilots = np.arange(32) % 2 == 0
    waveform = np.fft.ifft(pilots, norm="ortho")
    error = samples[0, :, :, 0, 0].numpy() - pilots[:, None]
    for comb in (pilots, ~pilots):
        white = 0.1**2 * np.mean(abs(waveform) ** 2)
        assert np.mean(abs(error[comb]) ** 2) == pytest.approx(white, rel=0.04)


def test_a_carrier_offset_turns_all_beams_of_a_symbol_alike(small, draw):
    paths = sample_paths(small, 2, generator=draw.generator, dtype=draw.dtype)
    sounding, system = random_sounding(draw, False), replace(small, hardware={"cfo": 3e3})
    turned, still = (
        Air(paths, each, torch.inf, draw.generator).sound(sounding) for each in (system, small)
    )
    turn = (turned * still.conj()).sum((1, 3), keepdim=True).sgn()
    assert turn.angle().abs().max() > 1e-3
    assert (turned - turn * still).norm() < 1e-3 * still.norm()


def test_gradients_reach_every_beam(rng):
    system = System(bs_array=(2, 1), ud_array=(2, 1), subcarriers=8)
    paths = sample_paths(system, 1, 2, generator=rng, dtype=torch.complex128)
    block = torch.randn(1, 2, 2, 1, 2, generator=rng, dtype=paths.dtype, requires_grad=True)

    def samples(block):
        air = Air(paths, system, 10.0, torch.Generator().manual_seed(0))
        return air.downlink(block, torch.eye(2))

    assert torch.autograd.gradcheck(samples, block, fast_mode=True)


def test_the_losses_and_views_of_a_training_take_several_beams(small, draw):
    paths = sample_paths(small, 2, generator=draw.generator, dtype=draw.dtype)
    air = Air(paths, small, torch.inf)
    samples = air.sound(random_sounding(draw, False))
    (sounding,) = air.soundings
    assert residual_share(Estimate.from_air(air, paths), small).max() < 1e-20
    noise = 24 * 2 * sounding.combiner.abs().square().sum((1, 2, 3))
    expected = samples.abs().square().sum((1, 2, 3, 4)) / noise
    torch.testing.assert_close(received_snr(paths, sounding, small, 0.0), expected)
    directions = draw.phase(2)
    each = [beam_gains((comb,), small, directions)["BS transmit"] for comb in sounding.combs(24)]
    torch.testing.assert_close(
        beam_gains((sounding,), small, directions)["BS transmit"], sum(each) / 3
    )


def test_the_export_says_which_beam_each_subcarrier_carries(small, tmp_path):
    system = replace(small, pilot_subcarriers=[1, 2, 3, 4, 6, 7])
    scheme = torch.nn.Module()
    scheme.system, scheme.tx_beams = system, 2
    scheme.beams = RandomBeams(system, 5, uplink=False, tx_beams=2)
    export_design(scheme, tmp_path / "design.npz")
    with np.load(tmp_path / "design.npz") as design:
        assert design["beams_precoder_codes"].shape == (5, 35, 2)
        assert design["beam_of_subcarrier"].tolist() == [-1, 0, 1, 0, 1, -1, 1, 0] + [-1] * 16


def test_a_pursuit_refuses_several_beams_and_a_single_comb(small):
    air = Air(sample_paths(small, 1), small, 0.0)
    samples = air.sound(RandomBeams(small, 3, uplink=False, tx_beams=2)())
    scheme, (sounding,) = SWOMP(small, overhead=3), air.soundings
    with pytest.raises(ValueError, match="SWOMP takes one transmit beam"):
        scheme.receive(samples, 1.0, sounding)
    with pytest.raises(ValueError, match="not the system's pilot_subcarriers"):
        scheme.receive(samples, 1.0, sounding.combs(24)[0])


def test_the_default_system_takes_a_beam_for_each_rf_chain():
    sounding = RandomBeams(System(), 2, uplink=False, tx_beams=4)()
    assert sounding.block.shape == (1, 2, 144, 1, 4) and sounding.tx_beams == 4
    assert sounding.combs(128)[3].subcarriers == tuple(range(3, 128, 4))


@pytest.mark.parametrize(
    ("settings", "beams", "message"),
    [
        ({}, 5, "tx_beams=5 .* bs_rf_chains=4"),
        ({"cyclic_prefix": 7}, 4, "tx_beams=4 .* step 4, which aliases .* cyclic_prefix=6"),
        ({"pilot_subcarriers": range(0, 24, 2)}, 3, "tx_beams=3 .* step 6"),
        ({"pilot_subcarriers": [0, 1, 2]}, 2, "tx_beams=2 .* single subcarrier"),
        ({"subcarriers": 1}, 2, "tx_beams=2 needs a pilot subcarrier for each beam"),
    ],
)
def test_beams_that_the_link_cannot_carry_are_refused(small, settings, beams, message):
    system = replace(small, **settings)
    air = Air(sample_paths(system, 1), system, 0.0)
    with pytest.raises(ValueError, match=message):
        air.downlink(torch.ones(1, 1, 35, 1, beams), torch.ones(48, 1))
    with pytest.raises(ValueError, match=message):
        RandomBeams(system, 2, uplink=False, tx_beams=beams)
    assert air.symbols == 0


def test_the_uplink_is_limited_by_the_rf_chains_of_the_ud(small):
    assert check_tx_beams(8, replace(small, cyclic_prefix=3), uplink=True) == 8


@pytest.mark.parametrize("uplink", [False, True])
def test_the_matrix_of_each_comb_maps_the_channel_to_the_whitened_samples(draw, uplink):
    sounding, channel = random_sounding(draw, uplink), draw.normal(6, 48, 35)
    white = sounding.whiten(sounding.apply(channel))
    for comb in sounding.combs(6):
        on = list(comb.subcarriers)
        torch.testing.assert_close(white[:, on], channel[:, on].flatten(2) @ comb.matrix().mT)
    with pytest.raises(ValueError, match="for each comb"):
        sounding.matrix()


def test_whitened_noise_is_white_at_the_power_of_an_antenna(small, rng):
    air = Air(sample_paths(small, 400, 0), small, -3.0103, rng)
    combiner = air.draw.normal(48, 3)[0]
    combiner[:, 1] += 1j * combiner[:, 0]
    samples = air.downlink(torch.ones(35, 2), combiner)
    covariance = air.soundings[0].whiten(samples).flatten(0, 1).T.cov()
    torch.testing.assert_close(covariance, 2 * torch.eye(6).cfloat(), atol=0.08, rtol=0)


def test_a_matrix_past_its_stated_size_is_refused():
    with pytest.raises(ValueError, match=r"measurement matrix .* limit is 67,108,864"):
        Sounding(torch.ones(1024, 65), torch.ones(1024, 1)).matrix()
