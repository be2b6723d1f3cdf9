import pytest

from tests.study.training.parts import Spy, skip_figures
from torchce.study.evaluation import report
from torchce.study.evaluation.simulation import Simulation


@pytest.fixture
def empty_folder_and_no_plots(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "plot_metric", lambda *_: [])
    monkeypatch.setattr(report, "write_cards", lambda *_: None)
    skip_figures(monkeypatch)
    Spy.reset()


@pytest.fixture
def points(monkeypatch):
    """The SNR of each batch that is evaluated. One past `points.limit` is interrupted."""

    class Points(list):
        limit = None

    ran, original = Points(), Simulation.run

    def run(simulation, point, start):
        if len(ran) == ran.limit:
            raise KeyboardInterrupt
        ran.append(point.snr_db)
        return original(simulation, point, start)

    monkeypatch.setattr(Simulation, "run", run)
    return ran
