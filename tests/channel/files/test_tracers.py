"""Sionna RT, DeepMIMO and NIST Q-D, in the layouts that their own code writes."""

import json
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch

import torchce
from tests.channel.files.writers import (
    deepmimo_fields,
    nist_fields,
    nist_trace,
    sionna_fields,
    write_pair,
)
from torchce.channel.files import limits, read_links

GEOMETRY = ("tau", "theta_t", "phi_t", "theta_r", "phi_r")
STRONGEST = {"bs_orientation": "strongest", "ud_orientation": "strongest"}


@pytest.fixture(scope="module")
def sionna():
    """What scripts/trace_fixture.py recorded."""
    return dict(np.load(Path(__file__).parents[1] / "data" / "sionna_slanted.npz"))


@pytest.fixture
def slanted():
    return torchce.System(
        bs_array=(3, 2),
        ud_array=(2, 4),
        bs_sub_array=(3, 2),
        ud_sub_array=(2, 4),
        subcarriers=4,
        bandwidth=20e6,
        cyclic_prefix=3,
        max_paths=1,
        downlink_smoothing=(1, 1),
        uplink_smoothing=(1, 1),
    )


def load_slanted(source, sionna, system):
    ends = {"bs_orientation": sionna["tx_orientation"], "ud_orientation": sionna["rx_orientation"]}
    return torchce.load_paths(source, system, keep_behind=True, normalize=False, **ends)


def test_live_paths_give_sionnas_own_channel_matrix(sionna, slanted):
    def cir(*, normalize_delays, out_type):
        assert (normalize_delays, out_type) == (False, "numpy")
        return sionna["a"], sionna["tau"]

    def array(end):
        positions = SimpleNamespace(**dict(zip("xyz", sionna[f"{end}_antennas"], strict=True)))
        return SimpleNamespace(normalized_positions=positions)

    fields = {name: torch.from_numpy(sionna[name]) for name in GEOMETRY}
    live = SimpleNamespace(cir=cir, tx_array=array("tx"), rx_array=array("rx"), **fields)
    found = load_slanted(live, sionna, slanted).frequency_response(slanted).numpy()

    # Sionna counts antennas column by column from the top, and delays from the departure.
    matrix = sionna["cfr"].reshape(2, 2, 4, 3, 2, 4)[:, :, ::-1, :, ::-1]
    matrix = matrix.transpose(0, 5, 2, 1, 4, 3).reshape(2, 4, 8, 6)
    first = np.where(sionna["tau"] < 0, 1, sionna["tau"]).min(-1)
    matrix = matrix * np.exp(2j * np.pi * sionna["frequencies"] * first)[..., None, None]
    assert np.linalg.norm(found - matrix) < 1e-4 * np.linalg.norm(matrix)


@pytest.mark.parametrize("gain", ["a", "raw_a"])
def test_an_export_with_sionnas_axes_has_the_carriers_phase(sionna, slanted, tmp_path, gain):
    np.savez(tmp_path / "e.npz", a=sionna[gain], **{name: sionna[name] for name in GEOMETRY})
    paths = load_slanted(tmp_path / "e.npz", sionna, slanted)
    # Sionna multiplies carrier and delay in single precision, which leaves a few milliradians.
    np.testing.assert_allclose(paths.gain, sionna["a"][:, 0, 0, 0, :, 0], rtol=1e-2)


def test_a_flat_export_gives_the_scene(scene, tmp_path):
    fields = sionna_fields(scene)
    places = {"tx_pos": np.eye(3)[[0, 0, 1]], "rx_pos": np.eye(3)[[1, 2, 0]]}
    np.savez(tmp_path / "e.npz", **fields, **places)
    report = scene.check(tmp_path / "e.npz")
    assert (report.format, report.groups.tolist()) == ("Sionna RT export", [0, 1, 0])
    scene.check({name: value[2] for name, value in fields.items()}, links=[2])


@pytest.mark.parametrize("ending", ["npz", "mat", "npy", "npz.npy"])
def test_a_deepmimo_folder_gives_the_scene(scene, tmp_path, ending):
    write_pair(tmp_path, deepmimo_fields(scene), ending=ending)
    write_pair(tmp_path, deepmimo_fields(scene), "t001_tx000_r001", ending)
    assert "between base stations" in str(scene.check(tmp_path))
    scene.check(tmp_path / "params.json")


def test_one_file_of_a_scenario_picks_its_transmitter(scene, tmp_path, monkeypatch):
    write_pair(tmp_path, deepmimo_fields(scene, 3))
    write_pair(tmp_path, deepmimo_fields(scene), "t001_tx001_r000")
    assert scene.load(tmp_path)[1].groups.tolist() == list(range(6))
    monkeypatch.setattr(limits, "MAX_PATHS", 10)
    with pytest.raises(ValueError, match=r"limit.*one transmitter's file"):
        scene.load(tmp_path)
    scene.check(tmp_path / "power_t001_tx001_r000.npz")


