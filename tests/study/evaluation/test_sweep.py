import math
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import torchce
from torchce.study.evaluation.simulation import Simulation
from torchce.study.scoring.results import read_results

OWN = """
import torch, torchce
from torchce.estimators.estimate import Estimate

SEEN = []

class Scaled(torch.nn.Module):
    def __init__(self, system, factor):
        super().__init__()
        self.factor = factor

    def forward(self, paths, snr_db, generator=None):
        SEEN.append((paths.gain, generator.initial_seed()))
        found = torchce.Paths(self.factor * paths.gain, paths.delay, paths.ud, paths.bs, paths.mask)
        return Estimate(found, paths.num_paths, ())
"""


@pytest.fixture
def own(tmp_path, monkeypatch):
    """A user's module in the working folder, whose estimate is the channel times a factor."""
    (tmp_path / "own_estimator.py").write_text(OWN)
    monkeypatch.syspath_prepend(tmp_path)
    import own_estimator

    own_estimator.SEEN.clear()
    return own_estimator


def scaled(name, factor):
    return f"+schemes.{name}.model={{_target_:own_estimator.Scaled,factor:{factor}}}"


def test_schemes_share_channels_and_noise_and_fewer_trials_are_the_first(run, own):
    few = "+schemes.b.trials=3"
    a, b = run(scaled("a", 0.9), scaled("b", 0.99), few, "estimators=[a,b]", "snr_db=0")
    assert (a["nmse_db"], b["nmse_median_db"]) == pytest.approx((-20, -40), abs=1e-3)
    assert (a["trials"], b["trials"], b["note"]) == (12, 3, "the first 3 of 12 channels")
    (first, seed), (second, next_seed), (other, other_seed) = own.SEEN[2:]  # Past the dry runs.
    assert torch.equal(other, first[:3])
    assert not torch.equal(second, first[:4])
    assert seed == other_seed != next_seed


def test_a_files_links_are_each_drawn_equally_often(run, own, capsys):
    file = ("channel.file=sample", "channel.split=test", "trials=null", "batch_size=500")
    (row,) = run(scaled("a", 0.9), "estimators=a", "snr_db=0", *file)
    counts = np.unique(torch.cat([gain[:, 0] for gain, _ in own.SEEN[1:]]), return_counts=True)[1]
    assert row["trials"] == counts.sum() >= 1000
    assert counts.min() == counts.max()
    assert f"{len(counts)} test links" in capsys.readouterr().out


@pytest.mark.long
def test_a_point_does_not_depend_on_the_rest_of_the_sweep(run):
    (alone,) = run("snr_db=10")
    assert alone in run("num_paths=[1,2]", "estimators=[known_count,closed_loop]")
    assert alone != run("snr_db=10", "seed=1")[0]


@pytest.mark.slow
def test_two_processes_give_the_numbers_of_one(run):
    schemes = "estimators=[closed_loop,full_aperture,swomp,lmmse]"
    run(schemes, "out=one")
    run(schemes, "out=two", "workers=2")
    assert Path("one/results.csv").read_bytes() == Path("two/results.csv").read_bytes()


def test_an_interrupted_sweep_carries_on_without_redoing_a_point(run, monkeypatch):
    run("out=whole")
    ran, original = [], Simulation.run

    def interrupted(simulation, point, start):
        ran.append((point.snr_db, start))
        if len(ran) == 4:
            raise KeyboardInterrupt
        return original(simulation, point, start)

    monkeypatch.setattr(Simulation, "run", interrupted)
    with pytest.raises(KeyboardInterrupt):
        run("out=cut")
    assert [row["snr_db"] for row in read_results(Path("cut/results.csv"))] == [0]
    run("out=cut")
    run("out=cut")
    assert ran[4:] == [(10, 0), (10, 8)]
    assert Path("cut/results.csv").read_bytes() == Path("whole/results.csv").read_bytes()


@pytest.mark.long
def test_other_results_are_replaced_only_on_request(run):
    run("out=a")
    Path("a/notes.txt").write_text("mine")
    before = Path("a/results.csv").read_bytes()
    with pytest.raises(FileExistsError, match=r"system\.phase_bits was 3 and is now 4"):
        run("out=a", "system.phase_bits=4")
    with pytest.raises(ValueError, match="sector_deg"):
        run("out=a", "overwrite=true", "channel.sector_deg=100")
    Path("a/config.yaml").unlink()
    with pytest.raises(FileExistsError, match=r"already holds results\.csv"):
        run("out=a")
    assert Path("a/results.csv").read_bytes() == before
    run("out=a", "overwrite=true", "snr_db=5")
    assert [row["snr_db"] for row in read_results(Path("a/results.csv"))] == [5]
    assert Path("a/notes.txt").read_text() == "mine"


