"""Runs that version 0.1.0 stored and left unfinished. `test_releases.py` has each experiment's.

`data/format_1` holds an evaluation and a sweep that each lack their last point, a training stopped
after step 2 of 4, and the test of that training run to its end.
"""

import shutil
from pathlib import Path

import pytest

from tests.study.commands import column, evaluating, typed
from tests.study.training.parts import TINY_SYSTEM
from torchce.study import evaluate, train
from torchce.study.scoring.results import read_results

SHARED = [*TINY_SYSTEM, "num_paths=2", "device=cpu", "snr_db=[0,10]", "batch_size=4"]
EVALUATION = [*SHARED, "trials=8", "workers=1", "estimators=[closed_loop,omp]"]
TRAINING = [*SHARED, "test.snr_db=null", "steps=4", "validate_every=2"]
TRAINING += ["validation.trials=4", "test.trials=4", "out=training", "resume=true"]


@pytest.fixture(autouse=True)
def stored(empty_folder_and_no_plots):
    shutil.copytree(Path(__file__).parent / "data" / "format_1", ".", dirs_exist_ok=True)


def test_an_evaluation_keeps_its_rows_and_runs_the_rest(points):
    before = read_results(Path("evaluation/results.csv"))
    assert typed(evaluate, *EVALUATION, "out=evaluation") == 0
    assert points == [10, 10]
    for old, new in zip(before, read_results(Path("evaluation/results.csv")), strict=False):
        assert old.items() <= new.items()
    fresh = [row["nmse_db"] for row in evaluating(*EVALUATION, "out=fresh")]
    assert column("evaluation/results.csv", "nmse_db") == pytest.approx(fresh, abs=0.01)


@pytest.mark.long
def test_a_sweep_carries_on_and_merges(points):
    assert typed(evaluate, "-m", *EVALUATION, "system.phase_bits=2,3", "out=sweep") == 0
    assert points == [10, 10]
    assert column("sweep/results.csv", "case") == ["phase_bits=2"] * 4 + ["phase_bits=3"] * 4


@pytest.mark.long
def test_a_training_ends_as_it_would_have(capsys):
    assert typed(train, *TRAINING) == 0
    assert "resuming after step 2" in capsys.readouterr().out
    ours, theirs = (
        {(row["estimator"], row["snr_db"]): row["nmse_db"] for row in read_results(Path(file))}
        for file in ("training/test.csv", "unbroken_test.csv")
    )
    assert {key: ours[key] for key in theirs} == pytest.approx(theirs, abs=0.01)


@pytest.mark.long
def test_a_key_that_was_not_stored_had_its_default():
    newer = "system.bs_spacing=[0.4,0.5]"
    assert "bs_spacing was [0.5, 0.5]" in typed(evaluate, *EVALUATION, "out=evaluation", newer)
    assert "system.bs_spacing=[0.5, 0.5], not" in typed(train, *TRAINING, newer)
    evaluating(*EVALUATION, "estimators=closed_loop", "snr_db=0", newer, "out=newer")
    cases = [row["case"] for row in evaluating("merge=[evaluation,newer]", "out=both")]
    assert cases == ["bs_spacing=[0.5,0.5]"] * 3 + ["bs_spacing=[0.4,0.5]"]
