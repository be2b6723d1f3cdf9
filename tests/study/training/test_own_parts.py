import re
import runpy
import sys
from pathlib import Path

import pytest
import torch

from tests.study.training.parts import TINY, TINY_SYSTEM, skip_figures
from torchce.study.evaluate import COMMAND, evaluate
from torchce.study.train import main

PAGE = (Path(__file__).parents[3] / "docs" / "own-parts.md").read_text(encoding="utf-8")


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def test_the_manuals_loop_learns_a_combiner_that_hardware_can_make(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("page.py").write_text("\n".join(blocks("python")))
    names = runpy.run_path("page.py")
    combiner = names["trained"].ud_combiner()
    assert names["after"] < names["before"] - 3
    assert torch.allclose((8 * combiner) ** 8, torch.ones_like(combiner), atol=1e-3)


def test_the_manuals_commands_learn_parts_from_a_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    skip_figures(monkeypatch)
    Path("my_parts.py").write_text(blocks("python")[0])
    Path("my_conf/experiment").mkdir(parents=True)
    Path("my_conf/experiment/separable.yaml").write_text(blocks("yaml")[0])
    for command, parts in zip(blocks("bash"), (2, 1), strict=True):
        arguments = [*command.split()[1:], *TINY, "steps=1", "snr_db=-5"]
        monkeypatch.setattr(sys, "argv", arguments)
        main()
        saved = torch.load(Path(command.split("out=")[1].strip(), "last.ckpt"))
        moments = saved["training"]["optimizer"]["state"].values()
        assert len(saved["own_parts"]) == parts
        assert all(each["exp_avg"].any() for each in moments) and len(moments) >= 4

    quick = [*TINY_SYSTEM, "trials=4", "snr_db=0", "workers=1"]
    with pytest.raises(ValueError, match=r"parts\.threshold\._target_="):
        evaluate(COMMAND.compose([*quick, "checkpoint=runs/network/best.ckpt"]))
    mine = [
        "estimators=mine",
        "+schemes.mine.checkpoint=runs/network/best.ckpt",
        "+schemes.mine.parts.threshold._target_=my_parts.NetworkThreshold",
    ]
    assert evaluate(COMMAND.compose([*quick, *mine]))[0]["nmse_db"] < 0
    del sys.modules["my_parts"]
