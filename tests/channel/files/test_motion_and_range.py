"""Doppler shifts and ranges: from ray tracers, and in saved paths."""

import json
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy.constants import c

import torchce
from tests.channel.files import writers
from torchce.channel.files import read_links
from torchce.channel.paths import tensors_of

NEAR = torchce.System(bs_array=(16, 8), ud_array=(1, 1), subcarriers=16, min_range=0.5)


@pytest.mark.parametrize("names", [[], ["doppler"], ["bs_range"], ["doppler", "ud_range"]])
def test_only_paths_that_need_it_are_saved_as_version_2(rng, tmp_path, names):
    paths = torchce.sample_paths(torchce.System(), 3, 2, generator=rng)
    values = {name: 1 + torch.rand(3, 2, generator=rng) for name in names}
    if "bs_range" in names:
        values["bs_range"][0] = torch.inf
    paths = replace(paths, **values)
    torchce.save_paths(tmp_path / "p.npz", paths)
    # Earlier releases refuse every version but 1.
    assert np.load(tmp_path / "p.npz")["torchce_paths_version"] == (2 if names else 1)
    for options in ({}, {"doppler": "doppler" in names}):
        again, report = read_links(tmp_path / "p.npz", NEAR, **options)
        torch.testing.assert_close(tensors_of(again), tensors_of(paths), rtol=0, atol=0)
        assert not any("no effect" in warning for warning in report.warnings)


@pytest.mark.parametrize("ranges", [np.ones(3), -np.ones((3, 2)), np.full((3, 2), np.nan)])
def test_altered_ranges_are_refused(rng, tmp_path, ranges):
    paths = torchce.sample_paths(torchce.System(), 3, 2, generator=rng)
    torchce.save_paths(tmp_path / "p.npz", replace(paths, bs_range=torch.ones(3, 2)))
    np.savez(tmp_path / "q.npz", **(dict(np.load(tmp_path / "p.npz")) | {"bs_range": ranges}))
    with pytest.raises(ValueError, match=r"q.npz: .*bs_range"):
        torchce.load_paths(tmp_path / "q.npz", NEAR)


def test_every_format_gives_its_doppler_shifts_on_request_only(scene, tmp_path):
    shifts = scene.aoa_az * 10
    flat = writers.sionna_fields(scene) | {"doppler": np.nan_to_num(shifts)}
    axes = {name: value[:, None] for name, value in flat.items()}
    origin = SimpleNamespace(normalized_positions=SimpleNamespace(y=[0], z=[0]))
    live = SimpleNamespace(
        cir=lambda **_: (axes["a"][:, None, :, None, :, None], None),
        tx_array=origin,
        rx_array=origin,
        **{name: torch.from_numpy(value) for name, value in axes.items()},
    )
    fields = writers.deepmimo_fields(scene)
    writers.write_pair(tmp_path / "scenario", fields | {"doppler": shifts})
    padded = {k: np.pad(v, [(0, 0), (0, 2)], constant_values=np.nan) for k, v in fields.items()}
    rows = scene.rows() | {"Doppler (kHz)": shifts[scene.exists] / 1e3}
    (tmp_path / "t.csv").write_text(writers.as_text(rows))
    dataset = SimpleNamespace(**padded, doppler=shifts)
    for source in (flat, axes, live, tmp_path / "scenario", dataset, tmp_path / "t.csv"):
        assert scene.load(source)[0].doppler is None
        scene.check(source, doppler=True)
        np.testing.assert_allclose(scene.load(source, doppler=True)[0].doppler, flat["doppler"])


def test_a_shift_stays_with_its_path_when_others_are_dropped(scene):
    paths, _ = scene.load(scene.arrays() | {"doppler": scene.power_db}, doppler=True, max_paths=1)
    np.testing.assert_allclose(paths.doppler, 20 * paths.gain.abs().log10())


def test_doppler_shifts_that_are_absent_or_all_zero_are_named(scene, tmp_path):
    writers.write_pair(tmp_path, writers.deepmimo_fields(scene))
    for source in (tmp_path, writers.sionna_fields(scene)):
        with pytest.raises(ValueError, match="has no Doppler shifts"):
            scene.load(source, doppler=True)
    still = scene.arrays() | {"doppler": 0 * scene.delay}
    assert "every Doppler shift is 0" in scene.load(still, doppler=True)[1].warnings[0]
    with pytest.raises(ValueError, match="must be in Hz or kHz"):
        scene.load(scene.arrays() | {"doppler_deg": scene.delay}, doppler=True)


