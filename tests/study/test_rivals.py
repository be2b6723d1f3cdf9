"""The schemes that both commands know by name, and those of a stored run."""

import re
import shutil
from pathlib import Path

import pytest
import torch
import yaml

import torchce
from tests.study.commands import QUICK, column, evaluating, training
from tests.study.training.parts import WITH_UNUSUAL
from torchce.study import evaluate, train
from torchce.study.evaluation.simulation import Simulation
from torchce.study.scoring.catalogue import built_in_schemes

pytestmark = pytest.mark.usefixtures("empty_folder_and_no_plots")
FITTED = "model._target_=tests.study.test_rivals.Fitted"


def directions(paths):
    return set(map(tuple, paths.bs[:, 0].tolist()))


class Fitted(torchce.LeastSquares):
    """Keeps the links that it is fitted to, and those that it is scored on."""

    def __init__(self, system, channels):
        super().__init__(system, overhead=2)
        Fitted.examples, Fitted.scored = directions(channels), set()

    def forward(self, channel, snr_db, generator=None):
        Fitted.scored |= directions(channel)
        return super().forward(channel, snr_db, generator)


def composed(*arguments):
    return evaluate.COMMAND.compose(arguments)


@pytest.fixture
def stored():
    """A run of version 0.1.0, and a way to change its config."""
    shutil.copytree(Path(__file__).parent / "data" / "format_1" / "training", "run")
    file = Path("run/config.yaml")

    def change(**groups):
        config = yaml.safe_load(file.read_text())
        for name, values in groups.items():
            config[name] |= values
        file.write_text(yaml.safe_dump(config))

    return change


@pytest.mark.long
@pytest.mark.parametrize("source", ["channel.model=paths", "channel.file=sample"])
def test_a_fitted_scheme_is_never_scored_on_its_examples(source, capsys):
    many = ["trials=300", "batch_size=300"]
    (row,) = evaluating(f"+schemes.a.{FITTED}", "estimators=a", source, *many)
    assert len(Fitted.scored) > 40 and not Fitted.scored & Fitted.examples
    assert "fitted to" in row["note"]
    assert ("channel.split=test" in capsys.readouterr().out) == ("file" in source)
    training(f"+baselines.a.{FITTED}", "~baselines.adaptive", source, "test.trials=20")
    assert len(Fitted.scored) > 20 and not Fitted.scored & Fitted.examples


def test_a_worker_takes_over_the_fit_and_still_scores_only_held_out_links():
    config = composed(*QUICK, f"+schemes.a.{FITTED}", "estimators=a", "+cases={a:{file:sample}}")
    first = Simulation(config)
    Fitted.examples = None
    worker = Simulation(config, first.fits)
    assert Fitted.examples is None and isinstance(worker.estimators["a", "a"], Fitted)
    assert worker.split("a") == "test"


def test_the_training_links_are_refused_for_a_fitted_scheme():
    with pytest.raises(ValueError, match=r"lmmse: it is fitted to .* channel\.split=test"):
        evaluating("estimators=lmmse", "channel.file=sample", "channel.split=train")


@pytest.mark.long
@pytest.mark.filterwarnings("ignore:.*past the cyclic prefix")
def test_each_case_has_the_statistics_of_its_own_cdl_model(monkeypatch):
    monkeypatch.setattr("torchce.study.settings.schemes._EXAMPLES", 4)
    cdl = [*QUICK, "estimators=lmmse", "channel.model=cdl"]
    both = Simulation(composed(*cdl, "+cases={a:{cdl:A},d:{cdl:D}}")).estimators
    alone = Simulation(composed(*cdl, "channel.cdl=D")).estimators["lmmse", ""]
    assert torch.equal(both["lmmse", "d"].covariance.power, alone.covariance.power)
    assert both["lmmse", "a"].covariance.power.shape != alone.covariance.power.shape


