import math
from pathlib import Path

import pytest
import torch
from torch import nn

import torchce
from torchce.study.evaluate import COMMAND
from torchce.study.evaluation import plots, report
from torchce.study.evaluation.simulation import Simulation
from torchce.study.scoring.results import read_results

HERE = "tests.study.evaluation.test_cases_and_time"
QUICK = ["snr_db=20", "trials=2", "batch_size=2", "out=out"]
NOMP = ["estimators=nomp", "schemes.nomp.model.overhead=12", "schemes.nomp.model.max_paths=3"]


class Oracle(nn.Module):
    """Sends ten symbols, and returns the truth: turned, held still, or that of its first call."""

    def __init__(self, system, turn=0.0, still=False):
        super().__init__()
        self.system, self.turn, self.still = system, turn, still

    def forward(self, channel, snr_db, generator=None, previous=None):
        air = torchce.Air(channel, self.system, snr_db, generator)
        air.downlink(torch.ones(10, self.system.bs.antennas, 1), torch.ones(48, 1))
        gain = channel.gain * complex(math.cos(self.turn), math.sin(self.turn))
        doppler = None if self.still else channel.doppler
        paths = torchce.Paths(gain, channel.delay, channel.ud, channel.bs, doppler=doppler)
        return torchce.Estimate.from_air(air, paths if previous is None else previous.channel)


def oracle(name="mine", **options):
    model = ",".join(f"{k}:{v}" for k, v in {"_target_": f"{HERE}.Oracle", **options}.items())
    return f"+schemes.{name}.model={{{model}}}"


def scaled(samples, reception, by):
    return by * samples


@pytest.fixture(autouse=True)
def figures(monkeypatch):
    """The plots, which are kept and not rendered."""
    drawn = []
    monkeypatch.setattr(report, "write_cards", lambda *_: None)
    monkeypatch.setattr(plots, "save", lambda figure, *_: drawn.append(figure) or [])
    return drawn


def test_a_case_sets_any_key_by_the_end_of_its_name():
    case = "{cfo:300,hardware:{evm:0.1},beam_squint:true,channel:{max_paths:null},model:clusters"
    arguments = [f"+cases={{a:{case},overhead:9,score_after:1e-3}},b:{{}}}}", "system.users=2"]
    arguments += ["system.hardware.adc_bits=4", "estimators=[nomp,closed_loop]"]
    simulation = Simulation(COMMAND.compose(arguments))
    a, b = simulation.systems.values()
    assert b == torchce.System(users=2, hardware={"adc_bits": 4})
    assert a.hardware == torchce.Hardware(cfo=300, evm=0.1, adc_bits=4) and a.beam_squint
    assert [str(each) for each in simulation.channels.values()] == [
        "random clusters",
        "random paths",
    ]
    assert [simulation.estimators["nomp", case].overhead for case in "ab"] == [9, 198]
    assert [each.after for each in simulation.scorers.values()] == [1e-3, 0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["+cases={a:{hardware:{bits:3}}}"], "cases.a sets hardware.bits, but"),
        (["+cases={a:{overhead:0}}"], "cases.a.overhead must be an integer"),
        (["x_axis=velocity"], "x_axis must be one of"),
        (["score_after=-1"], "score_after must be a finite number of at least 0"),
        (["published={source:me}"], "published needs a curve"),
        (["published={snr_db:0,nmse_db:{X:1}}"], "published needs a source"),
        (["published={source:me,nmse:{X:1}}"], "no key published.nmse; .* nmse_db"),
        (["published={source:me,snr_db:0,nmse_db:{X:[1,2]}}"], "needs a list of its x values"),
        (["published={source:me,snr_db:[0],nmse_db:{X:[1,2]}}"], "2 values, but snr_db has 1"),
        (["published={source:me,cases:{a:{nmse_db:[1]}}}"], "cases.a.nmse_db must be a mapping"),
        (["system.hardware.impairments=[{_target_:no.such}]"], "cannot load no.such"),
        (["system.hardware.impairments=[mine]"], "needs a _target_"),
        (["study=tracking", "channel.model=cdl"], "study=tracking draws trajectories"),
        (["study=tracking", "channel.file=sample", "tracking.frames=9999"], "has only"),
    ],
)
def test_a_mistake_is_named(run, arguments, message):
    with pytest.raises(ValueError, match=message):
        run(*QUICK, *arguments)


