"""Held-out scores as the numbers that are logged, and as the rows of the final test."""

import statistics
from collections.abc import Callable
from dataclasses import dataclass

from torchce.study.scoring.results import Row
from torchce.study.scoring.scorer import Scheme
from torchce.study.training.config import LEARNED, TrainConfig
from torchce.study.training.trials import HeldOutScores, Trials

VALIDATION_LOSS = "loss/validation"


def median_db(scores: HeldOutScores) -> list[float]:
    """The median NMSE at each SNR."""
    return (10 * scores.metrics["nmse"].quantile(0.5, 1).log10()).tolist()


def mean_db(scores: HeldOutScores, metric: str = "nmse") -> list[float]:
    """The mean of a power at each SNR."""
    return (10 * scores.metrics[metric].mean(1).log10()).tolist()


@dataclass(frozen=True)
class Headline:
    """The figure by which a run compares its schemes.

    Attributes:
        name: In a sentence.
        tag: The group of its curves in TensorBoard.
        curve: Gives its value at each SNR, in decibels.
        sign: 1 if more is better, and -1 if less is.
        rank: The validation with the lowest value of this gives `best.ckpt`.
    """

    name: str
    tag: str
    curve: Callable[[HeldOutScores], list[float]]
    sign: int
    rank: Callable[[HeldOutScores], float]

    def lead(self, ours: HeldOutScores, theirs: HeldOutScores) -> list[float]:
        """By how many decibels `ours` is better at each SNR."""
        pairs = zip(self.curve(ours), self.curve(theirs), strict=True)
        return [self.sign * (one - other) for one, other in pairs]


def headline_of(config: TrainConfig) -> Headline:
    """The median NMSE, or the mean beamforming gain where that is the loss."""
    if config.loss == "beamforming_gain":
        return Headline(
            "mean beamforming gain",
            "beamforming_gain_db",
            lambda scores: mean_db(scores, "beamforming_gain"),
            sign=1,
            rank=lambda scores: -float(scores.metrics["beamforming_gain"].mean()),
        )
    return Headline(
        "median NMSE",
        "nmse_median_db",
        median_db,
        sign=-1,
        rank=lambda scores: float(scores.metrics["loss"].mean()),
    )


def tag_of(group: str, snr_db: float) -> str:
    """The tag of a curve or a picture at one SNR."""
    return f"{group}/snr_{snr_db:g}_db"


def scalars_of(scores: HeldOutScores) -> dict[str, float]:
    """One scheme's validation loss, and each of its metrics at each SNR, by tag."""
    curves = {"nmse_median_db": median_db(scores)}
    for metric, values in scores.metrics.items():
        if metric in ("nmse", "beamforming_gain"):
            curves[f"{metric}_db"] = mean_db(scores, metric)
        elif metric not in ("loss", "overhead"):
            curves[metric] = values.mean(1).tolist()
    scalars = {
        tag_of(group, snr_db): value
        for group, curve in curves.items()
        for snr_db, value in zip(scores.snr_db, curve, strict=True)
    }
    if "loss" in scores.metrics:
        scalars[VALIDATION_LOSS] = float(scores.metrics["loss"].mean())
    return scalars


def learned_scalars(scores: dict[str, HeldOutScores], headline: Headline) -> dict[str, float]:
    """The learned scheme's scalars, with its mean lead over each of the others."""
    leads = {
        f"gain_db/over_{name}": statistics.mean(headline.lead(scores[LEARNED], other))
        for name, other in scores.items()
        if name != LEARNED
    }
    return scalars_of(scores[LEARNED]) | leads


def result_rows(
    schemes: dict[str, Scheme], scores: dict[str, HeldOutScores], trials: Trials
) -> list[Row]:
    """A row for each SNR and scheme, with the learned scheme's lead over it as `gain_db`."""
    rows, groups, num_paths = [], trials.test_groups(), trials.test_paths()
    headline = headline_of(trials.config)
    for place, snr_db in enumerate(scores[LEARNED].snr_db):
        for name, each in scores.items():
            point = {"estimator": name, "case": "", "num_paths": num_paths, "snr_db": snr_db}
            values = {metric: value[place] for metric, value in each.metrics.items()}
            lead = None if name == LEARNED else headline.lead(scores[LEARNED], each)[place]
            rows.append(trials.scorer.row(point, schemes[name], values, groups) | {"gain_db": lead})
    return rows
