"""The carrier's phase: what a file states comes first, and a guess is called one."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import torchce
from tests.channel.files import writers
from torchce.channel.files import read_links


def write_run(folder, scene, phases, settings):
    fields = writers.nist_fields(scene)
    fields["Phase"] = [step[at].tolist() for step, at in zip(phases, scene.exists, strict=True)]
    for inner in ("Input", "Output/Ns3/QdFiles"):
        (folder / inner).mkdir(parents=True, exist_ok=True)
    (folder / "Input/paraCfgCurrent.txt").write_text(f"ParameterName\tParameterValue\n{settings}")
    file = folder / "Output/Ns3/QdFiles/qdOutput.json"
    file.write_text(json.dumps({"TX": 0, "RX": 1} | fields))
    return file


def test_a_nist_run_states_its_flag_and_its_carrier(scene, tmp_path):
    # At 28 GHz these first arrivals are not real, so the numbers alone suggest the flag.
    bare = np.angle(writers.passband(scene, 28e9))
    file = write_run(tmp_path, scene, bare, "carrierFrequency\t28e9\r\nenablePhaseOutput\t0\r\n")
    for source in (file, file.parent, tmp_path):
        report = str(scene.check(source))
        assert "the file's 28 GHz" in report and "guess" not in report
    write_run(tmp_path, scene, -np.angle(scene.gain), "enablePhaseOutput 1")
    assert not scene.check(tmp_path).warnings
    write_run(tmp_path, scene, np.angle(scene.gain), "enablePhaseOutput 1")
    scene.check(tmp_path, carrier_phase="included")
    write_run(tmp_path, scene, np.angle(writers.passband(scene)), "numberOfNodes\t2")
    assert "it is a guess" in str(scene.check(tmp_path))


@pytest.mark.parametrize("setting", ["enablePhaseOutput\tmaybe", "carrierFrequency\tsixty"])
def test_a_setting_that_cannot_be_read_is_named(scene, tmp_path, setting):
    write_run(tmp_path, scene, scene.phase_deg, setting)
    with pytest.raises(ValueError, match=f"paraCfgCurrent.txt: {setting.split()[0]}"):
        scene.load(tmp_path)


@pytest.mark.parametrize("flag", [0, 1])
def test_reflections_decide_where_the_line_of_sight_is_whole_cycles_long(tmp_path, flag):
    cycles, bounces = np.array([400, 431.3, 502.85]), np.array([0, 1, 2])
    record = {"TX": 0, "RX": 1, "Delay": cycles / 30e9, "Gain": [-70] * 3}
    record |= {name: [80] * 3 for name in ("AODEL", "AODAZ", "AOAEL", "AOAAZ")}
    record["Phase"] = np.pi * (bounces + 2 * flag * cycles) % (2 * np.pi)
    (tmp_path / "q.json").write_text(json.dumps(record, default=np.ndarray.tolist))
    paths, report = read_links(tmp_path / "q.json", torchce.System())
    wanted = (-1.0) ** bounces * np.exp(-2j * np.pi * cycles)
    np.testing.assert_allclose(paths.gain[0].sgn(), wanted, atol=1e-5)
    assert "guess" in str(report) and len(report.warnings) == flag


def test_a_deepmimo_scenario_has_the_phase_of_the_ray_tracer_that_it_names(scene):
    def check(tracer, sign):
        fields = writers.deepmimo_fields(scene) | {"phase": sign * scene.phase_deg}
        return str(scene.check(SimpleNamespace(**fields, rt_params={"raytracer_name": tracer})))

    assert "reversed" in check("MATLAB Ray Tracing", -1)
    assert "phase" not in check("Remcom Wireless Insite", 1)
    assert "assumed" in check("Another", 1)


def test_a_table_whose_lines_of_sight_turn_the_wrong_way_draws_a_warning(make_scene):
    scene = make_scene((2,) * 8)
    assert not scene.check(scene.arrays()).warnings
    (warning,) = scene.load(scene.arrays() | {"gain": scene.gain.conj()})[1].warnings
    assert "carrier_phase='reversed'" in warning
