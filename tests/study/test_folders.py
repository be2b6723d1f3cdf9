import os
import signal
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import pytest
import torch

from tests.study.commands import QUICK, column, contents, evaluating, training, typed
from tests.study.training.parts import TINY, WITH_SPY, Spy
from torchce.study import evaluate, train
from torchce.study.evaluation import sweep
from torchce.study.runs import folders

pytestmark = pytest.mark.usefixtures("empty_folder_and_no_plots")
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX")


@pytest.mark.long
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


@pytest.mark.long
def test_a_training_that_fails_in_backward_leaves_the_folder_as_it_was():
    training("out=run")
    before = contents()
    Spy.reset({1: "backward"})
    with pytest.raises(RuntimeError, match="shape"):
        training(*WITH_SPY, "out=run", "overwrite=true")
    assert contents() == before


@pytest.mark.slow
def test_a_replacement_that_fails_late_costs_neither_run():
    training("out=run")
    before = contents()
    Spy.reset({3: "crash"})
    with pytest.raises(OSError, match="power"):
        training(*WITH_SPY, "steps=4", "out=run", "overwrite=true")
    assert before.items() <= contents().items()
    Spy.reset()
    training(*WITH_SPY, "steps=4", "out=run", "resume=true")
    assert len(Spy.seen) == 2
    assert torch.load("run/last.ckpt")["training"]["step"] == 4
    assert not list(Path("run").glob(".*"))


@pytest.mark.long
def test_an_interrupted_replacement_carries_on_by_its_own_advice(points, capsys):
    evaluating("out=a", "snr_db=-5")
    points.limit = 2
    with pytest.raises(KeyboardInterrupt):
        evaluating("out=a", "snr_db=[0,5]", "overwrite=true")
    assert column("a/results.csv", "snr_db") == [-5]
    assert "carry on with out=a and without overwrite" in capsys.readouterr().out
    points.limit = None
    evaluating("out=a", "snr_db=[0,5]")
    assert points == [-5, 0, 5]
    assert column("a/results.csv", "snr_db") == [0, 5]


def test_a_replacement_that_is_cut_short_as_it_moves_in_is_finished_later(points, monkeypatch):
    evaluating("out=a", "snr_db=-5")
    replace = Path.replace

    def cut(file, place):
        if Path(place) == Path("a/results.csv"):
            raise KeyboardInterrupt
        return replace(file, place)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Path, "replace", cut)
        evaluating("out=a", "overwrite=true")
    evaluating("out=a")
    assert (points, column("a/results.csv", "snr_db")) == ([-5, 0], [0])


@pytest.mark.long
@pytest.mark.parametrize("removed", [0, 1, 3])
def test_a_kill_as_the_earlier_results_go_costs_no_replacement(points, monkeypatch, removed):
    evaluating("out=a", "snr_db=-5")
    remove, gone = folders._remove, []

    def cut(path):
        if path.name in folders.EVALUATION.files:
            if len(gone) == removed:
                raise KeyboardInterrupt
            gone.append(path)
        remove(path)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folders, "_remove", cut)
        evaluating("out=a", "overwrite=true")
    points.limit = len(points)
    with pytest.raises(KeyboardInterrupt):
        evaluating("out=a", "overwrite=true")
    assert column("a/results.csv", "snr_db") == [0] and Path("a/table.md").exists()


@pytest.mark.long
def test_a_replacement_that_is_the_only_whole_run_is_not_discarded(points):
    evaluating("out=a", "snr_db=-5")
    evaluating("out=whole")
    Path("whole").rename("a/.replacement")
    Path("a/results.csv").unlink()
    points.limit = len(points)
    with pytest.raises(KeyboardInterrupt):
        evaluating("out=a", "overwrite=true")
    assert column("a/results.csv", "snr_db") == [0]


