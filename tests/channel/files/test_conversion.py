import inspect
import logging
import re
from dataclasses import fields

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import torchce
from torchce.channel.files import limits, read_links
from torchce.channel.files.options import Options

SYSTEM = torchce.System()
ANGLES = ("aod_az", "aod_el", "aoa_az", "aoa_el")
triples = st.tuples(*[st.floats(-3.14, 3.14)] * 3)


def table(gain, delay_ns=0.0, **angles):
    gain = np.array(gain, complex)
    named = {"delay_ns": delay_ns} | {f"{name}_deg": angles.get(name, 10.0) for name in ANGLES}
    return {"gain": gain} | {k: np.broadcast_to(v, gain.shape) for k, v in named.items()}


@given(bs=triples, ud=triples)
def test_an_orientation_is_scipys_rotation_by_yaw_pitch_and_roll(scene, bs, ud):
    paths, _ = scene.load(
        scene.arrays(), bs_orientation=list(bs), ud_orientation=ud, keep_behind=True
    )
    for found, turn, end in ((-paths.bs, bs, "aod"), (paths.ud, ud, "aoa")):
        az, el = (
            np.radians(getattr(scene, f"{end}_{axis}")[scene.exists]) for axis in ("az", "el")
        )
        towards = np.stack([np.cos(el) * np.cos(az), np.cos(el) * np.sin(az), np.sin(el)], -1)
        local = Rotation.from_euler("ZYX", turn).inv().apply(towards)
        np.testing.assert_allclose(found[paths.mask], np.pi * local[:, 1:], atol=1e-9)


def test_strongest_puts_each_links_strongest_path_on_both_boresights(scene):
    ends = {"bs_orientation": "strongest", "ud_orientation": "strongest"}
    paths, _ = scene.load(scene.arrays(), **ends)
    strongest = torch.arange(3), paths.gain.abs().argmax(1)
    assert paths.ud[strongest].abs().max() < 1e-12 and paths.bs[strongest].abs().max() < 1e-12


def test_each_link_can_have_its_own_orientation():
    yaws = np.radians([[30, 0, 0], [-120, 0, 0]])
    links = table([[1], [1]], aoa_az=[[30], [-120]], aoa_el=0)
    assert torchce.load_paths(links, SYSTEM, ud_orientation=yaws).ud.abs().max() < 1e-6


def test_an_uplink_file_swaps_the_ends(scene):
    swapped = {k.replace("aod", "rx").replace("aoa", "tx"): v for k, v in scene.arrays().items()}
    scene.check(swapped, transmitter="ud")


def test_a_forgotten_or_poor_orientation_draws_a_warning(caplog):
    overhead = table([[1, 0.1]], aod_el=-70, aoa_el=70, aoa_az=[190, 10])
    torchce.load_paths(overhead, SYSTEM)
    assert "which way the arrays face" in caplog.text
    caplog.clear()
    with caplog.at_level(logging.INFO):
        torchce.load_paths(overhead, SYSTEM, bs_orientation="down", ud_orientation="up")
        torchce.load_paths(overhead, SYSTEM, bs_orientation=(0, 0, 0), ud_orientation=(0, 0, 0))
    assert [record.levelname for record in caplog.records] == ["INFO", "WARNING"]
    assert "kept 1 of 1 link and 2 of 2 paths" in caplog.records[0].message


def test_the_report_accounts_for_everything_that_is_dropped():
    links = table(
        [[0, 0, 0, 0], [1, 3, 4, 1], [1, 0, 0, 0], [2, 1, 0, 0]],
        delay_ns=[0, 500, 660, 661],
        aod_az=[[0] * 4, [180, 0, 0, 0], [0] * 4, [0] * 4],
        aoa_az=[[0] * 4, [0] * 4, [91] * 4, [90, np.nan, 0, 0]],
    )
    paths, report = read_links(links, SYSTEM)
    torch.testing.assert_close(paths.gain, torch.tensor([[0.6, 0.8], [1, 0j]]))
    torch.testing.assert_close(paths.delay * 1e9, torch.tensor([[0, 160], [0, 0.0]]))
    assert report.links.tolist() == [1, 3]
    for words in (
        "kept 2 of 4 links and 3 of 7 paths",
        "1 path with a missing or infinite value",
        "1 path behind the BS's panel",
        "1 path behind the UD's panel",
        "1 path past the cyclic prefix of 160 ns",
        "1 link with no path in the file",
        "1 link with no path left",
        "index [3, 1]: aoa_az_deg is missing",
    ):
        assert words in str(report)


