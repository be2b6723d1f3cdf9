"""A user's own module, through both commands."""

from pathlib import Path

import pytest
import torch
from torch import nn

import torchce
from tests.study.commands import column, evaluating, training
from tests.study.training.parts import WITH_UNUSUAL
from torchce.study.training.gradients import GradientWatch

pytestmark = pytest.mark.usefixtures("empty_folder_and_no_plots")
UNUSUAL = "tests.study.training.parts.Unusual"


def weights(file):
    return torch.load(file)["weights"]


@pytest.mark.parametrize("precision", ["single", "double"])
def test_any_module_trains_and_is_evaluated(precision, capsys):
    training(*WITH_UNUSUAL, "~baselines.paper", "steps=4", f"precision={precision}", "out=run")
    assert column("run/test.csv", "overhead") == [12, 12]
    assert capsys.readouterr().err == ""
    last = weights("run/last.ckpt")
    assert last["network.1.num_batches_tracked"] == 4 and last["frozen.num_batches_tracked"] == 0
    assert last["block"].real.dtype == last["network.0.weight"].dtype

    mine = [f"+schemes.mine.model._target_={UNUSUAL}", "+schemes.mine.checkpoint=run/best.ckpt"]
    learned, start, named = evaluating("run=run", "add=mine", *mine, "estimators=[learned,start]")
    assert named["nmse_db"] == learned["nmse_db"] < start["nmse_db"]


def test_any_module_resumes_exactly(monkeypatch):
    arguments = [*WITH_UNUSUAL, "~baselines.paper", "steps=4"]
    training(*arguments, "out=unbroken")
    norm, norms = nn.utils.get_total_norm, []

    def fails_at_the_fourth(gradients):
        norms.append(norm(gradients))
        if len(norms) == 4:
            raise OSError("the power failed")
        return norms[-1]

    monkeypatch.setattr(nn.utils, "get_total_norm", fails_at_the_fourth)
    with pytest.raises(OSError, match="power"):
        training(*arguments, "out=broken")
    training(*arguments, "out=broken", "resume=true")
    assert len(norms) == 6
    ends = (weights(f"{folder}/last.ckpt") for folder in ("broken", "unbroken"))
    torch.testing.assert_close(*ends, rtol=0, atol=0)


class HardCount(nn.Module):
    """A receiver whose network is cut off from the loss."""

    def __init__(self, system):
        super().__init__()
        self.inner, self.network = torchce.ClosedLoopEstimator(system).ud_receiver, nn.Linear(1, 3)

    def forward(self, observation, num_paths):
        return self.inner(observation, self.network(observation.noise_power[:, None]).argmax(1) + 1)


def test_a_parameter_without_a_gradient_is_named_once(capsys):
    part = "+scheme.parts.ud_receiver._target_=tests.study.test_own_model.HardCount"
    training("experiment=combiner_esprit", part, "~baselines.adaptive", "steps=2", "out=run")
    (warning,) = capsys.readouterr().err.splitlines()
    names = "ud_receiver.network.weight, ud_receiver.network.bias"
    assert warning.startswith(f"warning: {names} got no gradient in the first step")
    assert Path("run/test.csv").exists()


def test_a_zero_gradient_is_named_only_if_it_stays_zero():
    values = {"rounded": 1.0, "first": 1.0, "last": 0.0}
    model = nn.ParameterDict({name: torch.tensor(value) for name, value in values.items()})
    watch, optimizer, warnings = GradientWatch(model, 3), torch.optim.SGD(model.parameters()), []
    for _ in range(3):
        optimizer.zero_grad()
        loss = model["rounded"].round() + model["first"] * model["last"]
        watch.before_backward(loss)
        loss.backward()
        warnings.append(watch.after_backward())
        optimizer.step()
    assert warnings[:2] == [None, None]
    assert warnings[2].startswith("rounded got no gradient in the first 3 steps")
