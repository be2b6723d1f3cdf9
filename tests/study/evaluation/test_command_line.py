import re
import sys
from dataclasses import asdict
from pathlib import Path

import pytest
import torch

from torchce.study.command import config_folder
from torchce.study.evaluate import COMMAND, main
from torchce.study.evaluation.simulation import Simulation
from torchce.study.scoring.results import read_results
from torchce.study.settings.keys import flatten

ROOT = Path(__file__).parents[3]


@pytest.fixture
def exit_of(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def exit_of(*arguments):
        monkeypatch.setattr(sys, "argv", ["evaluate.py", *arguments])
        with pytest.raises(SystemExit) as stop:
            main()
        return stop.value.code

    return exit_of


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("system.subcarrier=8", "no key system.subcarrier; did you mean subcarriers"),
        ("+schemes.mine.design.solvr=ls", "did you mean solver"),
        ("experiment=fig10", "choose from bound, cdl, fig4"),
        ("estimators=[music]", "'closed_loop'.*got 'music'"),
        ("system.bs_rf_chains=0", "bs_rf_chains must be an integer from 1"),
        ("snr_db=[nan]", "snr_db must hold decibels"),
        ("trials=many", "trials: .*'many'"),
        ("device=cuda:99", "CUDA devices"),
        ("channel.file=absent.npz", "absent.npz.*no such file"),
        ("add=bound channel.beam_squint=true", "the bound needs paths"),
        ("schemes.omp.model._target_=absent.Mine add=omp", "cannot load absent.Mine"),
        ("trials=900000000000", "trials must be at most 10,000,000"),
        ("add=omp schemes.omp.trials=900000000000", "schemes.omp.trials must be at most"),
        ("num_paths=[3,5000000]", "num_paths must be at most"),
        ("workers=5000", "workers must be at most"),
        ("batch_size=500000", "batch_size=500000 links of .*system.subcarriers"),
        ("channel.model=clusters num_paths=9000 channel.rays=9000", "num_paths squared"),
        ("system.subcarriers=50000000", "subcarriers must be"),
        ("fig5", "write key=value"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(exit_of, capsys, tmp_path, arguments, cause):
    assert re.fullmatch(f"error: .*{cause}.*", exit_of(*arguments.split()))
    assert not capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_memory_that_runs_out_gets_one_line_with_the_keys_to_lower(exit_of, monkeypatch):
    monkeypatch.setattr(Simulation, "dry_run", lambda *_: torch.empty(2**60, dtype=torch.uint8))
    assert re.fullmatch("error: out of memory; lower batch_size.*", exit_of())


def test_help_names_every_experiment_and_scheme(exit_of, capsys):
    assert exit_of("--help") == 0
    text = capsys.readouterr().out
    experiments = {file.stem for file in (config_folder() / "evaluate/experiment").iterdir()}
    assert set(re.findall(r"experiment=(\w+)", text)) == experiments
    assert all(name in text for name in COMMAND.compose().schemes)


@pytest.mark.long
def test_flags_may_stand_between_keys(exit_of, capsys):
    assert "bs_rf_chains must be" in exit_of("seed=0,1", "-m", "system.bs_rf_chains=0")
    sys.argv[1:] = ["seed=7", "--cfg", "job", "trials=9"]
    main()
    assert {"seed: 7", "trials: 9"} <= set(capsys.readouterr().out.splitlines())


def test_the_version_is_the_packages(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["evaluate.py", "--version"])
    main()
    version = capsys.readouterr().out.removeprefix("torchce ")
    assert f"\nversion: {version}" in (ROOT / "CITATION.cff").read_text()


def test_the_manual_names_every_key():
    manual = "".join((ROOT / f"docs/{page}.md").read_text() for page in ("configuration", "method"))
    config = asdict(COMMAND.compose())
    scheme = config.pop("schemes")["closed_loop"]
    keys = [*config, *scheme, *flatten(config), *flatten(scheme)]
    assert [
        key for key in keys if not re.search(rf"`(\w+\.)?{key.split('.')[-1]}[`.]", manual)
    ] == []


def test_a_sweep_does_not_replace_a_single_runs_results(run, exit_of):
    run("out=a")
    assert "already holds" in exit_of("-m", "seed=0,1", "out=a")


@pytest.mark.long
@pytest.mark.parametrize("launcher", ["joblib", "submitit_local"])
def test_a_launchers_two_jobs_merge_into_the_numbers_of_one_run(
    run, arguments, monkeypatch, capsys, launcher
):
    pytest.importorskip(f"hydra_plugins.hydra_{launcher.removesuffix('_local')}_launcher")
    shared = [each for each in arguments if not each.startswith("snr_db")]
    monkeypatch.setattr(
        sys, "argv", ["evaluate.py", *shared, f"launcher={launcher}", "snr_db=0,10"]
    )
    main()
    assert [each.name for each in Path().iterdir()] == ["runs"]
    (sweep,) = Path("runs/evaluate").iterdir()
    assert (sweep / "nmse.png").exists()
    assert read_results(sweep / "results.csv") == run()
    if launcher == "submitit_local":
        lines = re.findall(r"Submitted job (.*); .*\.submitit", capsys.readouterr().out)
        jobs = [log.parent.name for log in sweep.glob(".submitit/*/*log.out")]
        assert len(jobs) == 2 and sorted(", ".join(lines).split(", ")) == sorted(jobs)
