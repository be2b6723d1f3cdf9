"""Scores in decibels, and the rows of the final test."""

from torchce.study.scoring.results import Row
from torchce.study.scoring.scorer import Scheme
from torchce.study.training.config import LEARNED
from torchce.study.training.trials import HeldOutScores, Trials


def median_db(scores: HeldOutScores) -> list[float]:
    """The median NMSE at each SNR."""
    return (10 * scores.metrics["nmse"].quantile(0.5, 1).log10()).tolist()


def mean_db(scores: HeldOutScores) -> list[float]:
    """The mean NMSE at each SNR."""
    return (10 * scores.metrics["nmse"].mean(1).log10()).tolist()


def result_rows(
    schemes: dict[str, Scheme], scores: dict[str, HeldOutScores], trials: Trials
) -> list[Row]:
    """A row for each SNR and scheme, with how much lower the learned scheme's median NMSE is."""
    rows, groups, num_paths = [], trials.test_groups(), trials.test_paths()
    for place, snr_db in enumerate(scores[LEARNED].snr_db):
        learned = median_db(scores[LEARNED])[place]
        for name, each in scores.items():
            point = {"estimator": name, "case": "", "num_paths": num_paths, "snr_db": snr_db}
            values = {metric: value[place] for metric, value in each.metrics.items()}
            gain = None if name == LEARNED else median_db(each)[place] - learned
            rows.append(trials.scorer.row(point, schemes[name], values, groups) | {"gain_db": gain})
    return rows