@pytest.mark.long
def test_a_checkpoint_scores_as_its_design_and_is_not_swapped_unnoticed(run, small):
    def save(system, **design):
        estimator = torchce.ClosedLoopEstimator(system, torchce.Design(**design))
        torchce.save_estimator(estimator, "it.ckpt", overwrite=True)

    save(small, count="centred")
    fixed, loaded = run("estimators=centred_count", "checkpoint=it.ckpt", "snr_db=0", "out=a")
    assert (loaded["estimator"], loaded["nmse_db"]) == ("checkpoint", fixed["nmse_db"])
    save(replace(small, phase_bits=4))
    with pytest.raises(FileExistsError, match=r"contents\.checkpoint"):
        run("estimators=centred_count", "checkpoint=it.ckpt", "snr_db=0", "out=a")
    assert run("checkpoint=it.ckpt")[-1]["note"] == "its own phase_bits=4"
    save(replace(small, bs_array=(8, 8)))
    with pytest.raises(ValueError, match=r"evaluate it with system\.bs_array=\[8,8\]"):
        run("checkpoint=it.ckpt")


def test_a_part_of_the_users_takes_the_place_of_the_built_in_one(run):
    part = "{_target_:torchce.radio.feedback.AngleFeedback,bits:4}"
    (own,) = run(f"+schemes.closed_loop.parts.feedback={part}", "snr_db=10")
    assert own == run("system.feedback_bits=4", "snr_db=10")[0]


@pytest.mark.long
def test_a_dense_file_is_evaluated(run, small, rng):
    np.save("H.npy", torchce.sample_paths(small, 3, 1, generator=rng).frequency_response(small))
    (row,) = run("channel.file=H.npy", "snr_db=20", plots=True)
    assert row["num_paths"] is None
    assert row["nmse_median_low_db"] < row["nmse_median_db"] < -25


def test_every_metric_is_written_plotted_and_logged(run, capsys):
    metrics = "metrics=[nmse,spectral_efficiency,parameters,cost]"
    schemes = "estimators=[known_count,bound,perfect,omp]"
    subset = "schemes.omp.model.subcarriers=2"
    rows = run(metrics, schemes, subset, "snr_db=[-5,20]", "out=a", plots=True)
    known, bound, perfect, omp = rows[1::2]
    assert bound["nmse_median_db"] < known["nmse_median_db"] < omp["nmse_median_db"]
    assert 0 < bound["ud_angle_error_median_deg"] < known["ud_angle_error_median_deg"] < 1
    assert known["spectral_efficiency"] + known["spectral_efficiency_loss"] == pytest.approx(
        perfect["spectral_efficiency"]
    )
    assert (known["feedback_bits"], known["count_exact"]) == (2 * 2 * 10, 1)
    assert known["overhead"] == omp["overhead"] == 4 * 2 + 7 * 3
    assert "omp: 2 of 24 subcarriers" in capsys.readouterr().out
    for name in ("nmse", "spectral_efficiency", "parameters"):
        assert Path(f"a/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert Path(f"a/{name}.pdf").read_bytes().startswith(b"%PDF")
    for name, row in (("known_count", known), ("omp", omp)):
        events = EventAccumulator(f"a/tensorboard/{name},num_paths=2").Reload()
        curve = {each.step: each.value for each in events.Scalars("against_snr_db/nmse_db")}
        assert list(curve) == [-5, 20]
        assert curve[20] == pytest.approx(row["nmse_db"])
    # TensorBoard opens the first two groups, and would smooth scalars along the SNR.
    pictures = EventAccumulator("a/tensorboard/plots").Reload().Tags()["images"]
    assert {"1_median/nmse,num_paths=2", "2_mean/nmse,num_paths=2"} <= set(pictures)
    assert max(pictures) < min(events.Tags()["scalars"])


def test_no_noise_recovers_the_channel(run):
    exact = ("estimators=known_count", "precision=double", "system.feedback_bits=null")
    (row,) = run(*exact, "snr_db=inf", plots=True)
    assert row["snr_db"] == math.inf
    assert row["nmse_db"] < -100


@pytest.mark.long
def test_merged_folders_are_told_apart_by_what_differs(run):
    low, high = run("out=a")
    run("out=b", "snr_db=[10,20]")
    run("out=c", "snr_db=0", "system.phase_bits=4")
    rows = run("merge=[a,b,c]", "out=all")
    cases = [("phase_bits=3", 0), ("phase_bits=3", 10), ("phase_bits=3", 20), ("phase_bits=4", 0)]
    assert [(row["case"], row["snr_db"]) for row in rows] == cases
    assert [row["nmse_db"] for row in rows[:2]] == [low["nmse_db"], high["nmse_db"]]
    with pytest.raises(ValueError, match="one of the folders to merge"):
        run("merge=[a,b]", "out=a", "overwrite=true")