@pytest.mark.filterwarnings("ignore:.*past the cyclic prefix")
def test_lmmse_loses_if_the_arrays_turn_after_its_fit(monkeypatch):
    monkeypatch.setattr("torchce.study.settings.schemes._EXAMPLES", 16)
    turned = ["channel.model=cdl", "channel.cdl=D", "channel.ud_orientation=[3.6,0,0]"]
    stale = "+schemes.stale={model:{_target_:torchce.LMMSE},fit_channel:{ud_orientation:null}}"
    fresh, stale = evaluating(*turned, stale, "estimators=[lmmse,stale]", "snr_db=-10")
    assert stale["nmse_db"] > fresh["nmse_db"] + 5 and "ud_orientation=null" in stale["note"]


@pytest.mark.long
def test_fit_channel_may_list_several_sources_in_both_commands():
    variants = "fit_channel=[{sector_deg:0},{model:clusters}]"
    (row,) = evaluating(f"+schemes.a.{FITTED}", f"+schemes.a.{variants}", "estimators=a")
    assert (0, 0) in Fitted.examples and len(Fitted.examples) == 1 + 512
    assert "1,024 other links, with sector_deg=0 or model=clusters" in row["note"]
    baseline = [f"+baselines.a.{FITTED}", "+baselines.a.fit_channel={sector_deg:0}"]
    training(*baseline, "~baselines.adaptive", "channel.file=sample")
    assert Fitted.examples == {(0, 0)}


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("lmmse", "{file:sample}", "other than file"),
        ("lmmse", "[]", "must be a mapping"),
        ("lmmse", "{cdl:C}", "cdl=C has no meaning"),
        ("lmmse", "[{},{phase_error_deg:5}]", "only links between ideal arrays"),
        ("ls", "{sector_deg:5}", "ls: it is not fitted to any channels"),
    ],
)
def test_a_mistake_in_fit_channel_is_named(name, value, message):
    with pytest.raises(ValueError, match=message):
        evaluating(f"estimators={name}", f"schemes.{name}.fit_channel={value}")


@pytest.mark.long
def test_both_commands_take_the_same_names():
    names = ["paper", "closed_loop", "orthogonal", "sector_beams", "ls", "lmmse"]
    listed, sector = f"[{','.join(names)}]", "channel.sector_deg=10"
    training(f"add={listed}", "~baselines.adaptive", sector, "out=run")
    trained = dict(
        zip(*(column("run/test.csv", it) for it in ("estimator", "nmse_db")), strict=True)
    )
    named = {row["estimator"]: row["nmse_db"] for row in evaluating(f"estimators={listed}", sector)}
    for error in (trained, named):
        assert error["paper"] == error["closed_loop"] != error["orthogonal"]
        assert error["lmmse"] < error["ls"] - 5 and error["sector_beams"] < error["paper"]
    rivals = composed("run=run").schemes
    assert rivals["sector_beams"].parts == composed(sector).schemes["sector_beams"].parts


def test_the_help_and_the_manual_name_every_scheme():
    root = Path(__file__).parents[2]
    for page in ("conf/evaluate/config.yaml", "docs/schemes.md"):
        words = set(re.findall(r"\w+", (root / page).read_text(encoding="utf-8")))
        assert built_in_schemes().keys() <= words


def test_a_baseline_is_added_key_by_key_or_by_its_name_alone():
    own = ["+baselines.a.design.solver=ls", "+baselines.a.known_count=true", "+baselines.nomp={}"]
    baselines = train.COMMAND.compose(own).baselines
    assert (baselines["a"].design.solver, baselines["a"].known_count) == ("ls", True)
    assert baselines["nomp"].model["_target_"] == "torchce.NOMP"