def test_snapshots_of_one_user_share_a_group(scene, tmp_path):
    ids = {"tx_set_id": 1, "tx_idx": 0, "rx_set_id": 0}
    for step in range(2):
        write_pair(tmp_path / f"scene_{step}", deepmimo_fields(scene, step))
    live = [SimpleNamespace(**deepmimo_fields(scene, step), txrx=ids) for step in range(2)]
    scene.check(live[0])
    for source in (tmp_path, SimpleNamespace(datasets=live)):
        assert scene.load(source)[1].groups.tolist() == [0, 1, 2, 0, 1, 2]


def test_a_faulty_scenario_names_the_file(scene, tmp_path):
    write_pair(tmp_path, deepmimo_fields(scene))
    (tmp_path / "phase_t001_tx000_r000.npz").write_bytes(b"PK\3\4")
    with pytest.raises(ValueError, match=r"phase_t001_tx000_r000.npz: .*cut off"):
        scene.load(tmp_path)
    (tmp_path / "phase_t001_tx000_r000.npz").unlink()
    with pytest.raises(ValueError, match="phase_t001_tx000_r000 is missing"):
        scene.load(tmp_path)


@pytest.mark.parametrize("indent", [None, 1])
def test_nist_json_gives_the_scene(scene, tmp_path, indent):
    # An empty time step, and one path that MATLAB wrote as a bare number.
    fields = {name: [v[0], [], v[1][0], v[2]] for name, v in nist_fields(scene).items()}
    record, file = {"TX": 0, "RX": 1} | fields, tmp_path / "qdOutput.json"
    file.write_text(json.dumps([record] if indent else record, indent=indent), "utf-16")
    assert scene.check(file).links.tolist() == [0, 2, 3]
    scene.check(tmp_path)


def test_nist_text_gives_the_scene(scene, tmp_path):
    (tmp_path / "Tx0Rx1.txt").write_text("0\n" + nist_trace(nist_fields(scene)))
    assert scene.check(tmp_path / "Tx0Rx1.txt").links.tolist() == [1, 2, 3]


@pytest.mark.parametrize("as_json", [True, False])
def test_steps_and_directions_of_a_nist_pair_share_a_group(scene, tmp_path, as_json):
    for index, (tx, rx) in enumerate([(0, 1), (0, 2), (1, 0)]):
        fields = nist_fields(scene, index)
        with open(tmp_path / ("qdOutput.json" if as_json else f"Tx{tx}Rx{rx}.txt"), "a") as file:
            record = json.dumps({"TX": tx, "RX": rx} | fields) + "\n"
            file.write(record if as_json else nist_trace(fields))
    assert scene.load(tmp_path)[1].groups.tolist() == [0, 0, 0, 1, 1, 1, 0, 0, 0]


def test_cut_off_nist_output_names_the_line(scene, tmp_path):
    line = json.dumps({"TX": 0, "RX": 1} | nist_fields(scene)) + "\n"
    for end in (200, 201, 202, -3):
        (tmp_path / "q.json").write_text(line + line[:end])
        with pytest.raises(ValueError, match=r"q.json: line 2, column \d+: .*cut off"):
            scene.load(tmp_path / "q.json")
    (tmp_path / "Tx0Rx1.txt").write_text(nist_trace(nist_fields(scene))[:-60])
    with pytest.raises(ValueError, match=r"Tx0Rx1.txt: line \d+: .*cut off"):
        scene.load(tmp_path / "Tx0Rx1.txt")


@pytest.mark.parametrize(
    ("name", "options", "links"),
    [
        (
            "uav-munich/uav_munich_30ghz.npz",
            {"bs_orientation": "down", "ud_orientation": "up"},
            768,
        ),
        ("office-60ghz/Info_selected.txt", STRONGEST, 218),
        ("parking-lot/qdOutput.json", STRONGEST | {"bs_nodes": [0]}, 122),
    ],
)
def test_published_files_load_and_evaluate(reference_data, rng, name, options, links):
    system = torchce.System()
    paths, report = read_links(reference_data(name), system, **options)
    assert report.links_read == links and report.power_kept.median() > 0.75
    assert all("lost most of their power" in warning for warning in report.warnings)
    some = paths[:: len(paths) // 6]
    estimate = torchce.ClosedLoopEstimator(system)(some, snr_db=0.0, generator=rng)
    assert torchce.nmse(estimate.channel, some, system).median() < 0.1
    assert "links lies behind a panel" in str(read_links(reference_data(name), system)[1])
