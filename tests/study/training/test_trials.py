import torch

from tests.study.training.parts import TINY
from torchce.study.schema import build_system
from torchce.study.schemes import build_scheme
from torchce.study.scoring import scorer
from torchce.study.train import COMMAND
from torchce.study.training.trials import Trials


def trials_of(*overrides):
    config = COMMAND.compose([*TINY, *overrides])
    return Trials(config, build_system(config.system))


def test_the_calibrations_loss_does_not_follow_the_scores_against_the_truth(monkeypatch):
    trials = trials_of("experiment=calibration")
    scheme = scorer.Scheme(build_scheme(trials.config.scheme, trials.system))
    honest = trials.training_loss(scheme, 1, 0, torch.device("cpu"))
    monkeypatch.setattr(scorer, "score_estimate", lambda *_: {"nmse": torch.tensor(torch.nan)})
    assert honest.requires_grad
    assert trials.training_loss(scheme, 1, 0, torch.device("cpu")) == honest


def test_cdl_links_have_no_number_of_paths():
    assert trials_of().test_paths() == 2
    assert trials_of("channel.model=cdl", "channel.delay_spread=1e-9").test_paths() is None