def test_a_users_scheme_may_have_the_name_of_a_built_in_one():
    own, built_in = evaluating(
        "+schemes.ls.design.solver=ls", "schemes.paper.design.solver=ls", "estimators=[ls,paper]"
    )
    assert (own["label"], own["nmse_db"]) == ("ls", built_in["nmse_db"])
    mine = composed("+schemes.lmmse.model._target_=mine.LMMSE").schemes["lmmse"]
    assert mine.model == {"_target_": "mine.LMMSE"}


@pytest.mark.long
def test_a_stored_run_is_compared_with_its_start_and_its_rivals(stored):
    rows = evaluate.evaluate(composed("run=run", "workers=1", "device=cpu"))
    found = {(row["estimator"], row["snr_db"]): row["nmse_db"] for row in rows}
    names = ["learned", "start", "paper", "known_count"]
    assert list(found) == [(name, snr_db) for name in names for snr_db in (0, 10)]
    by_hand = evaluating(
        "estimators=[centred_count,paper,known_count]",
        "schemes.centred_count.design.threshold=10",
        "checkpoint=run/best.ckpt",
    )
    assert [row["nmse_db"] for row in by_hand] == [found[name, 0] for name in names[1:] + names[:1]]


@pytest.mark.long
def test_keys_that_are_given_come_before_the_runs(stored):
    stored(channel={"sector_deg": 20.0, "beam_squint": True})
    config = composed("run=run", "num_paths=3", "channel.sector_deg=60", "schemes.paper.trials=2")
    assert (config.num_paths, config.channel.sector_deg, config.channel.beam_squint) == (
        3,
        60,
        True,
    )
    assert (config.schemes["paper"].trials, config.snr_db) == (2, [0, 10])
    figure = composed("run=run", "experiment=fig5")
    assert (figure.estimators[:2], figure.num_paths) == (["learned", "closed_loop"], [3, 5])
    for source in ("channel.file=sample", "channel.model=cdl"):
        assert composed("run=run", source).channel == composed(source).channel


@pytest.mark.long
def test_a_run_on_a_file_is_scored_on_the_links_that_it_held_out(stored):
    stored(channel={"file": "old.npz", "test_share": 0.4})
    for channel in (composed("run=run").channel, composed("run=run", "channel.file=moved").channel):
        assert (channel.split, channel.test_share) == ("test", 0.4)
    assert composed("run=run", "channel.model=clusters").channel.file is None


@pytest.mark.long
def test_a_runs_start_has_the_random_weights_that_it_had():
    training(*WITH_UNUSUAL, "~baselines.paper", "rates.other=1e-30", "seed=5", "out=run")
    with pytest.raises(ValueError, match=r"'trust=\[tests.study.training.parts.Unusual\]'"):
        composed("run=run")
    config = composed("run=run", "trust=tests.study.training.parts.Unusual")
    start = Simulation(config).estimators["start", ""]
    assert torch.equal(start.block.cpu(), torch.load("run/last.ckpt")["weights"]["block"])


@pytest.mark.parametrize(
    "model",
    [
        {"_target_": "os.mkdir", "path": "made"},
        {"_target_": "torchce.study.settings.schemes.os.mkdir", "path": "made"},
        {"_target_": "torchce.save_paths"},
        {"_target_": "torchce.NOMP", "seed": [{"_target_": "os.mkdir", "path": "made"}]},
        {"_target_": "torchce.NOMP", "seed": "${oc.env:USER}"},
    ],
)
def test_a_runs_config_builds_nothing_but_torchces_modules(stored, model):
    stored(baselines={"other": {"model": model}})
    with pytest.raises(ValueError, match=r"names code that is not|not the config that a training"):
        evaluating("run=run")
    assert not Path("made").exists()


def test_a_folder_without_a_training_run_is_refused():
    shutil.copytree(Path(__file__).parent / "data" / "format_1" / "evaluation", "results")
    with pytest.raises(ValueError, match="not the config that a training run stores"):
        composed("run=results")
    with pytest.raises(FileNotFoundError, match=r"run=absent holds no config\.yaml"):
        composed("run=absent")
