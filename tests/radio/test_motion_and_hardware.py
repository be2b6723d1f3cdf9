import json
import math
import warnings
from dataclasses import asdict, replace

import pytest
import torch

import torchce
from torchce import Air, Hardware, Sounding, System, sample_paths
from torchce.radio.oscillators import phase_covariance
from torchce.radio.sounding import symbol_times, training_time

WIENER = {"level_db": -40, "poles": [[1e3, 2]]}
SINGLE = {"bs_array": (1, 1), "ud_array": (1, 1), "subcarriers": 8, "tx_power": 1}


def flat(system, links, rng):
    ones = torch.ones(links, system.subcarriers, 1, 1, dtype=torch.complex128)
    return Air(ones, system, math.inf, rng)


def tones(air, symbols, uplink=False):
    """What a flat channel gives, `[links, symbols]`."""
    sounding = Sounding(torch.ones(symbols, 1, 1), torch.ones(1, 1), uplink)
    return air.sound(sounding).mean(1).flatten(1)


def test_the_clock_runs_over_rounds_turns_of_users_and_feedback(small, rng):
    system = replace(small, users=2, feedback_delay=1e-4)
    air, step = Air(sample_paths(system, 2, generator=rng), system, 0.0, rng), 30 / 200e6
    air.downlink(torch.ones(35, 3), torch.ones(2, 48, 1))
    air.feed_back(torch.ones(2, dtype=torch.bool))
    air.uplink(torch.ones(2, 48, 2), torch.ones(35, 1))
    first, second = symbol_times(air.soundings, system)
    torch.testing.assert_close(first / step, torch.arange(6.0).double().view(2, 3))
    torch.testing.assert_close((second - 1e-4) / step, torch.tensor([[6, 8], [10, 12]]).double())
    assert air.time == training_time(air.soundings, system) == pytest.approx(1e-4 + 14 * step)
    recorded = [replace(each, start=None) for each in air.soundings]
    assert training_time(recorded, system) == pytest.approx(14 * step)


@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize("blocks", [1, 3])
@pytest.mark.parametrize("carrier", [None, 300e9, 1e9])
def test_each_symbol_meets_the_channel_of_its_own_time(small, rng, uplink, blocks, carrier):
    squint = {"beam_squint": True, "carrier_frequency": carrier} if carrier else {}
    system = replace(small, feedback_delay=1e-3, subcarriers=64, **squint)
    paths = sample_paths(system, 2, generator=rng, dtype=torch.complex128, speed=100.0)
    air = Air(paths, system, math.inf, rng)
    # The clock starts with the first symbol, so only the second message takes time.
    air.feed_back(torch.ones(2, dtype=torch.bool))
    air.downlink(torch.ones(35, 1), torch.ones(48, 1))
    air.feed_back(torch.ones(2, dtype=torch.bool))
    sending, listening = (48, 35) if uplink else (35, 48)
    block, combiner = air.draw.normal(blocks, sending, 2), air.draw.normal(3, listening, 2)
    samples = air.sound(Sounding(block, combiner, uplink))
    for slot, symbol in ((0, 0), (1, 1), (2, 0)):
        now = paths.at(1e-3 + (1 + 2 * slot + symbol) * system.symbol_time)
        expected = air.soundings[1].apply(now.frequency_response(system))
        torch.testing.assert_close(samples[:, :, slot, :, symbol], expected[:, :, slot, :, symbol])


def test_the_baselines_meet_motion_too(small, rng):
    paths = sample_paths(small, 2, generator=rng, dtype=torch.complex128, speed=100.0)
    estimate = torchce.SWOMP(small, overhead=6, max_atoms=2)(paths, math.inf, rng)
    expected = Air(paths, small, math.inf).sound(estimate.soundings[0])
    torch.testing.assert_close(estimate.samples[0], expected)


def test_a_carrier_offset_holds_over_rounds_and_turns_the_uplink_the_other_way(rng):
    system = System(**SINGLE, hardware=Hardware(cfo=1e3), feedback_delay=1e-4)
    air = flat(system, 4000, rng)
    assert tones(air, 1).angle().abs().max() < 1e-3
    air.feed_back(torch.ones(4000, dtype=torch.bool))
    down = tones(air, 1).angle() / (2 * math.pi * air.time)
    air.feed_back(torch.ones(4000, dtype=torch.bool))
    up = tones(air, 1, uplink=True).angle() / (2 * math.pi * air.time)
    torch.testing.assert_close(up, -down, rtol=0, atol=1.0)
    assert [down.min(), down.median(), down.max()] == pytest.approx([-1e3, 0, 1e3], abs=100)


