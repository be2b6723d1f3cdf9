import torch

from tests.study.training.parts import TINY
from torchce.study.scoring import scorer
from torchce.study.settings.schema import build_system
from torchce.study.settings.schemes import build_scheme
from torchce.study.train import COMMAND
from torchce.study.training import losses
from torchce.study.training.trials import Trials


def trials_of(*overrides):
    config = COMMAND.compose([*TINY, *overrides])
    return Trials(config, build_system(config.system))


def scheme_of(trials):
    return scorer.Scheme(build_scheme(trials.config.scheme, trials.system, list, 0, False))


def test_the_loss_of_both_rounds_is_the_mean_of_their_errors_in_decibels(monkeypatch):
    both, final = (
        trials_of("experiment=adaptive", f"loss={it}") for it in ("both_rounds", "log_nmse")
    )
    scheme, step = scheme_of(both), (1, 0, torch.device("cpu"))
    last = final.training_loss(scheme, *step)
    errors = iter([torch.tensor(0.1), torch.tensor(1000.0)])
    assert both.training_loss(scheme, *step) > last
    monkeypatch.setattr(losses, "nmse", lambda *_, **__: next(errors))
    torch.testing.assert_close(both.training_loss(scheme, *step), torch.tensor((30 - 10) / 2))


def test_the_calibrations_loss_does_not_follow_the_scores_against_the_truth(monkeypatch):
    trials = trials_of("experiment=calibration")
    scheme = scheme_of(trials)
    honest = trials.training_loss(scheme, 1, 0, torch.device("cpu"))
    monkeypatch.setattr(losses, "nmse", lambda *_, **__: torch.tensor(torch.nan))
    assert honest.requires_grad
    assert trials.training_loss(scheme, 1, 0, torch.device("cpu")) == honest


def test_cdl_links_have_no_number_of_paths():
    assert trials_of().test_paths() == 2
    assert trials_of("channel.model=cdl", "channel.delay_spread=1e-9").test_paths() is None
