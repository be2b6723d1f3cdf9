"""Optimisers, schedulers, loggers, callbacks and losses that the command line names."""

import csv
from collections import deque
from dataclasses import replace
from pathlib import Path

import pytest
import torch
import yaml
from lightning.pytorch import Callback
from lightning.pytorch.loggers import Logger
from torch import nn

import torchce
from tests.study.commands import column, contents, evaluating, typed
from torchce.study import train
from torchce.study.settings.schema import build_system
from torchce.study.training.config import CLASSES
from torchce.study.training.trials import Trials

pytestmark = pytest.mark.usefixtures("empty_folder_and_no_plots")
HERE = "tests.study.training.test_classes"
SMALL = [
    *("~experiment", "~baselines.paper", f"+scheme.model._target_={HERE}.Shrinkage", "device=cpu"),
    *("system.bs_array=[4,1]", "system.ud_array=[4,1]", "system.subcarriers=2", "snr_db=0"),
    *("steps=6", "batch_size=4", "validate_every=2", "validation.trials=4", "test.trials=4"),
]
SCHEDULERS = "torch.optim.lr_scheduler"
CALLBACKS = "lightning.pytorch.callbacks"
RECORDED = f"logger._target_={HERE}.Recorder"


class Shrinkage(nn.Module):
    """A matched filter with a learned weight for each entry. It crashes at the share `crash_at`."""

    crash_at = None
    shares: list

    def __init__(self, system):
        super().__init__()
        self.system = system
        self.beams = torchce.PhaseShifterNetwork((3, 4, 1), 16, learnable=True, seed=0)
        self.weight = nn.Parameter(torch.full((4, 4), 0.1))

    def set_progress(self, share):
        if share == Shrinkage.crash_at:
            raise OSError("the power failed")
        Shrinkage.shares.append(share)

    def forward(self, channel, snr_db, generator=None):
        air = torchce.Air(channel, self.system, snr_db, generator)
        samples = air.downlink(self.beams(), torch.eye(4).expand(3, 4, 4) + 0j)
        return torchce.Estimate.from_air(air, self.weight * air.soundings[0].adjoint(samples))

    def prior_loss(self, channel, generator):
        return (self.weight - 0.5).square().sum().expand(len(channel)) + 0 * self.beams().real.sum()


class Weighted(nn.Module):
    """The NMSE with a learned uncertainty, from a random start."""

    def __init__(self, power=1.0):
        super().__init__()
        self.log_variance, self.power = nn.Parameter(torch.randn(())), power

    def forward(self, estimate, channel, system):
        error = torchce.nmse(estimate, channel, system) ** self.power
        return error * (-self.log_variance).exp() + self.log_variance


class Recorder(Logger):
    name = version = "recorder"
    logged: dict

    def log_hyperparams(self, params):
        Recorder.logged["steps"] = params["steps"]

    def log_metrics(self, metrics, step):
        for tag, value in metrics.items():
            Recorder.logged.setdefault(tag, {})[step] = value


class Unreadable(Callback):
    def state_dict(self):
        return {"recent": deque()}


class Careless(torch.optim.SGD):
    def step(self, closure=None):
        return super().step()


def composed(*overrides, out="run"):
    return train.COMMAND.compose([*SMALL, f"out={out}", *overrides])


def trained(config, crash_at=None):
    Shrinkage.crash_at, Shrinkage.shares, Recorder.logged = crash_at, [], {}
    train.train(config)
    return torch.load(f"{config.out}/last.ckpt", weights_only=True)


def run(*overrides, out="run"):
    return trained(composed(*overrides, out=out))