def test_phase_noise_is_one_process_over_rounds_with_the_variance_of_its_mask(rng):
    system = System(**SINGLE, hardware={"phase_noise": WIENER}, feedback_delay=1e-4)
    air = flat(system, 4000, rng)
    down = tones(air, 2).angle()
    air.feed_back(torch.ones(4000, dtype=torch.bool))
    phase = torch.cat([down, tones(air, 1).angle(), -tones(air, 1, uplink=True).angle()], 1)
    # A Lorentzian of both ends has the variance 2 pi S0 f and the correlation exp(-2 pi f t).
    expected = 2 * (2 * math.pi * 1e-4 * 1e3) * -math.expm1(-2 * math.pi * 1e3 * 1e-4)
    assert phase[:, 2].var() == pytest.approx(expected, rel=0.08)
    assert (phase[:, 3] - phase[:, 2]).var() < 0.01 * expected
    times = torch.tensor([0, 1e-4], dtype=torch.float64)
    assert 4 * phase_covariance(system, times)[0, 0] == pytest.approx(expected, rel=1e-3)


def test_the_transmitters_error_follows_the_signal_on_every_stream(small, rng):
    system = replace(small, hardware=Hardware(evm=0.08))
    paths = sample_paths(system, 8, generator=rng, dtype=torch.complex128)
    air = Air(paths, system, math.inf, rng)
    samples = air.downlink(air.draw.normal(1, 35, 2), air.draw.normal(20, 48, 2))
    error = samples / air.soundings[0].apply(paths.frequency_response(system)) - 1
    torch.testing.assert_close(error[:, :, :, 0], error[:, :, :, 1])
    assert error.abs().square().mean().sqrt() == pytest.approx(0.08, rel=0.03)


def test_converters_keep_the_gain_of_a_constant_envelope_and_pass_the_gradient(rng):
    system = System(**SINGLE | {"subcarriers": 64}, hardware=Hardware(adc_bits=2))
    gain = torch.randn(50, 1, 1, 1, dtype=torch.complex128, generator=rng).requires_grad_()
    received = tones(Air(gain.expand(-1, 64, -1, -1), system, math.inf, rng), 1)
    ratio = received.flatten() / gain.flatten()
    torch.testing.assert_close(ratio.real, torch.ones(50).double())
    assert ratio.imag.abs().max() > 1e-3
    received.real.sum().backward()
    torch.testing.assert_close(gain.grad, torch.ones_like(gain))


def test_silence_and_empty_subcarriers_stay_zero_behind_the_converters(rng):
    system = System(**SINGLE, pilot_subcarriers=[1, 2], hardware=Hardware(adc_bits=1, evm=0.1))
    air = flat(system, 2, rng)
    samples = air.downlink(torch.tensor([0.0, 1.0]).view(2, 1, 1), torch.ones(1, 1))
    assert not samples[:, :, 0].any() and not samples[:, 3:].any() and samples[:, 1, 1].all()


def test_an_impairment_of_your_own_keeps_a_links_draw_over_rounds(rng):
    def gain_error(samples, reception):
        assert reception.times.shape == (2, 1) and reception.signal.shape == samples.shape
        return samples * reception.link_draw.normal(1, 1, 1, 1)

    air = flat(System(**SINGLE, hardware=Hardware(impairments=[gain_error])), 3, rng)
    first, second = tones(air, 2), tones(air, 2, uplink=True)
    torch.testing.assert_close(first, second)
    assert len(first[:, 0].abs().unique()) == 3
    assert not torch.allclose(tones(flat(air.system, 3, rng), 2), first)


@pytest.mark.parametrize(
    ("impairment", "message"),
    [(lambda y, _: None, "must return samples of shape"), (lambda y, _: y / 0, "NaN or infinity")],
)
def test_an_impairment_that_returns_no_samples_is_named(rng, impairment, message):
    air = flat(System(**SINGLE, hardware=Hardware(impairments=impairment)), 1, rng)
    with pytest.raises(ValueError, match=rf"impairments\[0\].* {message}"):
        tones(air, 1)


