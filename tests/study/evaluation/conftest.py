from dataclasses import asdict

import pytest

from torchce.study.evaluate import COMMAND, evaluate
from torchce.study.evaluation import merge, sweep


@pytest.fixture
def arguments(small):
    """The command line of a quick sweep on the small system."""
    values = {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(small).items()}
    del values["hardware"]
    system = [f"system.{k}={v}".replace(" ", "") for k, v in values.items() if v is not None]
    return [*system, "snr_db=[0,10]", "num_paths=2", "trials=12", "batch_size=8", "device=cpu"]


@pytest.fixture
def run(arguments, tmp_path, monkeypatch):
    """Evaluates in this process, in an empty folder. Plots take time, so they are on request."""
    monkeypatch.chdir(tmp_path)

    def run(*overrides, plots=False):
        with monkeypatch.context() as patch:
            for module in () if plots else (sweep, merge):
                patch.setattr(module, "report", lambda *_: None)
            return evaluate(COMMAND.compose([*arguments, "workers=1", *overrides]))

    return run