@given(st.integers(0, 1000))
def test_a_window_that_would_lose_most_moves_to_where_a_search_keeps_the_most(seed):
    rng = np.random.default_rng(seed)
    gain, delay = 10 ** rng.uniform(-6, -4, (8, 6)), rng.integers(0, 12, (8, 6)) * 40.0
    paths, report = read_links(table(gain, delay), SYSTEM, normalize=False)
    for link, (power, at) in enumerate(zip(gain**2, delay, strict=True)):
        kept = [power[(at >= start) & (at <= start + 160)].sum() for start in np.sort(at)]
        wanted = kept[0] if kept[0] >= power.sum() / 2 else max(kept)
        assert paths.gain[link].abs().square().sum() == pytest.approx(wanted, rel=1e-5, abs=0)
        assert report.power_kept[link] == pytest.approx(wanted / power.sum())
    assert paths.delay.max() <= 160.001e-9
    assert bool(report.warnings) == bool(report.power_kept.min() < 0.5)


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (
            {"delay_ns": [[0, 0, 0], [0, 0, 0], [0, 200, 400]]},
            {},
            "the cyclic prefix.*cyclic_prefix",
        ),
        ({"aoa_az": [[0, 0, 0], [0, 0, 0], [0, 180, 180]]}, {}, "the UD's panel.*keep_behind"),
        ({}, {"max_paths": 1}, "the strongest 1.*max_paths"),
    ],
)
def test_a_link_that_loses_most_of_its_power_is_named_with_the_cause(change, options, cause):
    links = table([[3, 1, 1], [3, 1, 1], [1, 1, 1]], **change)
    _, report = read_links(links, SYSTEM, **options)
    (warning,) = report.warnings
    assert re.match(f"1 of 3 links lost most .*{cause}", warning) and "link 2" in warning
    assert report.power_kept[2] == pytest.approx(1 / 3) and "33.33% at least" in str(report)


def test_max_paths_keeps_the_strongest_and_counts_delays_from_them():
    paths = torchce.load_paths(table([[1, 3, 2, 4]], [0, 10, 20, 30]), SYSTEM, max_paths=2)
    torch.testing.assert_close(paths.gain, torch.tensor([[0.6, 0.8 + 0j]]))
    torch.testing.assert_close(paths.delay * 1e9, torch.tensor([[0, 20.0]]))


@pytest.mark.parametrize("size", [1e-9, 1e-200, 1e200])
def test_odd_links_work_and_leave_the_others_alone(small, size):
    gain = [[1, 0.5j], [np.nan, np.nan], [size, size], [0.3, np.inf]]
    azimuth = [[-20, 30], [0, 0], [5, 5], [40, 0]]
    links = table(gain, aod_az=azimuth, aoa_az=azimuth)
    paths = torchce.load_paths(links, small)
    alone = torchce.load_paths({name: value[:1] for name, value in links.items()}, small)
    assert torch.equal(paths.gain[:1], alone.gain)
    torch.testing.assert_close(paths.gain.abs().square().sum(1), torch.ones(3))
    estimate = torchce.ClosedLoopEstimator(small)(paths, 30.0, generator=torch.Generator())
    assert torchce.nmse(estimate.channel, paths, small).max() < 0.05


@pytest.mark.parametrize("size", [1e-50, 1e50])
def test_gains_that_single_precision_cannot_hold_are_refused(size):
    with pytest.raises(ValueError, match="out of range"):
        torchce.load_paths(table([[size]]), SYSTEM, normalize=False)


def test_copies_of_a_link_share_a_group(scene):
    copies = {name: value[[0, 1, 0, 2, 1]] for name, value in scene.arrays().items()}
    assert scene.load(copies)[1].groups.tolist() == [0, 1, 0, 2, 1]


def test_one_full_link_cannot_pad_the_rest_past_the_limit(monkeypatch):
    monkeypatch.setattr(limits, "MAX_PATHS", 20)
    rows = table(np.arange(1, 11)) | {"link": np.arange(10).clip(0, 4)}
    with pytest.raises(ValueError, match="set max_paths"):
        torchce.load_paths(rows, SYSTEM)
    assert torchce.load_paths(rows, SYSTEM, max_paths=2).gain.shape == (5, 2)


@pytest.mark.parametrize(
    "option",
    [
        {"bs_orientation": (0, 90, 0)},
        {"bs_orientation": (0, 1)},
        {"ud_orientation": "north"},
        {"ud_orientation": (0, float("nan"), 0)},
        {"transmitter": "uav"},
        {"bs_nodes": []},
        {"bs_nodes": [0.5]},
        {"carrier_phase": True},
        {"normalize": "no"},
        {"max_paths": 0},
        {"angle_unit": "grad"},
        {"link_axis": 2},
        {"columns": "gain"},
        {"dtype": torch.float32},
        {"orientation": "up"},
    ],
)
def test_a_bad_option_is_refused_by_name(scene, option):
    with pytest.raises((ValueError, TypeError), match=next(iter(option))):
        scene.load(scene.arrays(), **option)


def test_load_paths_and_read_links_have_the_same_defaults():
    parameters = inspect.signature(torchce.load_paths).parameters
    defaults = {name: p.default for name, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    assert defaults == {field.name: field.default for field in fields(Options)} | {"dtype": None}


def test_what_is_no_source_is_refused(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"absent.csv"):
        torchce.load_paths(tmp_path / "absent.csv", SYSTEM)
    with pytest.raises(ValueError, match=r"this folder .* holds nothing"):
        torchce.load_paths(tmp_path, SYSTEM)
    with pytest.raises(TypeError, match="got NoneType"):
        torchce.load_paths(None, SYSTEM)


def test_the_sample_faces_the_right_way_and_a_file_of_that_name_wins(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sample").mkdir()
    paths, report = read_links("sample", SYSTEM)
    facing = torchce.load_paths("sample", SYSTEM, bs_orientation="down", ud_orientation="up")
    assert len(paths) > 250 and paths.num_paths.float().mean() > 3
    assert all("lost most of their power" in warning for warning in report.warnings)
    assert torch.equal(paths.bs, facing.bs) and torch.equal(paths.ud, facing.ud)
    (tmp_path / "sample").rmdir()
    torchce.save_paths("sample", paths[:2])
    assert len(torchce.load_paths("sample", SYSTEM)) == 2
