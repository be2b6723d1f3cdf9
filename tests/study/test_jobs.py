"""Hydra's sweeps, whose jobs here run one after another in the test's process."""

import os
from pathlib import Path

import hydra
import pytest
from hydra.core.hydra_config import HydraConfig
from omegaconf import OmegaConf

from tests.study.commands import QUICK, column, contents, evaluating, typed
from tests.study.training.parts import TINY
from torchce.study import command, evaluate, train

pytestmark = pytest.mark.usefixtures("empty_folder_and_no_plots")


def sweeping(*arguments):
    return typed(evaluate, "-m", *QUICK, "out=a", *arguments)


@pytest.mark.parametrize("files", ["absent.npz,sample", "sample,absent.npz"])
@pytest.mark.slow
def test_a_sweep_with_a_missing_file_costs_no_earlier_results(files):
    sweeping("snr_db=0,5")
    before = contents()
    assert "absent.npz" in sweeping("snr_db=0", f"channel.file={files}", "overwrite=true")
    assert before.items() <= contents().items()


@pytest.mark.parametrize("naming", [[], ["hydra.sweep.subdir=at/${hydra.job.override_dirname}"]])
@pytest.mark.slow
def test_a_sweep_merges_and_replaces_its_jobs_and_no_other_run(points, naming):
    evaluating("out=a/mine", "snr_db=20")
    mine = contents()
    assert sweeping("snr_db=0,5,7", *naming) == 0
    assert column("a/results.csv", "snr_db") == [0, 5, 7]
    assert sweeping("snr_db=0,5,7", *naming, "overwrite=true") == 0
    assert sweeping("snr_db=1,2", *naming, "overwrite=true") == 0
    assert points == [20, 0, 5, 7, 0, 5, 7, 1, 2]
    assert column("a/results.csv", "snr_db") == [1, 2]
    assert len(list(Path("a").rglob("results.csv"))) == 4
    assert mine.items() <= contents().items()


@pytest.mark.long
@pytest.mark.parametrize("requeue", [False, True])
def test_a_stopped_sweep_carries_on_in_the_folder_that_its_jobs_name(
    points, capsys, monkeypatch, requeue
):
    sweeping("snr_db=-5,-4")
    capsys.readouterr()
    points.limit = 3
    assert sweeping("snr_db=0,5", "overwrite=true") == 130
    assert capsys.readouterr().out.count("carry on with out=a and without overwrite") == 3
    points.limit = None
    monkeypatch.setenv("SLURM_RESTART_COUNT", str(int(requeue)))
    assert sweeping("snr_db=0,5", *["overwrite=true"] * requeue) == 0
    assert points == [-5, -4, 0, 5]
    assert column("a/results.csv", "snr_db") == [0, 5]


@pytest.mark.slow
def test_a_sweep_of_trainings_is_replaced_as_a_whole():
    quick = ["-m", *TINY, "steps=1", "snr_db=0", "out=a"]
    assert typed(train, *quick, "seed=0,1") == 0
    before = contents()
    assert "clip must be" in typed(train, *quick, "clip=1,0", "overwrite=true")
    assert before.items() <= contents().items()
    assert "holds a training run" in typed(evaluate, "-m", *QUICK, "out=a", "overwrite=true")


@pytest.mark.parametrize(
    ("name", "keys", "tasks"),
    [("train", ["processes=2", "nodes=3"], (2, 3)), ("evaluate", [], (1, 1))],
)
def test_the_slurm_launcher_asks_for_a_task_for_each_process(name, keys, tasks):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    with hydra.initialize_config_dir(str(command.config_folder() / name), version_base="1.3"):
        config = hydra.compose("config", ["launcher=slurm", *keys], return_hydra_config=True)
    assert (config.hydra.launcher.tasks_per_node, config.hydra.launcher.nodes) == tasks


@pytest.mark.parametrize(
    ("asked", "before", "seen"), [(None, "2,3", "2,3"), (None, None, None), (0, "2", "")]
)
def test_a_local_job_sees_the_gpus_of_its_launcher(monkeypatch, asked, before, seen):
    launcher = {"_target_": "submitit_launcher.LocalLauncher", "gpus_per_node": asked}
    monkeypatch.setattr(HydraConfig, "get", lambda: OmegaConf.create({"launcher": launcher}))
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    command._restore_gpus(before)
    assert os.environ.get("CUDA_VISIBLE_DEVICES") == seen
