import math

import pytest
import torch

import torchce

SYSTEM = torchce.System(bs_array=(4, 3), ud_array=(3, 2), subcarriers=8)


def links(seed, system=SYSTEM, count=3, paths=3):
    generator = torch.Generator().manual_seed(seed)
    return torchce.sample_paths(system, count, paths, generator=generator, dtype=torch.complex128)


def gain_by_svd(estimate, channel):
    left, _, right = torch.linalg.svd(estimate)
    return (left[..., :1].mH @ channel @ right.mH[..., :1]).abs().square().mean((1, 2, 3))


@pytest.mark.parametrize("squint", [False, True])
@pytest.mark.parametrize("paths", [1, 3, 20])
def test_the_gain_is_that_of_the_estimates_dominant_singular_vectors(paths, squint):
    system = torchce.System(bs_array=(4, 3), ud_array=(3, 2), subcarriers=8, beam_squint=squint)
    found, true = links(0, system, paths=paths), links(1, system)
    dense_found, dense_true = found.frequency_response(system), true.frequency_response(system)
    expected = gain_by_svd(dense_found, dense_true)
    for pair in ((found, true), (dense_found, true), (found, dense_true)):
        torch.testing.assert_close(torchce.beamforming_gain(*pair, system), expected)


def test_perfect_knowledge_reaches_the_published_optimum_of_active_sensing():
    # Jiang, Sohrabi and Yu: 31.1 dB for three paths within 60 degrees, between 64 and 32 antennas.
    system = torchce.System(
        bs_array=(64, 1), ud_array=(32, 1), bs_rf_chains=1, ud_rf_chains=1, subcarriers=1
    )
    generator = torch.Generator().manual_seed(0)
    paths = torchce.sample_paths(system, 4000, 3, sector_deg=60, generator=generator)
    gain = torchce.beamforming_gain(paths, paths, system)
    assert 10 * math.log10(gain.mean()) == pytest.approx(31.1, abs=0.2)


@pytest.mark.parametrize("rank", [1, 2])
def test_the_gradient_of_the_gain_is_its_finite_difference(rank):
    system = torchce.System(bs_array=(2, 2), ud_array=(5, 1), subcarriers=1)
    true, generator = links(0, system, 1), torch.Generator().manual_seed(0)
    combiner, precoder = (
        torch.randn(1, 1, size, rank, dtype=torch.complex128, generator=generator).requires_grad_()
        for size in (5, 4)
    )
    assert torch.autograd.gradcheck(
        lambda w, f: torchce.beamforming_gain(w @ f.mH, true, system), (combiner, precoder)
    )


def test_an_empty_estimate_has_no_gain_and_guesses_its_bits():
    true = links(0)
    empty = torch.zeros_like(true.frequency_response(SYSTEM)).requires_grad_()
    gain = torchce.beamforming_gain(empty, true, SYSTEM)
    errors = torchce.bit_error_rate(empty, true, SYSTEM, math.inf, order=64)
    assert gain.tolist() == [0] * 3 and errors.tolist() == pytest.approx([0.5] * 3)
    assert torch.autograd.grad((gain + errors).sum(), empty)[0].isfinite().all()


def q(x):
    return math.erfc(x / math.sqrt(2)) / 2


@pytest.mark.parametrize("snr_db", [-20.0, -10.0, 0.0])
def test_the_bit_error_rate_on_a_known_channel_is_the_textbooks(snr_db):
    boresight = torch.zeros(1, 1, 2, dtype=torch.float64)
    one = torch.ones(1, 1, dtype=torch.complex128)
    paths = torchce.Paths(one, 0 * one.real, boresight, boresight)
    snr = 12 * 6 * 10 ** (snr_db / 10)
    x = math.sqrt(snr / 5)
    for order, expected in ((4, q(snr**0.5)), (16, (3 * q(x) + 2 * q(3 * x) - q(5 * x)) / 4)):
        found = torchce.bit_error_rate(paths, paths, SYSTEM, snr_db, order)
        assert found.item() == pytest.approx(expected, rel=1e-6)


def test_the_bit_error_rate_is_that_of_counted_errors():
    found, true = links(0, count=1), links(1, count=1)
    left, _, right = torch.linalg.svd(found.frequency_response(SYSTEM))
    effective = (left[..., :1].mH @ true.frequency_response(SYSTEM) @ right.mH[..., :1])[0, :, 0]
    generator = torch.Generator().manual_seed(0)
    sent = torch.randint(8, (8, 20_000, 2), generator=generator)
    symbols = torch.view_as_complex((2.0 * sent - 7) / math.sqrt(42))
    noise = 0.1 * torch.randn(symbols.shape, dtype=symbols.dtype, generator=generator)
    equalised = torch.view_as_real(symbols + noise / effective) * math.sqrt(42)
    decided = ((equalised + 7) / 2).round().clamp(0, 7).long()
    wrong = (sent ^ sent >> 1) ^ (decided ^ decided >> 1)
    counted = sum((wrong >> bit & 1).double().mean() for bit in range(3)) / 3
    exact = torchce.bit_error_rate(found, true, SYSTEM, 20.0, order=64)
    assert 0.01 < counted == pytest.approx(exact.item(), rel=0.02)


def test_guard_bands_add_no_bit_errors():
    system = torchce.System(
        bs_array=(4, 3), ud_array=(3, 2), subcarriers=8, pilot_subcarriers=[2, 3, 4, 5]
    )
    dense = links(0).frequency_response(SYSTEM)
    dense[:, [0, 1, 6, 7]] = 0
    assert (torchce.bit_error_rate(dense, dense, system, 30.0) < 1e-9).all()


def test_a_constellation_must_be_square():
    with pytest.raises(ValueError, match="order must be one of 4, 16"):
        torchce.bit_error_rate(links(0), links(0), SYSTEM, 0.0, order=8)


@pytest.mark.parametrize("paths", [1, 5])
def test_the_hybrid_beamformers_are_realisable_and_give_the_spectral_efficiency(paths):
    found, true = links(0, paths=paths), links(1)
    beams = torchce.hybrid_beamformers(found, SYSTEM, 10.0)
    for analog in (beams.analog_precoder, beams.analog_combiner):
        size = analog.abs() * math.sqrt(analog.shape[1])
        assert analog.shape[2] == 4 and (size * (size - 1)).abs().max() < 1e-9
    power = beams.precoder.abs().square().sum((2, 3))
    torch.testing.assert_close(power, torch.ones_like(power))
    link = beams.combiner.mH @ true.frequency_response(SYSTEM) @ beams.precoder
    rate = torch.linalg.slogdet(torch.eye(2) + 10 * link @ link.mH).logabsdet.mean(1) / math.log(2)
    torch.testing.assert_close(rate, torchce.spectral_efficiency(found, true, SYSTEM, 10.0))
