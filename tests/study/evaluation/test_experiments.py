import math
from pathlib import Path

import pytest
import torch

from torchce.study.evaluate import COMMAND, evaluate
from torchce.study.evaluation.simulation import Simulation

pytestmark = pytest.mark.slow
FIVE = ["closed_loop", "known_count", "random_uplink", "swomp", "omp"]


@pytest.mark.parametrize(
    ("experiment", "estimators", "overheads", "counts"),
    [
        ("fig5", FIVE, {132}, {3, 5}),
        ("fig6", FIVE, {88, 176}, {4}),
        ("fig7", FIVE, {88, 176}, {2, 3, 4, 5, 6}),
        ("fig8", ["perfect", "closed_loop", "swomp", "omp"], {132}, {3, 5}),
        ("table3", ["closed_loop", "swomp", "omp"], {132}, {3}),
    ],
)
def test_each_sweep_has_the_papers_curves_at_equal_overhead(
    experiment, estimators, overheads, counts
):
    simulation = Simulation(COMMAND.compose([f"experiment={experiment}", "add=full_aperture"]))
    assert list(simulation.schemes) == [*estimators, "full_aperture"]
    assert {point.num_paths for point in simulation.points} == counts
    assert {system.overhead for system in simulation.systems.values()} == overheads
    for (_, case), estimator in simulation.estimators.items():
        assert estimator.overhead == simulation.systems[case].overhead


def test_fig7_has_a_curve_for_each_snr(run, monkeypatch):
    from torchce.study.evaluation import plots

    figures = []
    monkeypatch.setattr(plots, "save", lambda figure, *_: figures.append(figure) or [])
    rows = run("experiment=fig7", "estimators=[closed_loop,bound]", "num_paths=[1,2]", plots=True)
    panels = figures[0].axes
    assert [axes.get_title() for axes in panels] == ["T = 88", "T = 176"] * 2
    for axes, column in ((panels[0], "nmse_db"), (panels[2], "nmse_median_db")):
        drawn = {point for line in axes.lines for point in zip(*line.get_data(), strict=True)}
        assert drawn == {(row["num_paths"], row[column]) for row in rows if row["case"] == "T = 88"}
        assert len(axes.lines) == len(axes.collections) == 4


@pytest.mark.parametrize("spacing", ["[0.5,0.5]", "[0.3,0.7]"])
def test_fig4_steers_the_whole_array_at_a_single_path(tmp_path, spacing):
    single = ["experiment=fig4", "num_paths=1", "system.phase_bits=null", f"out={tmp_path}"]
    single.append(f"system.ud_spacing={spacing}")
    rows = evaluate(COMMAND.compose(single))
    gains = {row["panel"]: row["gain_db"] for row in rows if row["path"]}
    assert gains["Multi-beam, 8 x 8"] == pytest.approx(10 * math.log10(64))
    assert gains["Multi-beam, 16 x 16"] == pytest.approx(10 * math.log10(256))
    assert gains["Random, 8 x 8"] < 8
    with pytest.raises(FileExistsError):
        evaluate(COMMAND.compose(single))


def test_fig9_has_omp_about_a_factor_of_the_subcarriers_over_swomp(tmp_path):
    rows = evaluate(COMMAND.compose(["experiment=fig9", f"out={tmp_path}"]))
    counts = torch.tensor([row["operations"] for row in rows]).view(-1, 3)
    assert (counts[:, 2] / counts[:, 1]).median() == pytest.approx(128, rel=0.1)
    assert {row["overhead"] for row in rows} == {88}
    assert Path(tmp_path, "complexity.pdf").exists()
