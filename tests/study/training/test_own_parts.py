import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import torch

import torchce
from tests.study.training.parts import TINY, TINY_SYSTEM, skip_figures
from torchce.study.evaluate import COMMAND, evaluate
from torchce.study.train import main

ROOT = Path(__file__).parents[3]
PAGE = (ROOT / "docs" / "own-parts.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_manuals_combiner_learns_and_stays_one_that_hardware_can_make(tmp_path):
    (tmp_path / "page.py").write_text(blocks("python")[0])
    part = runpy.run_path(str(tmp_path / "page.py"))["SeparableCombiner"]
    system = torchce.System(ud_array=(8, 8), bs_array=(8, 8), subcarriers=16)
    design = torchce.Design(receiver="full_aperture", slots=4)

    def build():
        return torchce.ClosedLoopEstimator(system, design, ud_combiner=part(system, 4))

    def loss_db(estimator, links, rng):
        paths = torchce.sample_paths(system, links, num_paths=1, generator=rng, sector_deg=15)
        estimate = estimator(paths, snr_db=-5.0, generator=rng, num_paths=1)
        return 10 * torchce.nmse(estimate.channel, paths, system).log10().mean()

    estimator, rng = build(), torch.Generator().manual_seed(0)
    optimizer = torch.optim.Adam(estimator.parameters(), lr=0.2)
    for _ in range(25):
        optimizer.zero_grad()
        loss_db(estimator, 16, rng).backward()
        optimizer.step()

    torchce.save_estimator(estimator, tmp_path / "mine.ckpt")
    trained = torchce.load_estimator(tmp_path / "mine.ckpt", into=build())
    before, after = (
        loss_db(each, 100, torch.Generator().manual_seed(1)) for each in (build(), trained)
    )
    assert after < before - 3
    combiner = trained.ud_combiner()
    assert torch.allclose((8 * combiner) ** 8, torch.ones_like(combiner), atol=1e-3)


@pytest.mark.long
def test_the_manuals_command_learns_parts_from_a_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    skip_figures(monkeypatch)
    Path("my_parts.py").write_text(blocks("python")[0])
    (command,) = blocks("bash")
    arguments = command.replace("\\\n", " ").split()
    monkeypatch.setattr(sys, "argv", [*arguments, *TINY, "steps=1", "snr_db=-5"])
    main()
    saved = torch.load("runs/mine/last.ckpt")
    moments = saved["training"]["optimizer"]["state"].values()
    assert sorted(saved["own_parts"]) == ["threshold", "ud_combiner"]
    assert all(each["exp_avg"].any() for each in moments) and len(moments) >= 4

    quick = [*TINY_SYSTEM, "trials=4", "snr_db=0", "workers=1"]
    with pytest.raises(ValueError, match=r"parts\.threshold\._target_="):
        evaluate(COMMAND.compose([*quick, "checkpoint=runs/mine/best.ckpt"]))
    parts = [each.replace("scheme.", "schemes.mine.") for each in arguments if "_target_" in each]
    mine = ["estimators=mine", "+schemes.mine.checkpoint=runs/mine/best.ckpt", *parts]
    assert evaluate(COMMAND.compose([*quick, *mine]))[0]["nmse_db"] < 0
    del sys.modules["my_parts"]


@pytest.mark.long
def test_a_copy_of_an_experiment_runs_from_a_folder_of_ones_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_figures(monkeypatch)
    Path("mine/experiment").mkdir(parents=True)
    shutil.copy(ROOT / "conf/train/experiment/joint.yaml", "mine/experiment/copy.yaml")
    arguments = ["--config-dir", "mine", "experiment=copy", *TINY, "steps=1", "out=run"]
    monkeypatch.setattr(sys, "argv", ["torchce-train", *arguments])
    main()
    assert "uplink_pilots" in torchce.load_estimator("run/last.ckpt").design.learn
