"""What a stopped run does when its experiment, its file or the file's reading has changed."""

from dataclasses import replace
from pathlib import Path

import pytest
import torch

import torchce
from tests.study.commands import QUICK, column, contents, evaluating, training, typed
from tests.study.training.parts import TINY
from torchce.study import evaluate, train
from torchce.study.runs.digests import links_digest
from torchce.study.settings import channels
from torchce.study.settings.keys import changed_keys, flatten, with_defaults

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("empty_folder_and_no_plots")]


def experiment(text, name="mine"):
    """Writes an experiment of the user's, and gives the arguments that choose it."""
    Path("conf/experiment").mkdir(parents=True, exist_ok=True)
    Path(f"conf/experiment/{name}.yaml").write_text(f"# @package _global_\n{text}")
    return ["--config-dir", "conf", f"experiment={name}", "out=a"]


def stopped(points, *arguments):
    points.limit = 1
    assert typed(evaluate, *QUICK, *arguments) == 130
    points.limit = None


@pytest.fixture
def another_reading(monkeypatch):
    """Makes every file's links load a little differently from then on."""
    read = channels.read_links

    def halved(*arguments, **options):
        links, report = read(*arguments, **options)
        return replace(links, delay=links.delay / 2), report

    return lambda: monkeypatch.setattr(channels, "read_links", halved)


def test_an_evaluation_keeps_its_settings_when_its_experiment_changes(points, capsys):
    then = "snr_db: [0, 5]\nseed: 3\ncases: {T = 1.5: {phase_bits: 2}}"
    stopped(points, *experiment(then))
    changed = experiment("snr_db: [7]\nestimators: [ls]\ncases: {new: {phase_bits: 4}}")
    for _ in range(2):
        assert typed(evaluate, *QUICK, *changed) == 0
    assert points == [0, 5]
    assert "the settings that it stored: seed=3" in capsys.readouterr().out
    assert typed(evaluate, *QUICK, *experiment(then), "out=unbroken") == 0
    assert Path("a/results.csv").read_bytes() == Path("unbroken/results.csv").read_bytes()
    assert typed(evaluate, *QUICK, *experiment("snr_db: [7]"), "overwrite=true") == 0
    assert column("a/results.csv", "snr_db") == [7]


def test_a_training_keeps_its_settings_when_its_experiment_changes():
    learns = "scheme: {design: {learn: [uplink_pilots]}}\n"
    assert typed(train, *TINY, "steps=1", *experiment(f"{learns}clip: 2.0")) == 0
    changed = experiment(f"{learns}rates: {{pilots: 1.0}}\nbaselines: {{ls: {{}}}}")
    assert typed(train, *TINY, "steps=2", "resume=true", *changed) == 0
    state = torch.load("a/last.ckpt")["training"]
    assert (state["step"], state["settings"]["clip"]) == (2, 2)
    assert state["settings"]["rates.pilots"] == 0.03
    assert "ls" not in column("a/test.csv", "estimator")


def test_what_the_user_changes_is_refused(points):
    mine = experiment("snr_db: [0, 5]")
    stopped(points, *mine, "seed=1")
    before = contents("a")
    for arguments in (
        mine,
        [*mine, "seed=1", "snr_db=[0,6]"],
        [*experiment("snr_db: [0, 6]", "other"), "seed=1"],
    ):
        assert "holds the results of another config" in typed(evaluate, *QUICK, *arguments)
    assert contents("a") == before


def test_a_finished_trial_is_not_taken_for_the_whole_experiment():
    mine = experiment("snr_db: [0, 5]")
    assert typed(evaluate, *QUICK, *mine, "snr_db=0") == 0
    assert "snr_db was given" in typed(evaluate, *QUICK, *mine)


@pytest.mark.parametrize("target", ["os.mkdir", "torchce.${oc.env:NAME,NOMP}"])
def test_a_stored_run_names_no_code_to_run(points, target):
    arguments = ["estimators=ls", "snr_db=[0,5]", "out=a"]
    stopped(points, *arguments)
    record = Path("a/config.yaml")
    record.write_text(record.read_text().replace("torchce.LeastSquares", target))
    assert "_target_ was" in typed(evaluate, *QUICK, *arguments)


def test_an_evaluation_of_a_run_carries_on(points):
    training("out=run")
    stopped(points, "run=run", "estimators=[start,adaptive]", "snr_db=0", "out=a")
    evaluating("run=run", "estimators=[start,adaptive]", "out=a")
    assert len(points) == 2


def test_links_that_load_differently_are_never_mixed(points, another_reading, capsys):
    arguments = ["channel.file=sample", "snr_db=[0,5]"]
    stopped(points, *arguments, "out=a")
    before = Path("a/results.csv").read_bytes()
    another_reading()
    assert evaluating(*arguments, "out=a") == evaluating(*arguments, "out=fresh")
    assert "kept in a/earlier_1" in capsys.readouterr().out
    evaluating(*arguments, "out=a", "overwrite=true")
    assert Path("a/earlier_1/results.csv").read_bytes() == before


def test_a_training_is_not_resumed_on_other_links(another_reading):
    arguments = ["~experiment", "scheme.design.learn=[uplink_pilots]", "channel.file=sample"]
    training(*arguments, "out=a")
    before = contents()
    another_reading()
    with pytest.raises(ValueError, match=r"load differently.*scheme\.checkpoint=a/last\.ckpt"):
        training(*arguments, "out=a", "steps=2", "resume=true")
    assert contents() == before


def test_another_file_under_the_same_name_is_refused(points, rng):
    system = torchce.System(subcarriers=16)
    torchce.save_paths("links.npz", torchce.sample_paths(system, 4, generator=rng))
    stopped(points, "channel.file=links.npz", "snr_db=[0,5]", "out=a")
    torchce.save_paths("links.npz", torchce.sample_paths(system, 4, generator=rng), overwrite=True)
    with pytest.raises(FileExistsError, match=r"contents\.channel\.bytes"):
        evaluating("channel.file=links.npz", "snr_db=[0,5]", "out=a")


def test_the_digest_of_paths_is_that_of_their_five_tensors(small, rng):
    paths = torchce.sample_paths(small, 3, generator=rng)
    tensors = [paths.gain, paths.delay, paths.ud, paths.bs, paths.mask]
    assert links_digest([paths]) == links_digest(tensors)


def test_a_new_group_of_keys_changes_no_stored_run():
    now = {"system": {"users": 2, "hardware": {"cfo": 0.0, "mask": (1, 2)}}}
    defaults = {"system": {"users": 1, "hardware": {"cfo": 0.0, "mask": [1, 2]}}}
    before = with_defaults({"system": {"users": 2}}, defaults)
    assert changed_keys(flatten(before), flatten(now)) == []
