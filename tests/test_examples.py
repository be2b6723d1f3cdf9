"""Runs each script of `examples/` at a small size, and checks what it shows."""

import re
import runpy
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import torchce

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted(ROOT.glob("examples/*.py"))


def text(file):
    return (ROOT / file).read_text(encoding="utf-8")


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """Calls a script's `main` in an empty folder, and gives the numbers of each line it prints."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")

    def run(name, **sizes):
        with torch.random.fork_rng(devices=[]):
            runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"](**sizes)
        lines = capsys.readouterr().out.splitlines()
        return [[float(each) for each in re.findall(r"-?\d+\.?\d*", line)] for line in lines]

    yield run
    plt.close("all")


@pytest.mark.parametrize("script", SCRIPTS, ids=lambda script: script.name)
def test_a_script_is_in_the_manual_and_uses_public_names_only(script):
    assert f'--8<-- "examples/{script.name}"' in text("docs/examples.md")
    assert f'run("{script.stem}"' in text(__file__)
    public = re.findall(r"^::: (\S+)", text("docs/api.md"), re.M)
    source = text(script)
    used = set(re.findall(r"(?<!from )\btorchce\.\w+", source))
    for module, names in re.findall(r"^from (torchce\S*) import (.+)", source, re.M):
        used |= {f"{module}.{name}" for name in names.split(", ")}
    assert used and used <= set(public)


@pytest.mark.slow
def test_on_cdl_the_joint_schemes_beat_the_papers_loop(run):
    run("compare_on_cdl", links=2, snrs_db=[-10])
    error_db = {line.get_label(): line.get_ydata()[0] for line in plt.gca().lines}
    assert max(error_db["NOMP"], error_db["Adaptive loop"]) < error_db["Paper's loop"] - 3
    assert plt.imread("compare_on_cdl.png").std() > 0


def test_a_users_file_is_estimated_almost_as_well_as_it_could_be(run):
    Path("links.csv").write_text(
        "link,gain,delay_ns,aod_az_deg,aod_el_deg,aoa_az_deg,aoa_el_deg\n"
        "0,0.9,100,10,-5,170,5\n0,0.4i,140,-30,0,200,10\n"
    )
    *schemes, (ideal,) = run("ray_traced_file", file="links.csv")[-4:]
    assert all(error_db < -15 and rate > 0.9 * ideal for error_db, rate in schemes)


@pytest.mark.slow
def test_a_plain_loop_lowers_the_error_and_leaves_a_checkpoint(run):
    _, (_, before), (_, after) = run("train_in_a_loop", links=192, epochs=1)
    assert after < before - 1
    assert torchce.load_estimator("train_in_a_loop.ckpt").design.slots == 4


@pytest.mark.slow
def test_a_count_network_learns_from_the_channels_error(run):
    _, _, (before, _), (after, _) = run("count_network", steps=10, links=32)
    assert after < before - 1


@pytest.mark.slow
def test_tracking_beats_a_fresh_estimate_of_many_paths(run):
    (tracked,), (afresh,), _ = run("track_moving_links", users=4, frames=4)
    assert tracked < afresh - 3
    assert plt.imread("track_moving_links.png").std() > 0


def test_six_bits_of_feedback_beat_the_open_loop(run):
    _, open_loop, own = run("own_scheme", links=32)
    assert own[:2] == [24, 6]
    assert own[2] < open_loop[2] - 3


@pytest.mark.slow
def test_unfolded_ista_learns(run):
    (before, after), _ = run("unfold_ista", steps=10)
    assert after < before - 1
    assert plt.imread("unfold_ista.png").std() > 0


@pytest.mark.parametrize("from_a_file", [False, True])
def test_a_recording_gives_the_paths_that_made_it(run, from_a_file):
    if from_a_file:
        recording = runpy.run_path(str(ROOT / "examples/recorded_samples.py"))["simulate"]()
        np.savez("recording.npz", **{name: np.asarray(each) for name, each in recording.items()})
    _, *paths = run("recorded_samples", file="recording.npz" if from_a_file else None)
    expected = [[0, 0, 10, 20, 5, -15, 0], [0, -6, 45, -35, -10, 40, 10]]
    assert np.array(paths) == pytest.approx(np.array(expected), abs=1)