@pytest.mark.parametrize("earlier", [None, "seed=0", "seed=1"])
@pytest.mark.slow
def test_a_requeued_evaluation_overwrites_only_once(points, monkeypatch, earlier):
    if earlier:
        evaluating("out=a", "snr_db=[0,5,10]", earlier)
        points.clear()
    for restarts, points.limit in enumerate((0, 1, 2, None)):
        monkeypatch.setenv("SLURM_RESTART_COUNT", str(restarts))
        status = typed(evaluate, *QUICK, "out=a", "snr_db=[0,5,10]", "overwrite=true")
        assert status == (0 if points.limit is None else 130)
    assert points == [0, 5, 10]
    evaluating("out=unbroken", "snr_db=[0,5,10]")
    assert Path("a/results.csv").read_bytes() == Path("unbroken/results.csv").read_bytes()


@pytest.mark.parametrize("overwrite", [False, True])
@pytest.mark.slow
def test_a_requeued_training_carries_on(monkeypatch, overwrite):
    job = [*WITH_SPY, "out=run", f"overwrite={overwrite}"]
    if overwrite:
        training(*WITH_SPY, "steps=2", "out=run")
    # The earlier run differs only in what `resume=true` allows, yet it is not this job's.
    monkeypatch.setenv("SLURM_RESTART_COUNT", "1")
    Spy.reset({3: "crash"})
    with pytest.raises(OSError, match="power"):
        training(*job, "steps=4")
    Spy.reset()
    training(*job, "steps=4")
    assert len(Spy.seen) == 2


@pytest.mark.long
def test_a_requeued_job_without_out_finds_its_folder(points, monkeypatch):
    monkeypatch.setattr(sys, "stdin", None)
    for job, snr_db in (("7", 0), ("7", 0), ("7", 5), ("8", 0)):
        monkeypatch.setenv("SLURM_JOB_ID", job)
        assert typed(evaluate, *QUICK, f"snr_db={snr_db}") == 0
    assert points == [0, 5, 0]


@pytest.mark.long
@posix
def test_a_folder_in_use_is_refused_until_its_holder_dies():
    Path("a").mkdir()
    code = "import fcntl; f = open('a/.lock', 'w'); fcntl.flock(f, fcntl.LOCK_EX); input('held\\n')"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as holder:
        holder.stdout.readline()
        for command, arguments in [
            (evaluate, QUICK),
            (evaluate, [*QUICK, "-m", "seed=0,1"]),
            (evaluate, ["experiment=fig9"]),
            (train, TINY),
        ]:
            assert "a is in use" in typed(command, *arguments, "out=a", "overwrite=true")
        holder.send_signal(signal.SIGKILL)
    evaluating("out=a")
    assert not Path("a/.lock").exists()


@posix
def test_a_command_holds_its_folder_while_it_runs(monkeypatch):
    def second(*_):
        with pytest.raises(BlockingIOError, match=r"process \d+ on"):
            evaluating("out=a", "overwrite=true")
        raise KeyboardInterrupt

    monkeypatch.setattr(sweep, "report", second)
    with pytest.raises(KeyboardInterrupt):
        evaluating("out=a")


def test_each_command_knows_all_that_it_writes():
    training("out=trained")
    evaluating("out=scored")
    for kind, folder in ((folders.TRAINING, Path("trained")), (folders.EVALUATION, Path("scored"))):
        assert set(kind.outputs(folder)) == set(folder.iterdir())


@pytest.mark.long
@posix
@pytest.mark.parametrize(("room", "file"), [(5_000, "last.ckpt"), (100, "results.csv")])
def test_a_full_disk_gives_one_line_with_the_file_and_spoils_nothing(points, room, file):
    import resource

    if file == "last.ckpt":
        training("out=a")
        command, arguments = train, [*TINY, "snr_db=0", "resume=true"]
    else:
        command, arguments, points.limit = evaluate, [*QUICK, "snr_db=[0,5]"], 1
        typed(command, *arguments, "out=a")
        points.limit = None
    before, limits = contents(), resource.getrlimit(resource.RLIMIT_FSIZE)
    with open(os.devnull, "w") as void, redirect_stdout(void):
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
        try:
            message = typed(command, *arguments, "out=a")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert message == f"error: a/{file}: File too large"
    assert contents() == before