def test_a_held_estimate_ages_until_the_end_of_its_training_and_later(run, small, capsys):
    schemes = [oracle("held", still=True), oracle("moving"), "estimators=[held,moving]"]
    cases = "+cases={now:{},later:{score_after:1.5e-6}}"
    metrics = "metrics=[nmse,spectral_efficiency]"
    rows = run(*QUICK, *schemes, cases, "channel.speed=30", "precision=double", metrics, plots=True)
    now, exact, later, _ = rows
    assert [now["scored_at"], later["scored_at"]] == pytest.approx([1.5e-6, 3e-6])
    # A small turn gives an error that grows with the square of the time.
    assert later["nmse_db"] - now["nmse_db"] == pytest.approx(20 * math.log10(2), abs=0.01)
    assert exact["nmse_db"] < -120 and abs(exact["spectral_efficiency_loss"]) < 1e-9
    for text in (capsys.readouterr().out, Path("out/table.md").read_text()):
        assert "scored at the end of its training" in text and "0.0015 ms after" in text
        assert "common phase" not in text


def test_one_phase_is_forgiven_only_where_oscillators_drift(run):
    cases = "+cases={ideal:{},drifting:{cfo:100}}"
    ideal, drifting = run(*QUICK, oracle(turn=math.pi / 3), "estimators=mine", cases)
    assert ideal["nmse_db"] == pytest.approx(0, abs=1e-3) and "remark" not in ideal
    assert drifting["nmse_db"] < -100 and "one common phase is forgiven" in drifting["remark"]
    assert read_results(Path("out/results.csv"))[1]["remark"] == drifting["remark"]


def test_cases_join_into_curves_with_a_panel_for_what_else_differs(run, figures):
    cases = "+cases={a:{speed:9},b:{speed:3},c:{speed:9,evm:0.1},d:{speed:3,evm:0.1}}"
    schemes = [oracle(still=True), oracle("other", turn=1), "estimators=[mine,other]"]
    rows = run(*QUICK, *schemes, cases, "x_axis=speed", plots=True)
    panels = figures[0].axes[:2]
    assert [axes.get_title().split(",")[0] for axes in panels] == ["evm=0.0", "evm=0.1"]
    expected = [[3, rows[2]["nmse_db"]], [9, rows[0]["nmse_db"]]]
    assert panels[0].lines[0].get_xydata().tolist() == expected
    assert "against the speed (m/s)" in Path("out/table.md").read_text()
    run(*QUICK, *schemes, cases, "x_axis=case", plots=True)
    assert [tick.get_text() for tick in figures[1].axes[0].get_xticklabels()] == list("abcd")


@pytest.mark.long
def test_published_curves_stand_beside_ours_at_their_own_snr_only(run, figures):
    published = (
        "published={source:Theirs,num_paths:2,snr_db:20,overhead:[8,16],nmse_db:{X:[-1,-2]}}"
    )
    arguments = [*QUICK, *NOMP, "+cases={a:{overhead:8},b:{overhead:16}}", "x_axis=overhead"]
    rows = run(*arguments, published, plots=True)
    ours, theirs = (line.get_xydata().tolist() for line in figures[0].axes[0].lines)
    assert ours == [[row["overhead"], row["nmse_db"]] for row in rows]
    assert theirs == [[8, -1], [16, -2]] and "Theirs" in Path("out/table.md").read_text()
    assert [row["note"] for row in read_results(Path("out/results.csv"))] == ["", ""]
    run(*arguments, published, "snr_db=0", "out=other", plots=True)
    assert "Theirs" not in Path("other/table.md").read_text()


def dashed(axes):
    return [line.get_xydata().tolist() for line in axes.lines if line.get_linestyle() == "--"]


def test_published_curves_of_any_metric_keep_to_their_case_also_when_merged(run, figures):
    of_b = "{b:{spectral_efficiency:{Y:[3,4,5]}}}"
    of_all = "snr_db:[0,10,20],spectral_efficiency:{X:[1,null,2]}"
    published = f"published={{source:Theirs,{of_all},cases:{of_b}}}"
    study = [*QUICK, oracle(), "estimators=mine", "+cases={a:{},b:{evm:0.1}}", published]
    run(*study, "metrics=spectral_efficiency", plots=True)
    run(*study, "metrics=spectral_efficiency", "seed=1", "out=other")
    run("merge=[out,other]", "out=both", plots=True)
    x, y = [[0, 1], [20, 2]], [[0, 3], [10, 4], [20, 5]]
    assert [dashed(axes) for axes in figures[0].axes[:2]] == [[x], [x, y]]
    assert [dashed(axes) for axes in figures[1].axes[:4]] == [[x], [x, y]] * 2
    assert "Theirs" in Path("both/table.tex").read_text()