@pytest.mark.long
@pytest.mark.parametrize(
    "classes",
    [
        "optimizer._target_=torch.optim.SGD +optimizer.momentum=0.9 +optimizer.lr=0.05 "
        f"scheduler._target_={SCHEDULERS}.MultiStepLR +scheduler.milestones=[1,3]",
        "optimizer=torch.optim.LBFGS optimizer.lr=0.5 optimizer.max_iter=2 loss=mse clip=inf",
        f"scheduler._target_={SCHEDULERS}.ReduceLROnPlateau +scheduler.patience=0 "
        f"+scheduler.threshold=1e3 +scheduler.threshold_mode=abs loss._target_={HERE}.Weighted",
        f"scheduler={SCHEDULERS}.SequentialLR +scheduler.milestones=[3] +scheduler.schedulers="
        f"[{{_target_:{SCHEDULERS}.LinearLR}},{{_target_:{SCHEDULERS}.ExponentialLR,gamma:0.5}}]",
        f"callbacks=[{{_target_:{CALLBACKS}.EMAWeightAveraging,decay:0.5}}] loss=prior",
        f"+callbacks.stop._target_={CALLBACKS}.EarlyStopping +callbacks.stop.monitor=val_loss "
        "+callbacks.stop.patience=1 +callbacks.stop.min_delta=1e3",
    ],
    ids=["sgd", "lbfgs", "plateau", "sequential", "averaging", "early_stopping"],
)
def test_a_stopped_run_ends_where_an_unbroken_one_does(classes):
    config = composed(*classes.split())
    unbroken = trained(replace(config, out="unbroken"))
    with pytest.raises(OSError, match="power"):
        trained(config, crash_at=3 / 6)
    resumed = run(*classes.split(), "resume=true")
    assert Shrinkage.shares[0] == 2 / 6
    assert resumed["training"]["step"] == (4 if "EarlyStopping" in classes else 6)
    assert resumed["training"]["scheduler"] == unbroken["training"]["scheduler"]
    torch.testing.assert_close(resumed["weights"], unbroken["weights"], rtol=0, atol=0)
    assert (resumed["weights"]["weight"] != 0.1).all()
    assert column("run/test.csv", "nmse_db") == column("unbroken/test.csv", "nmse_db")
    if "EarlyStopping" in classes:
        assert trained(replace(config, resume=True))["training"]["step"] == 4


def test_one_step_of_sgd_moves_by_the_given_rate_times_the_gradient():
    plain = ["optimizer._target_=torch.optim.SGD", "+optimizer.lr=0.25", "loss=prior", "steps=1"]
    weight = run(*plain)["weights"]["weight"]
    torch.testing.assert_close(weight, torch.full((4, 4), 0.1 - 0.25 * 2 * (0.1 - 0.5)))
    rates = composed(*plain, "rates.phases=0.15", "rates.pilots=0").rates
    assert (rates.phases, rates.pilots, rates.other) == (0.15, 0, 0.25)


