"""Every experiment of each release, stopped by that release and carried on by today's code.

`scripts/store_runs.py` made the archives in `data/`, which are named after their commits.
"""

import json
import tarfile
from pathlib import Path

import pytest
import torch

from tests.study.commands import column, contents, evaluating, typed
from torchce.study import evaluate, train
from torchce.study.scoring.results import read_results

pytestmark = [
    pytest.mark.slow,
    pytest.mark.usefixtures("empty_folder_and_no_plots"),
    pytest.mark.filterwarnings("ignore:.*past the cyclic prefix"),
]
FILES = {}
for file in sorted((Path(__file__).parent / "data").glob("*.tar.xz")):
    with tarfile.open(file) as archive:
        for entry in archive:
            name, _, path = entry.name.partition("/")
            files = FILES.setdefault(f"{file.name.partition('.')[0]}-{name}", {})
            files[path] = archive.extractfile(entry).read()
FIGURES = [name for name, files in FILES.items() if len(files) == 1]
EVALUATIONS = [name for name, files in FILES.items() if "run/results.csv" in files]
TRAININGS = [name for name, files in FILES.items() if "run/last.ckpt" in files]
# The paper's loop on random links. Other receivers, and the reading of files, may still improve.
EXACT = ("threshold", "pilots", "patches", "combiner_esprit", "own_part")


def unpacked(name):
    """Writes a run's files, and gives its command line."""
    for path, content in FILES[name].items():
        Path(path).parent.mkdir(exist_ok=True)
        Path(path).write_bytes(content)
    return [*json.loads(Path("command.json").read_text()), "out=run"]


def points_of(file):
    keys = ("estimator", "case", "snr_db")
    return [tuple(row.get(key) or "" for key in keys) for row in read_results(Path(file))]


@pytest.mark.parametrize("name", EVALUATIONS)
def test_an_evaluation_carries_on(name, points):
    arguments = unpacked(name)
    before = read_results(Path("run/results.csv"))
    assert typed(evaluate, *arguments) == 0
    assert points_of("run/results.csv") == points_of("whole/results.csv")
    if Path("run/earlier_1").exists():
        assert name.endswith("sample") and len(points) == 2
        assert read_results(Path("run/earlier_1/results.csv")) == before
        return
    after = read_results(Path("run/results.csv"))
    assert len(points) == 1 and len(after) == len(before) + 1
    assert all(old.items() <= new.items() for old, new in zip(before, after, strict=False))
    if name.endswith("own_name"):
        whole = column("whole/results.csv", "nmse_db")
        assert column("run/results.csv", "nmse_db") == pytest.approx(whole, abs=0.05)


@pytest.mark.parametrize("name", TRAININGS)
def test_a_training_resumes_with_its_own_settings(name, capsys):
    arguments = unpacked(name)
    before = torch.load("run/last.ckpt")["training"]["settings"]
    assert typed(train, *arguments, "resume=true") == 0
    printed = capsys.readouterr()
    assert "resuming after step 1" in printed.out
    assert ("does not say which links" in printed.err) == name.endswith("joint_file")
    after = torch.load("run/last.ckpt")["training"]["settings"]
    assert (before | {"resume": True}).items() <= after.items()
    assert points_of("run/test.csv") == points_of("whole/test.csv")
    if name.endswith(EXACT):
        ours, theirs = (column(f"{folder}/test.csv", "nmse_db")[:2] for folder in ("run", "whole"))
        assert ours == pytest.approx(theirs, abs=0.05)


@pytest.mark.parametrize("name", [name for name in TRAININGS if name.startswith("1036ddd")])
def test_a_checkpoint_is_scored(name):
    unpacked(name)
    arguments = ["run=run", "estimators=learned", "workers=1", "device=cpu", "batch_size=2"]
    (row,) = evaluate.evaluate(evaluate.COMMAND.compose(arguments))
    assert row["overhead"] == column("whole/test.csv", "overhead")[0] and row["nmse_db"] < 3


@pytest.mark.parametrize("name", FIGURES)
def test_a_figures_command_line_gives_its_study(name):
    config = evaluate.COMMAND.compose(unpacked(name))
    assert config.study == {"fig4": "beams", "fig9": "complexity"}[name[-4:]]


@pytest.mark.parametrize(
    ("name", "other", "cause"),
    [
        ("3c2bf40-evaluate-fig5", "experiment=fig6", "another config"),
        ("3c2bf40-evaluate-bound", "seed=1", "another config"),
        ("1036ddd-train-joint", "experiment=combiner resume=true", "other settings"),
    ],
)
def test_another_command_is_refused_there(name, other, cause):
    arguments, before = unpacked(name), contents()
    assert cause in typed(train if "train" in name else evaluate, *arguments, *other.split())
    assert contents() == before


def test_an_argument_that_is_left_out_is_not_taken_for_an_experiments_change():
    arguments = [each for each in unpacked("1036ddd-evaluate-fig5") if "max_paths" not in each]
    assert "system.max_paths was 3" in typed(evaluate, *arguments)


def test_results_of_links_that_load_differently_stay_apart_when_merged():
    assert typed(evaluate, *unpacked("3c2bf40-evaluate-sample")) == 0
    cases = [row["case"] for row in evaluating("merge=[run/earlier_1,run]", "out=both")]
    assert cases[0].startswith("links=") and cases[0] != cases[1] == cases[2]