def test_published_curves_join_finished_results_on_any_axis(run, figures, points):
    study = [*QUICK, oracle(), "estimators=mine", "+cases={a:{evm:0.1},b:{evm:0.2}}", "x_axis=evm"]
    run(*study)
    run(*study, "published={source:Theirs,evm:[0.1,0.3],nmse_db:{mine:[-2,-1]}}", plots=True)
    assert dashed(figures[0].axes[0]) == [[[0.1, -2], [0.3, -1]]] and len(points) == 2
    assert "mine (published)" in Path("out/table.md").read_text()


def test_a_checkpoint_meets_the_commands_hardware_and_a_users_impairment(run, small):
    torchce.save_estimator(torchce.NOMP(small, overhead=12, max_paths=3), "nomp.ckpt")
    own = f"system.hardware.impairments=[{{_target_:{HERE}.scaled,by:0.5}}]"
    built, loaded = run(*QUICK, *NOMP, "checkpoint=nomp.ckpt", own, "snr_db=40")
    assert loaded["nmse_db"] == built["nmse_db"] == pytest.approx(-6.02, abs=0.1)


def test_the_impairments_of_someone_elses_run_need_trust():
    config = COMMAND.compose([f"system.hardware.impairments=[{{_target_:{HERE}.scaled,by:1}}]"])
    config.run = "theirs"
    with pytest.raises(ValueError, match=rf"add 'trust=\[{HERE}.scaled\]'"):
        Simulation(config)
    config.trust = f"{HERE}.scaled"
    assert len(Simulation(config).systems[""].hardware.impairments) == 1


def test_a_scheme_that_remembers_gets_its_last_estimate_frame_by_frame(run, figures):
    tracking = ["study=tracking", "tracking.frames=3", "tracking.frame_time=1e-5", "trials=3"]
    rows = run(*QUICK, *tracking, oracle(), "estimators=mine", "precision=double", plots=True)
    first, second, third = (row["nmse_db"] for row in rows)
    assert first < -120 and third - second == pytest.approx(6.02, abs=0.05)
    assert figures[0].axes[0].lines[0].get_xdata().tolist() == [0, 0.01, 0.02]
    assert [row["trials"] for row in rows] == [3] * 3


def test_a_files_links_are_frames_in_their_order(run, small, rng):
    drive = torchce.sample_paths(small, 2, 1, generator=rng)[[0, 0, 0, 1, 1, 1, 0]]
    drive.gain = drive.gain * torch.tensor([1, 1j, -1, 1, 1j, -1, 1])[:, None]
    torchce.save_paths("drive.npz", drive)
    tracking = ["study=tracking", "tracking.frames=3", "channel.file=drive.npz", "trials=4"]
    errors = [
        row["nmse_db"] for row in run(*QUICK, *tracking, oracle(), "estimators=mine", plots=True)
    ]
    assert errors[0] < -100 and errors[1:] == pytest.approx([3.01, 6.02], abs=0.01)


def test_the_bound_is_that_of_the_time_of_scoring(run):
    bound = ["estimators=nomp_bound", "schemes.nomp_bound.model.overhead=12", "channel.speed=10"]
    cases = "+cases={a:{score_after:1e-3},b:{score_after:2e-3}}"
    near, far = run(*QUICK, *bound, "system.max_speed=10", cases, "snr_db=60")
    # So far ahead, the error is that of the Doppler shifts.
    assert far["nmse_db"] - near["nmse_db"] == pytest.approx(6.02, abs=0.05)


@pytest.mark.long
@pytest.mark.parametrize("experiment", ["terahertz", "mobility", "hardware", "tracking"])
def test_an_experiment_gives_its_schemes_the_link_of_each_case(experiment):
    simulation = Simulation(COMMAND.compose([f"experiment={experiment}"]))
    for (_, case), estimator in simulation.estimators.items():
        config = simulation.cases[case]
        speed = config.tracking.speed if experiment == "tracking" else config.channel.speed
        assert estimator.system == simulation.systems[case] and estimator.system.max_speed == speed