def rays_from(sources, arrivals, first_delay=None):
    """One link from a BS at the origin: where each ray's image lies, and whence it arrives."""
    sources, arrivals = np.array(sources, float), np.array(arrivals, float)
    delay = np.linalg.norm(sources, axis=1) / c
    table = {"gain": np.ones(len(delay), complex)}
    table["delay_s"] = delay if first_delay is None else delay - delay[0] + first_delay
    for end, (x, y, z) in (("aod", sources.T), ("aoa", arrivals.T)):
        table[f"{end}_az_rad"] = np.arctan2(y, x)
        table[f"{end}_el_rad"] = np.arctan2(z, np.hypot(x, y))
    return table


USER = np.array([0.9, 0.4, -0.2])


def test_a_line_of_sight_is_the_spherical_wave_between_the_antennas():
    table = rays_from([USER], [-USER])
    paths = torchce.load_paths(table, NEAR, keep_behind=True, dtype=torch.complex128)
    z, y = np.meshgrid(np.arange(8) - 3.5, np.arange(16) - 7.5, indexing="ij")
    antennas = np.stack([0 * y, y, z], -1).reshape(-1, 3) * NEAR.wavelength / 2
    distance = np.linalg.norm(antennas - USER, axis=1)
    wanted = np.exp(-2j * np.pi * (distance - distance[0]) / NEAR.wavelength)
    np.testing.assert_allclose(paths.frequency_response(NEAR)[0, 0, 0], wanted, atol=1e-9)
    far = torchce.load_paths(table, replace(NEAR, min_range=None), keep_behind=True)
    assert far.bs_range is None and far.ud_range is None


def test_only_a_line_of_sight_has_a_range():
    def load(table, system=NEAR):
        paths, report = read_links(table, system, keep_behind=True, ud_orientation=(np.pi, 0, 0))
        assert torch.equal(paths.ud_range, paths.bs_range)
        return paths.bs_range[0].tolist(), " ".join(report.warnings)

    floor, corridor, metres = np.array([0.9, 0.4, -1.8]), np.array([0.9, 2.4, -0.2]), 1.01**0.5
    both = [USER, floor], [-USER, floor * [-1, -1, 1]]
    ends = {"tx_pos": np.zeros(3), "rx_pos": USER}
    assert load(rays_from(*both)) == (pytest.approx([metres, np.inf]), "")
    assert load(rays_from([floor], both[1][1:]))[0] == [np.inf]
    # Two bounces between parallel walls leave and arrive along one line, but miss the user.
    assert load(rays_from([corridor], [-corridor]) | ends)[0] == [np.inf]
    assert load(rays_from(*both, first_delay=0) | ends)[0] == pytest.approx([metres, np.inf])
    ranges, warning = load(rays_from(*both, first_delay=0))
    assert ranges == [np.inf] * 2 and "no time of flight" in warning
    assert "shorter than min_range=2" in load(rays_from(*both), replace(NEAR, min_range=2.0))[1]


def test_nists_line_of_sight_has_the_gain_of_free_space(tmp_path):
    friis = 20 * np.log10(NEAR.wavelength / (4 * np.pi * 3.0))
    angles = {name: [[80.0], [80.0]] for name in ("AODEL", "AODAZ", "AOAEL", "AOAAZ")}
    steps = {"Delay": [[1e-8], [1e-8]], "Gain": [[friis], [friis - 3]], "Phase": [[0], [np.pi]]}
    (tmp_path / "q.json").write_text(json.dumps({"TX": 0, "RX": 1} | steps | angles))
    ranges = torchce.load_paths(tmp_path / "q.json", NEAR).bs_range[:, 0]
    assert ranges.tolist() == pytest.approx([3.0, np.inf], 1e-3)


def test_the_samples_lines_of_sight_are_found_with_and_without_its_positions():
    file = Path(torchce.__file__).parent / "channel/files/sample/uav_etoile_30ghz.npz"
    arrays, system = dict(np.load(file)), torchce.System(min_range=3.0)
    distance = np.linalg.norm(arrays["rx_pos"] - arrays["tx_pos"], axis=1)
    direct = (abs(arrays["tau"] * c - distance[:, None]) < 1e-3).any(1)
    paths, report = read_links(arrays, system)
    wanted = np.where(direct, distance, np.inf)[report.links]
    np.testing.assert_allclose(paths.bs_range.amin(1), wanted, 1e-5)
    del arrays["tx_pos"]
    found = torchce.load_paths(arrays, system).bs_range.amin(1).numpy()
    np.testing.assert_allclose(found[wanted < np.inf], wanted[wanted < np.inf], 1e-5)
