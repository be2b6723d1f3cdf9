"""The air against OFDM simulated sample by sample, with NumPy alone."""

import math

import numpy as np
import pytest
import torch

import torchce
from torchce.radio.converters import distortion_share
from torchce.radio.oscillators import interference_share, phase_covariance

SUBCARRIERS, PREFIX, RATE = 128, 32, 200e6
SYMBOL = SUBCARRIERS + PREFIX


def ofdm(symbols, radio, rng):
    """Received over sent, `[symbols, subcarriers]`, for QPSK through `radio(waveform)`."""
    sent = 1j ** rng.integers(4, size=(symbols, SUBCARRIERS))
    body = np.fft.ifft(sent, norm="ortho")
    waveform = np.concatenate([body[:, -PREFIX:], body], 1).ravel()
    received = radio(waveform).reshape(symbols, SYMBOL)[:, PREFIX:]
    return np.fft.fft(received, norm="ortho") / sent


def link(**hardware):
    single = {"bs_array": (1, 1), "ud_array": (1, 1), "tx_power": 1, "carrier_frequency": 29.55e9}
    return torchce.System(**single, hardware=hardware)


def through_air(system, links, symbols, snr_db=math.inf):
    """The same ratio from the package, `[links, symbols, subcarriers]`."""
    channel = torch.ones(links, SUBCARRIERS, 1, 1, dtype=torch.complex128)
    air = torchce.Air(channel, system, snr_db, torch.Generator().manual_seed(0))
    samples = air.downlink(torch.ones(symbols, 1, 1), torch.ones(1, 1))
    return samples[:, :, :, 0, 0].mT.numpy()


def common_phase(ratio):
    return np.unwrap(np.angle(ratio.mean(-1)))


def interference(ratio):
    return ratio.var(-1, ddof=1).mean() / np.mean(abs(ratio.mean(-1)) ** 2)


def oscillator(samples, rng):
    """White noise, filtered to the mask of TR 38.803."""
    f = np.fft.rfftfreq(samples, 1 / RATE)[1:]
    zeros = (1 + (f / 3e3) ** 2.37) * (1 + (f / 550e3) ** 2.7) * (1 + (f / 280e6) ** 2.53)
    poles = (1 + f**3.3) * (1 + (f / 1.6e6) ** 3.3) * (1 + f / 30e6)
    response = np.sqrt(np.r_[0, 10**3.2 * zeros / poles] * RATE)
    return np.fft.irfft(np.fft.rfft(rng.standard_normal(samples)) * response)


def test_phase_noise_gives_the_same_common_phase_error_and_interference():
    rng, system = np.random.default_rng(0), link(phase_noise="tr38803")

    def radio(x):
        return x * np.exp(1j * (oscillator(len(x), rng) - oscillator(len(x), rng)))

    theirs, ours = ofdm(8192, radio, rng), through_air(system, 128, 64)
    assert interference(ours) == pytest.approx(interference(theirs), rel=0.03)
    assert interference_share(system) == pytest.approx(interference(theirs), rel=0.03)
    for lag in (1, 4, 16):
        # Second differences are blind to the slow drift, which no short simulation holds.
        def wander(ratio, lag=lag):
            phase = common_phase(ratio)
            return np.var(phase[..., 2 * lag :] - 2 * phase[..., lag:-lag] + phase[..., : -2 * lag])

        weights = torch.tensor([1.0, -2.0, 1.0]).double()
        covariance = phase_covariance(system, torch.arange(3).double() * lag * SYMBOL / RATE)
        assert weights @ covariance @ weights == pytest.approx(wander(theirs), rel=0.08)
        # The mean over the subcarriers also holds a share of the air's interference.
        leak = 6 * interference(ours) / (2 * SUBCARRIERS)
        assert wander(ours) - leak == pytest.approx(wander(theirs), rel=0.1)


def test_a_carrier_offset_gives_the_same_turn_and_interference():
    rng, system = np.random.default_rng(0), link(cfo=70e3)
    ours = through_air(system, 400, 40)
    steps = np.diff(common_phase(ours)).mean(1)
    assert steps.std() == pytest.approx(2 * np.pi * 70e3 * SYMBOL / RATE / math.sqrt(3), rel=0.06)
    assert interference(ours) == pytest.approx(interference_share(system), rel=0.1)
    for index in np.argsort(abs(steps))[[200, -1]]:
        offset = steps[index] / (2 * np.pi * SYMBOL)
        theirs = ofdm(40, lambda x, f=offset: x * np.exp(2j * np.pi * f * np.arange(len(x))), rng)
        assert np.diff(common_phase(theirs)).mean() == pytest.approx(steps[index], rel=0.01)
        assert interference(ours[index]) == pytest.approx(interference(theirs), rel=0.12)


# The steps of Max (IRE Trans. Information Theory, 1960) for a uniform quantiser of a Gaussian.
@pytest.mark.parametrize(("bits", "step"), [(1, 1.596), (2, 0.9957), (3, 0.5860), (4, 0.3352)])
def test_converters_give_the_same_distortion_and_unit_gain(bits, step):
    rng, system = np.random.default_rng(0), link(adc_bits=bits)
    pilot = np.exp(-1j * np.pi * np.arange(SUBCARRIERS) ** 2 / SUBCARRIERS)

    def converter(x):
        size = np.sqrt(np.mean(abs(x) ** 2, 1, keepdims=True) / 2)
        levels = step * (np.arange(2**bits) + 0.5 - 2**bits / 2)
        i, q = (
            levels[abs(it[..., None] - levels).argmin(2)] for it in (x.real / size, x.imag / size)
        )
        output = i + 1j * q
        return output * (2 * size**2) / np.mean(x.conj() * output, 1, keepdims=True).real

    for snr_db in (10, -20):
        noise = rng.standard_normal((1000, SUBCARRIERS, 2)) @ [1, 1j] / math.sqrt(2)
        waveform = np.fft.ifft(pilot, norm="ortho") + 10 ** (-snr_db / 20) * noise
        theirs = np.mean(abs(converter(waveform) - waveform) ** 2) / np.mean(abs(waveform) ** 2)
        # The same seed gives the same noise without a converter, which isolates its error.
        rounded, exact = (through_air(each, 1, 1000, snr_db) for each in (system, link()))
        ours = np.mean(abs(rounded - exact) ** 2) / np.mean(abs(exact) ** 2)
        assert ours == pytest.approx(theirs, rel=0.03)
        assert np.vdot(exact, rounded).real == pytest.approx(np.vdot(exact, exact).real)
    # In strong noise the input is Gaussian.
    assert distortion_share(bits) == pytest.approx(theirs, rel=0.06)