def test_a_system_takes_its_hardware_as_plain_values_and_stays_hashable():
    system = System(hardware={"cfo": 3000, "phase_noise": WIENER}, max_speed=10)
    again = System(**json.loads(json.dumps(asdict(system))))
    assert again == system and hash(again) == hash(system) and system.hardware.drifts
    assert system.max_doppler == pytest.approx(3000 + 10 * 30e9 / 299_792_458)
    assert not Hardware(adc_bits=3, evm=0.1).drifts


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"hardware": {"cfo": 8e4}}, "the limit is 78125 Hz, 5% of the subcarrier spacing"),
        ({"max_speed": 800}, "max_speed=800 m/s .* the limit is 78125 Hz"),
        ({"hardware": {"evm": 8}}, "8% is 0.08"),
        ({"hardware": {"bits": 3}}, "each key of hardware must be one of 'cfo'"),
        ({"hardware": {"adc_bits": 0}}, "adc_bits must be an integer from 1 to 16"),
        ({"hardware": {"phase_noise": "3gpp"}}, "must be one of 'tr38803'"),
        ({"hardware": {"phase_noise": {"poles": []}}}, "needs the key level_db"),
        ({"hardware": {"phase_noise": {"level_db": -90, "poles": [1, 2]}}}, "must list pairs"),
        ({"hardware": {"impairments": [{"_target_": "x"}]}}, "must list functions"),
        ({"hardware": None}, "hardware must be a Hardware or a mapping"),
        ({"feedback_delay": -1}, "feedback_delay must be a finite number"),
    ],
)
def test_wrong_hardware_is_named(settings, message):
    with pytest.raises(ValueError, match=message):
        System(**settings)


def test_a_mask_that_destroys_the_symbol_is_refused(rng):
    air = flat(System(**SINGLE, hardware={"phase_noise": {"level_db": 90}}), 1, rng)
    with pytest.raises(ValueError, match=r"within one symbol, and the limit is 0\.5 rad"):
        tones(air, 1)


@pytest.mark.parametrize(
    ("max_speed", "speed", "message"),
    [(11, 30, "max_speed=11 m/s"), (0, 1e5, "5% of"), (31, 30, None), (0, 30, None)],
)
def test_a_speed_past_the_limit_is_warned_of_once(small, rng, max_speed, speed, message):
    system = replace(small, max_speed=max_speed, tx_power=speed)
    paths = sample_paths(system, 8, generator=rng, speed=speed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        Air(paths, system, 0.0), Air(paths, system, 0.0)
    assert [message in str(each.message) for each in caught] == ([True] if message else [])


def test_a_round_that_cannot_fit_is_refused_by_name(small, rng):
    air = Air(sample_paths(small, 2, generator=rng), small, 0.0, rng)
    with pytest.raises(ValueError, match=r"slots=1,000,000,000,000 .* the limit"):
        air.downlink(torch.ones(35, 1), torch.ones(48, 1).cfloat().expand(10**12, -1, -1))


def test_a_checkpoint_keeps_the_hardware_and_no_code(small, tmp_path):
    hardware = Hardware(cfo=1e3, phase_noise=WIENER, adc_bits=4)
    system = replace(small, hardware=replace(hardware, impairments=[lambda y, _: y]))
    torchce.save_estimator(torchce.NOMP(system, overhead=8), tmp_path / "a.ckpt")
    with pytest.warns(UserWarning, match="impairments of your own"):
        assert torchce.load_estimator(tmp_path / "a.ckpt").system.hardware == hardware
    ideal = torchce.load_estimator(tmp_path / "a.ckpt", into=torchce.NOMP(small, overhead=8))
    assert ideal.system == small


def test_autocast_and_another_default_device_change_no_sample(small, rng):
    system = replace(small, hardware=Hardware(cfo=3e3, phase_noise="tr38803", adc_bits=8, evm=0.1))
    paths, rounds = sample_paths(system, 2, generator=rng, speed=10.0), torch.ones(3, 48, 1)
    block = torch.ones(35, 2)

    def samples():
        air = Air(paths, system, 0.0, torch.Generator("cpu").manual_seed(1))
        return air.downlink(block, rounds)

    plain = samples()
    with torch.autocast("cpu"), torch.device("meta"):
        torch.testing.assert_close(samples(), plain, rtol=0, atol=0)
