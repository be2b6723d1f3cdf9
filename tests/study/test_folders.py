from pathlib import Path

import pytest

from tests.study.training.parts import TINY, TINY_SYSTEM, skip_figures
from torchce.study import evaluate, train
from torchce.study.evaluation import sweep


@pytest.fixture(autouse=True)
def empty_folder_and_no_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sweep, "report", lambda *_: None)
    skip_figures(monkeypatch)


def evaluating(*overrides):
    quick = [*TINY_SYSTEM, "trials=4", "snr_db=0", "num_paths=2", "workers=1", "device=cpu"]
    return evaluate.evaluate(evaluate.COMMAND.compose([*quick, *overrides]))


def training(*overrides):
    train.train(train.COMMAND.compose([*TINY, "steps=1", "snr_db=0", *overrides]))


def contents():
    return {file: file.read_bytes() for file in Path().rglob("*") if file.is_file()}


def test_overwrite_reaches_only_a_commands_own_results():
    training("out=trained")
    evaluating("out=scored")
    Path("config.yaml").write_text("steps: mine")
    before = contents()
    for command, arguments, cause in [
        (evaluating, "out=trained", "a training run"),
        (evaluating, "merge=[trained] out=new", "a training run"),
        (evaluating, "experiment=fig9 out=trained", "a training run"),
        (training, "out=scored", "an evaluation"),
        (evaluating, "out=.", "did not write"),
        (training, "out=.", "did not write"),
        (evaluating, "out=config.yaml", "must name a folder"),
        (training, "out=config.yaml", "must name a folder"),
    ]:
        with pytest.raises(OSError, match=cause):
            command(*arguments.split(), "overwrite=true")
    assert contents() == before


def test_a_mistake_in_a_later_point_costs_no_earlier_results():
    evaluating("out=scored")
    before = contents()
    with pytest.raises(ValueError, match="more paths than can be identified"):
        evaluating("out=scored", "overwrite=true", "add=known_count", "num_paths=[2,100]")
    assert contents() == before
