"""Dense channels as radios give them: unused subcarriers, timing offsets and other quantities."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.io import loadmat, savemat

import torchce
from torchce import convert_dense, nmse
from torchce.channel.dense.delay_profile import delay_window
from torchce.study.settings.channels import Channels
from torchce.study.settings.schema import ChannelConfig

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
WHOLE = torchce.System(bs_array=(4, 1), ud_array=(3, 1), subcarriers=128)
BAND = [k for k in range(8, 121) if k not in (21, 53, 63, 64, 65, 75, 107)]
GUARDED = replace(WHOLE, pilot_subcarriers=BAND)


def noise_like(values, rng):
    return torch.randn(values.shape, dtype=values.dtype, generator=rng)


def on(subcarriers):
    return torch.isin(torch.arange(128), torch.tensor(list(subcarriers)))[:, None, None]


def arrivals(samples, levels_db, offsets, rng):
    """Links whose paths have these delays and levels, each link late by its own offset."""
    paths = torchce.sample_paths(WHOLE, len(offsets), len(samples), generator=rng)
    delay = (torch.tensor(samples) + offsets[:, None]) / WHOLE.bandwidth
    gain = paths.gain.sgn() * 10 ** (torch.tensor(levels_db) / 20)
    return replace(paths, gain=gain, delay=delay).to(torch.complex128).frequency_response(WHOLE)


@pytest.mark.parametrize("level", [torch.nan, torch.inf, 1e-7, 0.03, 1.0, 1e3])
@pytest.mark.parametrize("step", [1, 3])
def test_whatever_an_unused_subcarrier_holds_counts_as_zero(rng, level, step):
    warnings.filterwarnings("ignore", ".*do not continue the channel")
    system = replace(WHOLE, pilot_subcarriers=BAND[::step])
    paths = torchce.sample_paths(system, 6, generator=rng)
    clean = paths.frequency_response(system) * on(BAND)
    measured = clean.where(on(BAND), level * noise_like(clean, rng))
    assert torch.equal(convert_dense(measured, system, normalize=False), clean)
    torch.testing.assert_close(convert_dense(measured, system), convert_dense(clean, system))
    assert nmse(paths, measured, system).max() < 1e-10
    rates = [torchce.spectral_efficiency(paths, it, system, 0.0) for it in (measured, clean)]
    torch.testing.assert_close(*rates)


def test_junk_draws_a_warning_and_the_channel_off_the_pilots_is_kept_and_scored(rng):
    true = torchce.sample_paths(GUARDED, 3, generator=rng).frequency_response(GUARDED)
    assert torch.equal(convert_dense(true, GUARDED, normalize=False), true)
    assert nmse(true * on(BAND), true, GUARDED).min() > 0.05
    with pytest.warns(UserWarning, match="subcarriers 0, 1, .* count as unused"):
        convert_dense(true.where(on(BAND), noise_like(true, rng)), GUARDED)


def test_nan_on_a_pilot_is_refused_with_the_pilots_that_would_do():
    system, array = replace(WHOLE, subcarriers=6), np.ones((2, 6, 3, 4), complex)
    array[:, [0, 3]] = np.nan
    with pytest.raises(ValueError, match=r"subcarriers 0, 3;.*pilot_subcarriers=\[1,2,4,5\]"):
        convert_dense(array, system)
    array[1, 4, 2, 0] = np.nan
    with pytest.raises(ValueError, match=r"first at index \[1, 4, 2, 0\]"):
        convert_dense(array, replace(system, pilot_subcarriers=[1, 2, 4, 5]))


@pytest.mark.parametrize(
    ("pilots", "first_db", "noise"),
    [
        (range(128), -60.0, 0.0),
        (range(128), -30.0, 0.03),
        (range(128), -3.0, 1.0),
        (BAND, -45.0, 0.0),
        (range(1, 128, 2), -45.0, 0.0),
        (sorted(np.random.default_rng(0).permutation(128)[:64].tolist()), -15.0, 0.0),
    ],
)
def test_the_window_holds_a_weak_first_arrival_at_any_offset(rng, pilots, first_db, noise):
    offsets = 60 * torch.rand(20, generator=rng) - 30
    dense = arrivals([0.0, 11.3, 19.6], [first_db, 0.0, -6.0], offsets, rng)
    samples = (dense + noise * noise_like(dense, rng)).where(on(pilots), torch.nan)
    window = delay_window(samples[:, :, None], replace(WHOLE, pilot_subcarriers=pilots))
    period = 128 / np.gcd.reduce(np.diff(pilots))
    first = (offsets - window.start + 16) % period - 16
    assert first.min() > 0 and first.max() + 19.6 < 32 and first.median() < 3


def test_the_window_tells_what_a_prefix_from_zero_misses_and_the_noise(rng):
    dense = arrivals([0.0, 12.0], [0.0, 0.0], torch.tensor([3.0, -6.0, 50.0]), rng)
    window = delay_window(dense + 0.2 * noise_like(dense, rng), WHOLE)
    assert window.missed.tolist() == pytest.approx([0, 0.5, 1], abs=0.1)
    assert window.noise.tolist() == pytest.approx([0.04 / 2.04] * 3, rel=0.3)
    repeated = delay_window(dense.repeat(1, 1, 11, 1), GUARDED).start
    torch.testing.assert_close(repeated, delay_window(dense, GUARDED).start)
    for system in (replace(WHOLE, cyclic_prefix=128), replace(WHOLE, pilot_subcarriers=[5])):
        assert not delay_window(dense, system).start.any()
    assert not delay_window(0 * dense.repeat(1, 1, 11, 1), WHOLE).start.any()


def test_one_link_timed_to_its_strongest_path_draws_a_warning_until_it_is_moved(rng):
    dense = arrivals([0.0, 4.0, 9.0], [-25.0, 0.0, -3.0], torch.tensor([0.0, 0.0, -4.0]), rng)
    with pytest.warns(UserWarning, match="time_of_flight='remove'"):
        convert_dense(dense, WHOLE)
    moved = convert_dense(dense, WHOLE, time_of_flight="remove")
    found = torchce.NOMP(WHOLE, overhead=16)(moved, 30.0, rng).channel
    assert nmse(found, moved, WHOLE).max() < 1e-5


def test_parts_and_taps_are_converted_on_request_and_else_refused(rng):
    taps = torch.randn(4, 9, 3, 4, dtype=torch.complex128, generator=rng).numpy()
    frequencies = np.arange(128) - 64
    true = np.einsum(
        "kn,bnij->bkij", np.exp(-2j * np.pi * np.outer(frequencies, range(9)) / 128), taps
    )
    parts = np.stack([true.real, true.imag], 1)
    for array, options in (
        (parts, {"axes": "link complex subcarrier ud bs"}),
        (taps, {"axes": "link tap ud bs", "subcarrier_order": "fft"}),
    ):
        found = convert_dense(array, WHOLE, normalize=False, **options)
        np.testing.assert_allclose(found, true, atol=1e-9)
    for array, axes, words in (
        (abs(true), None, "it is real"),
        (true.real + 0j, None, "it is real"),
        (parts, "link time subcarrier ud bs", "name it 'complex'"),
        (np.fft.ifft(true, axis=1), None, "name that axis 'tap'"),
        (parts[:, :1], "link complex subcarrier ud bs", "has size 1"),
        (parts * 1j, "link complex subcarrier ud bs", "has complex ones"),
        (true.repeat(2, 1), "link tap ud bs", "256 taps"),
    ):
        with pytest.raises(ValueError, match=words):
            convert_dense(array, WHOLE, axes=axes)
    with pytest.warns(UserWarning, match="impulse response"):
        torchce.Air(np.fft.ifft(true, axis=1), WHOLE, 0.0)


def test_a_file_of_packets_is_read_with_its_own_offsets_and_nan(rng, tmp_path):
    dense = arrivals([0.0, 5.5], [0.0, -4.0], torch.tensor([-7.0, 2.0, -5.0]), rng)
    savemat(tmp_path / "csi.mat", {"csi": dense.where(on(BAND), torch.nan).numpy()})
    config = ChannelConfig(file=str(tmp_path / "csi.mat"))
    (warning,) = Channels(config, GUARDED).report.warnings
    assert "time_of_flight='remove' (keys under channel)" in warning
    assert not Channels(replace(config, time_of_flight="remove"), GUARDED).report.warnings


def test_nomp_fits_every_packet_of_measured_wifi(reference_data, rng):
    csi = loadmat(reference_data("measured-wifi/csi_data.mat"))["csi_data"]
    pilots = np.flatnonzero(np.isfinite(csi).all((0, 2, 3)))
    link = {"bs_array": (4, 1), "ud_array": (4, 1), "subcarriers": 256, "bandwidth": 80e6}
    system = torchce.System(**link, pilot_subcarriers=pilots)
    dense = convert_dense(csi, system, time_of_flight="remove").to(torch.complex64)
    found = torchce.NOMP(system, overhead=16)(dense, 0.0, rng).channel
    assert nmse(found, dense, system).max() < 10**-1.2
