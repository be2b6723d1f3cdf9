"""Each name of the API reference has an example, which runs as it stands."""

import doctest
import pkgutil
import re
from pathlib import Path

import pytest

REFERENCE = (Path(__file__).parents[1] / "docs" / "api.md").read_text(encoding="utf-8")
PUBLIC = re.findall(r"^::: (\S+)", REFERENCE, re.M)
# Users are handed these, and do not build them. They share the example of what hands them out.
SHOWN_BY = {
    "torchce.estimators.adaptive.AdaptiveEstimate": "torchce.AdaptiveEstimator",
    "torchce.estimators.arrivals.Arrivals": "torchce.ClosedLoopEstimator",
    "torchce.estimators.closed_loop.ClosedLoopEstimate": "torchce.ClosedLoopEstimator",
    "torchce.estimators.tracker.TrackerEstimate": "torchce.Tracker",
    "torchce.metrics.efficiency.Beamformers": "torchce.hybrid_beamformers",
}


@pytest.mark.parametrize("name", sorted({SHOWN_BY.get(name, name) for name in PUBLIC}))
def test_a_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = doctest.DocTestFinder().find(pkgutil.resolve_name(name), name, globs={})
    code = "".join(example.source for test in found for example in test.examples)
    assert name.rpartition(".")[2] in code, f"{name} has no example that uses it"
    runner, report = doctest.DocTestRunner(verbose=False), []
    for test in found:
        runner.run(test, out=report.append)
    assert not runner.failures, "".join(report)
