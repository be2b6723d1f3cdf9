"""Dense channels in other layouts, against the simulators' own output and plain index formulas."""

from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchce
from torchce.channel.dense import layout_checks
from torchce.channel.dense.layout import convert_dense
from torchce.channel.models.cdl import sample_cdl

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SYSTEM = torchce.System(bs_array=(8, 4), ud_array=(4, 4), subcarriers=32, max_paths=3)


def draw(system=SYSTEM, links=6, paths=2, seed=0):
    return torchce.sample_paths(system, links, paths, generator=torch.Generator().manual_seed(seed))


def delayed(paths, seconds):
    return torchce.Paths(paths.gain, paths.delay + seconds, paths.ud, paths.bs)


def error_db(estimator, channel):
    found = estimator(channel, 20.0, torch.Generator().manual_seed(0)).channel
    return float(10 * torchce.nmse(found, channel, estimator.system).log10().mean())


@pytest.fixture(scope="module")
def recorded():
    """What scripts/trace_dense.py recorded, with its system and its paths."""
    arrays = dict(np.load(Path(__file__).parent / "data" / "dense_layouts.npz"))
    system = torchce.System(bs_array=(5, 3), ud_array=(3, 2), subcarriers=32, max_paths=2)
    return arrays, system, torchce.load_paths(SimpleNamespace(**arrays), system)


def test_sionnas_ofdm_channel_with_guard_carriers_is_that_of_its_paths(recorded):
    arrays, system, paths = recorded
    system = replace(system, pilot_subcarriers=arrays["pilots"].tolist())
    dense = convert_dense(arrays["sionna"], system, layout="sionna")
    # Sionna refers phases to the centres of the arrays and of the band.
    centre = paths.bs @ torch.tensor([2.0, 1.0]) - paths.ud @ torch.tensor([1.0, 0.5])
    gain = paths.gain * torch.exp(1j * (centre - 16 * system.phase_slope * paths.delay))
    paths = torchce.Paths(gain, paths.delay, paths.ud, paths.bs)
    wanted = convert_dense(paths.frequency_response(system)[:, arrays["pilots"]], system)
    torch.testing.assert_close(dense, wanted, atol=1e-4, rtol=0)
    assert dense[:, arrays["pilots"]].abs().square().mean() == pytest.approx(1)
    estimator = torchce.ClosedLoopEstimator.full_aperture(system)
    assert error_db(estimator, dense) < min(error_db(estimator, paths) + 1.5, -30)


def test_deepmimos_channel_is_that_of_its_paths(recorded):
    arrays, system, paths = recorded
    flown = delayed(paths, torch.from_numpy(arrays["delay"][:, :1])).frequency_response(system)
    with pytest.warns(UserWarning, match="time of flight"):
        dense = convert_dense(arrays["deepmimo"], system, layout="deepmimo", time_of_flight="keep")
        torch.testing.assert_close(dense, convert_dense(flown, system), atol=1e-4, rtol=0)
    dense = convert_dense(arrays["deepmimo"], system, layout="deepmimo")
    for estimator in (torchce.ClosedLoopEstimator, torchce.ClosedLoopEstimator.full_aperture):
        assert error_db(estimator(system), dense) < min(
            error_db(estimator(system), paths) + 1.5, -25
        )


def test_sionna_rts_frequency_response_has_a_link_for_each_pair():
    cfr = np.load(Path(__file__).parent / "data" / "sionna_slanted.npz")["cfr"]
    system = torchce.System(bs_array=(3, 2), ud_array=(2, 4), subcarriers=4)
    dense = convert_dense(cfr, system, layout="sionna", normalize=False)
    # Our second antenna is in the bottom row of the second column.
    assert dense.shape == (2, 4, 8, 6) and dense.numpy()[1, 2, 1, 1] == cfr[1, 7, 0, 3, 0, 2]


