import csv
import math
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

import torchce
from tests.study.training.parts import TINY, WITH_SPY, Spy, skip_figures
from torchce.study.command import config_folder
from torchce.study.scoring.catalogue import built_in_schemes
from torchce.study.settings.channels import Channels
from torchce.study.train import COMMAND, main, train
from torchce.study.training import board, trials
from torchce.study.training import run as training_run

EXPERIMENTS = sorted(file.stem for file in (config_folder() / "train" / "experiment").iterdir())


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs the command on a tiny system. Drawing the figures would take most of the time."""

    def run(*overrides, out="run", faults=None, figures=False):
        Spy.reset(faults)
        with monkeypatch.context() as patch:
            if not figures:
                skip_figures(patch)
            train(COMMAND.compose([*TINY, f"out={tmp_path / out}", *overrides]))
        return tmp_path / out

    return run


def weights(file):
    return torch.load(file, weights_only=True)["weights"]


def equal(a, b):
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)


def results(folder):
    with open(folder / "test.csv") as stream:
        return {(row["estimator"], float(row["snr_db"])): row for row in csv.DictReader(stream)}


def events(folder, name="learned"):
    return EventAccumulator(str(folder / "tensorboard" / name)).Reload()


def curve(folder, tag, name="learned"):
    return {event.step: event.value for event in events(folder, name).Scalars(tag)}


@pytest.mark.long
@pytest.mark.parametrize("experiment", [it for it in EXPERIMENTS if it != "gmm_cdl"])
def test_every_experiment_moves_all_that_it_learns(run, experiment, monkeypatch, capsys):
    starts, fit = [], training_run.fit

    def watched(trainer, learner):
        parameters = learner.estimator.named_parameters()
        starts.append({name: it.detach().clone() for name, it in parameters if it.requires_grad})
        fit(trainer, learner)

    monkeypatch.setattr(training_run, "fit", watched)
    monkeypatch.setattr("torchce.study.settings.schemes._EXAMPLES", 4)
    # A layer behind one that starts at zero first moves in the second step.
    quick = ["steps=2", "snr_db=0", "validation.snr_db=0", "validation.trials=2", "test.trials=2"]
    chosen = [f"experiment={experiment}"]
    if experiment in ("ping_pong", "ping_pong_3bit", "fixed_beams"):
        chosen.append("system.subcarriers=1")  # With more, the paper's design would be a baseline.
    out = run(*chosen, *quick)
    last, config = weights(out / "last.ckpt"), COMMAND.compose([*TINY, *chosen])
    moved = {name for name, start in starts[0].items() if not torch.equal(start, last[name])}
    assert moved == starts[0].keys() and "gradient" not in capsys.readouterr().err
    if not config.scheme.model and not config.scheme.parts:
        parts = {"threshold" if "threshold" in key else key.partition(".")[0] for key in moved}
        assert parts == set(config.scheme.design.learn)
    assert {name for name, _ in results(out)} == {"learned", "start", *config.baselines}
    assert config.baselines.keys() <= built_in_schemes().keys()
    assert f" {experiment} " in (config_folder() / "train" / "config.yaml").read_text()


def test_an_experiments_sector_gives_way_to_a_file_and_to_cdl():
    assert COMMAND.compose(["experiment=joint"]).channel.sector_deg == 20
    config = COMMAND.compose(["experiment=joint", "channel.file=sample"])
    assert Channels(config.channel, torchce.System()).report is not None
    config = COMMAND.compose(["experiment=joint", "channel.model=cdl"])
    assert "CDL-A" in str(Channels(config.channel, torchce.System()))


# An old Matplotlib calls pyparsing by deprecated names.
@pytest.mark.filterwarnings("error", "ignore::DeprecationWarning:(matplotlib|pyparsing)")
def test_the_default_run_learns_the_threshold_and_shows_it(run, capfd):
    out = run("steps=16", "batch_size=16", "validate_every=16", "rates.threshold=0.3",
              "scheme.design.threshold=100", "snr_db=0", "test.trials=24", "test.batch_size=24",
              figures=True)  # fmt: skip
    rows = results(out)
    median = {name: float(row["nmse_median_db"]) for (name, _), row in rows.items()}
    assert median["learned"] < median["start"] - 5
    assert float(rows["start", 0]["gain_db"]) == pytest.approx(median["start"] - median["learned"])
    assert float(rows["known_count", 0]["paths_found"]) == 2

    tag = "nmse_median_db/snr_0_db"
    learned, start, paper = (curve(out, tag, name) for name in ("learned", "start", "paper"))
    assert learned[0] == start[0] == start[16] and paper[0] == paper[16]
    assert curve(out, "gain_db/over_paper")[16] == pytest.approx(paper[16] - learned[16], abs=1e-4)
    assert list(curve(out, "loss/training")) == list(range(1, 17))
    pictures = ["1_validation/snr_0_db", "figures/beams", "figures/nmse_against_snr"]
    assert sorted(events(out).Tags()["images"] + events(out).Tags()["scalars"])[:3] == pictures
    assert events(out).PluginTagToContent("hparams")

    best = torchce.load_estimator(out / "best.ckpt").ud_receiver.count.threshold(torch.zeros(1))
    assert np.load(out / "design.npz")["threshold_factor"][20] == pytest.approx(best.item())
    printed = capfd.readouterr()
    assert f"{median['learned']:.1f} [" in printed.out and printed.err == ""


@pytest.mark.long
def test_spectral_efficiency_as_the_loss_is_raised(run):
    out = run("experiment=combiner", "loss=spectral_efficiency", "scheme.design.slots=2",
              "snr_db=-10", "steps=20", "validate_every=20", "batch_size=8", "~baselines.paper",
              "test.trials=32", "test.batch_size=32", "precision=double")  # fmt: skip
    rate = {name: float(row["spectral_efficiency"]) for (name, _), row in results(out).items()}
    assert rate["learned"] > rate["start"] + 0.2


@pytest.mark.long
def test_a_stopped_and_resumed_run_ends_where_an_unbroken_one_does(run, tmp_path):
    unbroken = run(*WITH_SPY, out="unbroken")
    assert len({tuple(snr_db.tolist()) for snr_db, _ in Spy.seen}) == 4
    for more, fault in (([], 1), (["resume=true"], 4)):
        with pytest.raises(OSError, match="power"):
            run(*WITH_SPY, *more, faults={fault: "crash"})
    with pytest.raises(ValueError, match="other settings: it ran with batch_size=4, not 5"):
        run(*WITH_SPY, "resume=true", "batch_size=5")
    resumed = run(*WITH_SPY, "resume=true")
    assert len(Spy.seen) == 2
    for name in ("last.ckpt", "best.ckpt"):
        assert equal(weights(resumed / name), weights(unbroken / name))
    assert curve(resumed, "loss/training") == curve(unbroken, "loss/training")
    assert len(events(resumed).Scalars("loss/training")) == 4
    # A finished run is only tested again.
    assert results(run(*WITH_SPY, "resume=true")) == results(unbroken) and not Spy.seen


@pytest.mark.long
def test_the_table_of_hyperparameters_follows_a_resumed_run(run):
    for steps in (1, 2, 3):
        out = run(f"steps={steps}", "snr_db=0", "resume=true")
        row = events(out).PluginTagToContent("hparams")[metadata.SESSION_START_INFO_TAG]
        shown = metadata.parse_session_start_info_plugin_data(row).hparams
        assert shown["steps"].number_value == steps
    assert list(curve(out, "loss/training")) == [1, 2, 3]


@pytest.mark.long
def test_the_picture_of_a_resumed_run_has_every_validation(run, monkeypatch):
    drawn, quick = [], ["experiment=combiner_esprit", "~baselines.adaptive", "snr_db=0"]
    run(*quick, "steps=2")
    skip_figures(monkeypatch)
    monkeypatch.setattr(board, "card", lambda curves, *_: drawn.append(curves) or Figure((1, 1)))
    out = run(*quick, "steps=4", "resume=true", figures=True)
    (_, steps, medians, _), *_ = drawn[-1]
    logged = curve(out, "nmse_median_db/snr_0_db")
    assert steps == [0, 2, 4] and medians == pytest.approx(list(logged.values()))


@pytest.mark.long
def test_the_best_checkpoint_is_the_best_validated_not_the_last(run):
    out = run("experiment=combiner_esprit", "rates.phases=3", "steps=2", "+baselines={same:{}}")
    losses, rows = curve(out, "loss/validation"), results(out)
    assert losses[0] < losses[2]
    best = torchce.load_estimator(out / "best.ckpt")
    assert equal(best.state_dict(), torchce.ClosedLoopEstimator(best.system).state_dict())
    # Equal schemes score alike only if they meet the same channels and noise.
    assert len({rows[name, 10]["nmse_db"] for name in ("learned", "start", "same")}) == 1


@pytest.mark.long
def test_links_of_the_test_never_train_or_validate(run, monkeypatch):
    met = {"train": set(), "validation": set(), "test": set()}
    original = trials.Trials._run

    def watched(self, scheme, channel, snr_db, key):
        met[key[1]] |= set(channel.gain[:, 0].tolist())
        return original(self, scheme, channel, snr_db, key)

    monkeypatch.setattr(trials.Trials, "_run", watched)
    more = [
        "experiment=joint_file",
        "snr_db=0",
        "batch_size=32",
        "test.trials=500",
        "test.batch_size=500",
    ]
    more += ["~baselines.paper", "scheme.design.slots=2", "steps=2"]
    system = torchce.load_estimator(run(*more) / "best.ckpt").system
    splits = Channels(COMMAND.compose(more).channel, system).splits
    assert len(met["test"]) == len(splits["test"]) == pytest.approx(len(splits["all"]) / 4, abs=3)
    assert sum(map(len, met.values())) == len(set.union(*met.values())) and all(met.values())


@pytest.mark.long
def test_what_is_not_finite_stops_the_run_before_it_is_saved(run, tmp_path, monkeypatch):
    with pytest.raises(ValueError, match=r"gradient of ud_receiver.threshold.level .* at step 3"):
        run(*WITH_SPY, faults={3: "gradient"})
    assert torch.load(tmp_path / "run" / "last.ckpt")["training"]["step"] == 2
    monkeypatch.setattr(trials.Trials, "training_loss", lambda *_: torch.tensor(math.inf))
    with pytest.raises(ValueError, match="the loss is inf at step 3"):
        run(*WITH_SPY, "resume=true")


@pytest.mark.long
def test_a_run_replaces_another_only_on_request_and_can_start_from_it(run):
    quick = ["experiment=combiner_esprit", "steps=1", "snr_db=0"]
    out = run(*quick)
    (out / "notes.txt").write_text("mine")
    before = {file: file.read_bytes() for file in out.rglob("*.*")}
    with pytest.raises(FileExistsError, match=r"resume=true.*overwrite=true"):
        run(*quick, "seed=1")
    with pytest.raises(ValueError, match="streams"):
        run(*quick, "overwrite=true", "loss=spectral_efficiency", "streams=9")
    assert before == {file: file.read_bytes() for file in out.rglob("*.*")}

    first = weights(out / "last.ckpt")
    onwards = ["~experiment", f"scheme.checkpoint={out / 'last.ckpt'}", "steps=1", "snr_db=0"]
    with pytest.raises(ValueError, match=r"another system, which has system\.subcarriers=16"):
        run(*onwards, "system.subcarriers=32", out="other")
    run(*onwards, "overwrite=true", "rates.phases=0")
    for key, value in weights(out / "last.ckpt").items():
        assert torch.equal(value, first[key]) != key.endswith("baseband")
    assert (out / "notes.txt").read_text() == "mine"
    assert len(list((out / "tensorboard" / "learned").iterdir())) == 1


@pytest.mark.long
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("stpes=3", "no key stpes; did you mean steps?"),
        ("steps=-1", "steps must be an integer of at least 0"),
        ("snr_db=inf", "snr_db must be a finite number"),
        ("rates.phases=-1", "rates.phases must be"),
        ("scheme.design.learn=[]", "nothing would learn"),
        ("scheme.design.learn=[combiner]", "scheme: each entry of learn must be one of"),
        ("scheme.known_count=true", "threshold cannot learn"),
        ("+baselines={start:{}}", "a baseline's name"),
        ("channel.file=sample channel.test_share=0", "no link in its test split"),
        ("steps=900000000000", "steps must be at most"),
        ("test.trials=900000000000", "test.trials must be at most"),
        ("batch_size=900000", "batch_size=900000 links of"),
        ("add=bound", "each entry of add must be one of"),
        ("+scheme.model._target_=torchce.NOMP", "'~experiment'"),
        ("nodes=2", "srun --nodes=2"),
        ("-m processes=2 seed=0,1", "use processes=1"),
    ],
)
def test_a_mistake_gets_a_short_message(tmp_path, monkeypatch, arguments, message):
    monkeypatch.setattr(sys, "argv", ["train.py", *arguments.split(), f"out={tmp_path}"])
    with pytest.raises(SystemExit) as stop:
        main()
    assert message in stop.value.code and "\n" not in stop.value.code
    assert not list(tmp_path.rglob("*.ckpt"))


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="names Linux's loopback interface")
def test_two_processes_share_a_run(run, tmp_path):
    loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo", "OMP_NUM_THREADS": "1"}
    done = subprocess.run(
        [sys.executable, "-m", "tests.study.training.two_processes", tmp_path],
        cwd=Path(__file__).parents[3],
        env=os.environ | loopback,
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stderr) == (0, "")
    first, second = (torch.load(tmp_path / f"rank{rank}.pt") for rank in range(2))
    for (snr_db, level), (other_snr_db, other) in zip(first["seen"], second["seen"], strict=True):
        assert not torch.equal(snr_db, other_snr_db) and torch.equal(level, other)
    assert not torch.equal(first["seen"][0][1], first["seen"][-1][1])
    last = weights(tmp_path / "unbroken" / "last.ckpt")
    ends = [*first["weights"], *second["weights"]]
    assert len(ends) == 4 and all(equal(each, last) for each in ends)
    assert results(tmp_path / "broken") == results(tmp_path / "unbroken")

    shared, alone = results(tmp_path / "unbroken"), results(run(*WITH_SPY, "steps=1"))
    for key in (("start", 0), ("paper", 10)):
        assert float(shared[key]["nmse_db"]) == pytest.approx(float(alone[key]["nmse_db"]))
    assert done.stdout.count("step 4/4") == 2
    if torch.__version__ < "2.13" and "refusal" in first:
        assert "cannot share a complex parameter" in first["refusal"]
    else:
        own = weights(tmp_path / "own" / "last.ckpt")
        assert equal(first["own"], own) and equal(second["own"], own)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_a_run_on_cuda_resumes_on_the_cpu(run):
    run("experiment=joint", "device=cuda", "steps=2")
    assert ("learned", 0) in results(run("experiment=joint", "resume=true"))
