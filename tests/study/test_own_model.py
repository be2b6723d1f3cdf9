"""A user's own module, through both commands."""

import warnings
from pathlib import Path

import pytest
import torch
from torch import nn

import torchce
from tests.study.commands import QUICK, column, evaluating, training, typed
from tests.study.training.parts import TINY, WITH_UNUSUAL, Unusual
from torchce.study import evaluate, train
from torchce.study.training.gradients import GradientWatch

pytestmark = pytest.mark.usefixtures("empty_folder_and_no_plots")
UNUSUAL = "tests.study.training.parts.Unusual"


def weights(file):
    return torch.load(file)["weights"]


@pytest.mark.long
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


class Normalised(Unusual):
    """Its weight is computed from two parameters, and so lies inside a graph from the start."""

    def __init__(self, system):
        super().__init__(system)
        nn.utils.weight_norm(self.network[-1])


@pytest.mark.filterwarnings("ignore:.*weight_norm")
def test_a_module_with_weight_norm_learns():
    model = "+scheme.model._target_=tests.study.test_own_model.Normalised"
    training("~experiment", "~baselines.paper", model, "steps=4", "out=run")
    learned, start = column("run/test.csv", "nmse_db")
    assert learned < start and "network.3.weight_g" in weights("run/best.ckpt")


@pytest.mark.parametrize(
    ("arguments", "design"),
    [
        ("steps=1", ("centred", 10, ["threshold"])),
        ("+scheme.parts.bs_receiver._target_=my.Part", ("paper", 1, [])),
        ("+scheme={parts:{feedback:{_target_:my.Part}}}", ("paper", 1, [])),
        ("scheme.design.learn=[ud_combiner]", ("paper", 1, ["ud_combiner"])),
        ("scheme.design.learn=[threshold] scheme.design.threshold=3", ("paper", 3, ["threshold"])),
        ("experiment=threshold scheme.design.learn=[]", ("centred", 10, [])),
    ],
)
def test_only_the_demo_starts_badly(arguments, design):
    found = train.COMMAND.compose(arguments.split()).scheme.design
    assert (found.count, found.threshold, found.learn) == design


class Complaining(Unusual):
    def forward(self, channel, snr_db, generator=None):
        with warnings.catch_warnings():  # After this, Python forgets what it has shown.
            warnings.warn("something is odd", stacklevel=1)
        return super().forward(channel, snr_db, generator)


@pytest.mark.long
@pytest.mark.filterwarnings("default")
def test_a_command_gives_each_warning_once_and_without_its_source(capsys):
    model = "model._target_=tests.study.test_own_model.Complaining"
    for command, arguments in (
        (train, [*TINY, "~experiment", f"+scheme.{model}", "steps=1"]),
        (evaluate, [*QUICK, f"+schemes.a.{model}", "estimators=a"]),
    ):
        assert typed(command, *arguments) == 0
        lines = [line for line in capsys.readouterr().err.splitlines() if "odd" in line]
        assert lines == ["warning: something is odd"]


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