@given(
    st.permutations(["link", "subcarrier", "rx", "tx", "time"]),
    st.sampled_from(["rows", "columns", "columns_from_top"]),
    st.sampled_from(["ascending", "fft"]),
    st.sampled_from(["bs", "ud"]),
    st.sampled_from([15, 16]),
    st.booleans(),
)
def test_any_declared_layout_reads_back(axes, antennas, order, transmitter, count, only_pilots):
    pilots = [k for k in range(2, count - 1) if k != count // 2]
    system = torchce.System(
        bs_array=(4, 3), ud_array=(2, 5), subcarriers=count, pilot_subcarriers=pilots
    )
    dense = draw(system, 2).frequency_response(system).numpy()
    held = np.fft.ifftshift(np.arange(count)) if order == "fft" else np.arange(count)
    if only_pilots:
        held, dense = (
            held[np.isin(held, pilots)],
            dense * np.isin(range(count), pilots)[:, None, None],
        )

    def numbering(columns, rows):
        if antennas == "rows":
            return np.arange(columns * rows)
        down = range(rows)[:: -1 if antennas == "columns_from_top" else 1]
        return [v * columns + h for h in range(columns) for v in down]

    array = dense[:, held][:, :, numbering(2, 5)][..., numbering(4, 3)]
    array = np.stack([array, 0 * array], -1)
    ends = ["rx", "tx"] if transmitter == "bs" else ["tx", "rx"]
    array = array.transpose([["link", "subcarrier", *ends, "time"].index(name) for name in axes])
    options = {"antenna_order": antennas, "subcarrier_order": order, "transmitter": transmitter}
    assert np.array_equal(
        convert_dense(array, system, axes=axes, normalize=False, **options), dense
    )


def test_an_end_with_one_antenna_needs_no_axis_and_a_gradient_passes():
    system = torchce.System(bs_array=(8, 1), ud_array=(1, 1), subcarriers=16)
    array = draw(system).frequency_response(system)[:, :, 0].mT.requires_grad_()
    dense = convert_dense(array, system, axes="link bs subcarrier", normalize=False)
    dense.abs().square().sum().backward()
    torch.testing.assert_close(array.grad, 2 * array.detach())


@given(st.floats(0, 2e-6), st.integers(0, 99))
def test_removing_the_time_of_flight_brings_every_path_into_the_prefix(flight, seed):
    system = replace(SYSTEM, subcarriers=64)
    paths = draw(system, seed=seed).to(torch.complex128)
    dense = delayed(paths, flight).frequency_response(system)
    moved = convert_dense(dense, system, time_of_flight="remove", normalize=False)
    # The whole link is advanced, so the ratio is one phase slope.
    slope = (moved[:, 1] / dense[:, 1]).mean((1, 2)).angle()
    delay = (paths.delay + flight + slope[:, None] / system.phase_slope) * system.bandwidth % 64
    assert delay.amin(1).max() < 3 and delay.max() < 16


def by_columns(dense):
    return dense.unflatten(-1, (4, 8)).mT.flatten(-2)


@pytest.mark.parametrize(
    ("system", "change", "words"),
    [
        (SYSTEM, by_columns, "BS's antennas .* antenna_order"),
        (SYSTEM, lambda h: torch.fft.ifftshift(h, 1), "subcarrier_order"),
        (SYSTEM, lambda h: h.transpose(1, 3), "subcarriers seem to lie along axis 3"),
        (replace(SYSTEM, ud_array=(4, 8), ud_sub_array=(4, 4)), lambda h: h.mT, "swapped"),
        (SYSTEM, lambda h: h * (torch.arange(32) != 16)[:, None, None], "0 on the subcarriers 16,"),
        (SYSTEM, lambda h: h * (-1) ** torch.arange(32)[:, None, None], "time_of_flight"),
    ],
)
def test_a_scheme_warns_of_an_array_that_contradicts_the_layout(system, change, words):
    dense = change(draw(system).frequency_response(system))
    with pytest.warns(UserWarning, match=words) as caught:
        torchce.ClosedLoopEstimator(system)(dense, 20.0)
    assert len({str(warning.message) for warning in caught}) == 1


def test_a_scheme_warns_of_paths_that_keep_their_time_of_flight():
    with pytest.warns(UserWarning, match="first arrival"):
        torchce.ClosedLoopEstimator(SYSTEM)(delayed(draw(), 70e-9), 20.0)


arrays = st.sampled_from([(1, 1), (2, 2), (4, 2), (2, 4), (4, 4), (8, 4), (16, 1), (3, 5)])


@given(
    arrays, arrays, st.sampled_from([4, 8, 15, 16, 32]), st.sampled_from([1, 2]), st.integers(0, 99)
)
def test_a_channel_in_the_right_layout_draws_no_doubt(bs, ud, subcarriers, comb, seed):
    pilots = range(0, subcarriers, comb)
    system = torchce.System(
        bs_array=bs, ud_array=ud, subcarriers=subcarriers, pilot_subcarriers=pilots
    )
    rng, links = torch.Generator().manual_seed(seed), 1 + seed % 3
    channels = [
        draw(system, links, 1 + seed % 5, seed),
        torchce.sample_clusters(system, links, 2, generator=rng),
        sample_cdl(system, links, "C", delay_spread=system.max_delay / 10, generator=rng),
    ]
    dense = [channel.frequency_response(system) for channel in channels]
    dense += [torch.randn(dense[0].shape, dtype=torch.complex64, generator=rng), 0 * dense[0]]
    sounded = (torch.arange(subcarriers) % comb == 0)[:, None, None]
    assert [layout_checks.layout_warnings(each * sounded, system) for each in dense] == [[]] * 5


def test_a_training_loop_is_checked_only_at_its_start(monkeypatch):
    system, calls = replace(SYSTEM, tx_power=3.0), []
    monkeypatch.setattr(layout_checks, "layout_warnings", lambda *given: calls.append(given) or [])
    dense = draw(links=2).frequency_response(system)
    for batch in [dense] * 150 + [dense[:1]]:
        torchce.channel.factors.factorise(batch, system)
    assert len(calls) == 101


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"layout": "quadriga"}, "layout must be one of"),
        ({"layout": "sionna"}, r"shape \[2, 32, 16, 32\], but layout='sionna' has the axes"),
        ({"layout": "deepmimo"}, r"read as \[link, ud, bs, subcarrier\]"),
        ({"axes": "link frequency ud bs"}, "each of axes"),
        ({"axes": "link subcarrier bs tx"}, "no end twice"),
        ({"antenna_order": "snake"}, "antenna_order"),
        ({"time_of_flight": False}, "time_of_flight"),
    ],
)
def test_a_declaration_that_cannot_hold_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        convert_dense(torch.ones(2, 32, 16, 32), SYSTEM, **options)