def test_a_scheduler_sets_the_rates_and_every_logger_hears_of_them():
    halving = [f"scheduler._target_={SCHEDULERS}.StepLR", "+scheduler.step_size=2"]
    loggers = [f"+logger.a._target_={HERE}.Recorder"]
    loggers += ["+logger.b._target_=lightning.pytorch.loggers.CSVLogger"]
    watch = [f"+callbacks.rates._target_={CALLBACKS}.LearningRateMonitor"]
    watch += [f"+callbacks.keep._target_={CALLBACKS}.ModelCheckpoint"]
    last = run(*halving, "+scheduler.gamma=0.5", "rates.phases=0", *loggers, *watch)
    rates = {step: 0.01 / 2 ** ((step - 1) // 2) for step in range(1, 7)}
    assert Recorder.logged["optimiser/learning_rate"] == pytest.approx(rates)
    assert Recorder.logged["lr-Adam"] == pytest.approx(rates) and Recorder.logged["steps"] == 6
    assert torch.equal(last["weights"]["beams.phases"], Shrinkage(None).beams.phases)
    assert Shrinkage.shares == [done / 6 for done in range(6)]
    with open(next(Path("run/logs").rglob("metrics.csv"))) as stream:
        rows = list(csv.DictReader(stream))
    assert [row["step"] for row in rows if row["loss/validation"]] == ["0", "2", "4", "6"]
    tested = float(rows[-1]["test/nmse_db/snr_0_db"])
    assert tested == pytest.approx(column("run/test.csv", "nmse_db")[0])
    assert list(Path("run/tensorboard/learned").iterdir()) and list(Path("run").glob("check*/*"))


def test_a_plateau_lowers_the_rate_after_a_validation_and_a_loss_learns():
    plateau = [f"scheduler._target_={SCHEDULERS}.ReduceLROnPlateau", "+scheduler.patience=0"]
    plateau += ["+scheduler.threshold=1e3", "+scheduler.threshold_mode=abs", "optimizer.lr=0.1"]
    loss = [f"+loss._target_={HERE}.Weighted", "+loss.power=0.5"]
    last = run(*plateau, *loss, RECORDED)
    rates = list(Recorder.logged["optimiser/learning_rate"].values())
    assert rates == pytest.approx([0.1] * 4 + [0.01] * 2)
    config = composed(*loss)
    start = Trials(config, build_system(config.system)).loss.own.log_variance
    assert (last["training"]["loss"]["own.log_variance"] - start).abs() > 0.1


def test_mse_is_pytorchs_over_real_and_imaginary_parts():
    losses = {}
    for name in ("mse", "torch.nn.MSELoss"):
        run(f"loss={name}", "steps=1", RECORDED, out=name)
        losses[name] = Recorder.logged["loss/training"][1]
    assert losses["mse"] == pytest.approx(2 * losses["torch.nn.MSELoss"], rel=1e-5)


@pytest.mark.long
def test_the_gain_as_the_loss_picks_the_best_checkpoint_and_fills_both_commands_tables():
    last = run("loss=beamforming_gain", "metrics=bit_error_rate", "qam_order=4", RECORDED)
    gains = Recorder.logged["beamforming_gain_db/snr_0_db"]
    assert last["training"]["best_step"] == max(gains, key=gains.get) and len({*gains.values()}) > 1
    learned, start = column("run/test.csv", "beamforming_gain_db")
    assert column("run/test.csv", "gain_db")[1] == pytest.approx(learned - start)
    assert "uncoded 4-QAM" in Path("run/table.md").read_text()

    more = ["estimators=[nomp,perfect]", "metrics=[beamforming_gain,bit_error_rate]", "snr_db=-15"]
    nomp, perfect = evaluating(*more, "out=scored")
    assert nomp["beamforming_gain_db"] < perfect["beamforming_gain_db"]
    assert nomp["bit_error_rate"] > perfect["bit_error_rate"] > 0


@pytest.mark.long
def test_no_class_is_taken_from_a_stored_run():
    run("steps=2")
    record = yaml.safe_load(Path("run/config.yaml").read_text())
    stored = record | {key: {"_target_": "torchce.NOMP", "save_dir": "there"} for key in CLASSES}
    Path("run/config.yaml").write_text(yaml.safe_dump(stored))
    config = composed("steps=2", "resume=true")
    assert [getattr(config, key) for key in CLASSES] == [record[key] for key in CLASSES]
    before = contents()
    with pytest.raises(ValueError, match=r"it ran with optimizer\._target_=None"):
        run("resume=true", "optimizer._target_=torch.optim.SGD")
    assert contents() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("+optimizer.decay=1", "unexpected keyword argument 'decay'"),
        ("optimizer=sgd", "optimizer takes a class"),
        ("optimizer=torch.optim.LBFGS", "optimizer.lr gives all parameters one rate"),
        (f"optimizer={HERE}.Careless", "closure"),
        ("+scheduler.gamma=0.5", "scheduler needs a _target_"),
        ("logger._target_=torch.nn.Identity", "must give a Logger"),
        (f"callbacks={CALLBACKS}.EarlyStopping callbacks.monitor=nmse", "choose from train_loss"),
        (f"callbacks={HERE}.Unreadable", "callbacks: its state holds a deque"),
        ("loss=prior scheme.model._target_=torchce.NOMP", "needs a scheme with a method prior"),
    ],
)
def test_a_mistake_gets_a_short_message(arguments, message):
    Shrinkage.crash_at, Shrinkage.shares = None, []
    assert message in typed(train, *SMALL, *arguments.split(), "out=run")
