"""The one way in which both commands run a scheme, score it, and make a row of its results."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchce.channel.paths import Paths
from torchce.checks import check_not_negative
from torchce.estimators.estimate import Estimate
from torchce.radio.sounding import training_time
from torchce.study.scoring.comparison import caveats, formula_costs
from torchce.study.scoring.quantities import summarise
from torchce.study.scoring.results import Row
from torchce.study.scoring.scores import (
    Scores,
    moves,
    score_bound,
    score_efficiency,
    score_estimate,
)
from torchce.study.settings.channels import Batch, true_count
from torchce.system import System


@dataclass(frozen=True)
class Scheme:
    """An estimator as it enters a comparison.

    Attributes:
        estimator: Any module with the one call.
        known_count: Whether it is told the number of paths.
        score: Its `"estimate"`, the Cramér-Rao `"bound"` of its training, or `"perfect"` knowledge.
        label: Its name in a legend, if not its key.
    """

    estimator: nn.Module
    known_count: bool = False
    score: str = "estimate"
    label: str | None = None


@dataclass(frozen=True)
class Scorer:
    """What is measured, and on which link.

    Attributes:
        system: The link.
        metrics: Any of `nmse`, `spectral_efficiency`, `parameters` and `cost`.
        streams: Data streams, for spectral efficiency.
        after: The seconds from the end of a scheme's training to the time at which it is scored.
        overhead: The training symbols that all schemes should send, if not the system's.
    """

    system: System
    metrics: Sequence[str]
    streams: int
    after: float = 0.0
    overhead: int | None = None

    def __post_init__(self) -> None:
        check_not_negative("score_after", self.after)

    def score(
        self,
        scheme: Scheme,
        channel: Batch,
        snr_db: float | Tensor,
        generator: torch.Generator,
        num_paths: int | None = None,
        **told: Any,
    ) -> tuple[Estimate | None, Scores]:
        """The estimate and its differentiable scores, each `[B]`.

        Args:
            scheme: What runs.
            channel: The links.
            snr_db: A number or `[B]`.
            generator: The source of the noise, on the links' device.
            num_paths: The count of every link, where they share one.
            **told: Further arguments of the scheme's call.
        """
        system, streams = self.system, self.streams
        if scheme.score == "perfect":
            return None, score_efficiency(channel, channel, system, snr_db, streams, self.after)
        if scheme.known_count:
            most = getattr(scheme.estimator, "max_paths", system.max_paths)
            known = true_count(channel, system).clamp_max(most) if num_paths is None else num_paths
            told["num_paths"] = known
        began = self._clock(generator.device)
        estimate = scheme.estimator(channel, snr_db, generator=generator, **told)
        seconds = (self._clock(generator.device) - began) / len(channel)
        if not hasattr(estimate, "channel"):
            raise TypeError(
                f"{type(scheme.estimator).__name__} returned a {type(estimate).__name__}, but a "
                "scheme returns an object with .channel, such as Estimate.from_air(air, channel)"
            )
        in_time = system.hardware.drifts or moves(channel) or moves(estimate.channel)
        at = self._training_time(scheme.estimator, estimate) + self.after if in_time else 0.0
        when = (
            {
                "scored_at": torch.full(
                    (len(channel),), at, dtype=torch.float64, device=generator.device
                )
            }
            if in_time
            else {}
        )
        if scheme.score == "bound":
            assert isinstance(channel, Paths)
            return estimate, score_bound(estimate, channel, system, snr_db, self.metrics, at) | when
        scores = score_estimate(estimate, channel, system, snr_db, self.metrics, at) | when
        if "spectral_efficiency" in self.metrics:
            scores |= score_efficiency(estimate.channel, channel, system, snr_db, streams, at)
        if "cost" in self.metrics:
            scores["seconds"] = torch.full((len(channel),), seconds, device=generator.device)
        return estimate, scores

    def row(
        self,
        point: dict[str, Any],
        scheme: Scheme,
        scores: Scores,
        groups: Tensor | None,
        notes: Sequence[str] = (),
    ) -> Row:
        """The results of one point.

        Args:
            point: Its `estimator`, `case`, `num_paths` and `snr_db`.
            scheme: What ran.
            scores: Those of all its trials.
            groups: A number for each trial, shared by those that are not independent.
            notes: What else sets this row apart from the others.
        """
        row = point | {"trials": len(next(iter(scores.values())))}
        if scheme.score != "perfect":
            # What went on the air counts, whatever a scheme says of itself.
            sent = int(scores["overhead"].max()) if "overhead" in scores else None
            claims = (getattr(scheme.estimator, "overhead", None), sent)
            row["overhead"] = max((each for each in claims if each is not None), default=None)
        row |= summarise(scores, groups)
        if "cost" in self.metrics and scheme.score == "estimate" and point["num_paths"]:
            row |= formula_costs(scheme.estimator, round(point["num_paths"]))
        notes = [
            *caveats(scheme.estimator, row.get("overhead"), self.system, self.overhead),
            *notes,
        ]
        if "scored_at" in scores:
            row |= {"scored_at": float(scores["scored_at"].max()), "remark": self._remark()}
        return row | {"label": scheme.label or point["estimator"], "note": "; ".join(notes)}

    def _training_time(self, estimator: nn.Module, estimate: Estimate) -> float:
        """By the air's clock, or else by the symbols that the scheme says it sends."""
        own = getattr(estimator, "system", None)
        system = own if isinstance(own, System) else self.system
        if soundings := getattr(estimate, "soundings", ()):
            return training_time(soundings, system)
        return (getattr(estimator, "overhead", None) or system.overhead) * system.symbol_time

    def _remark(self) -> str:
        when = f"{1e3 * self.after:g} ms after" if self.after else "at"
        remark = f"Where a link changes, each scheme is scored {when} the end of its training."
        if self.system.hardware.drifts:
            remark += " Where oscillators drift, one common phase is forgiven for each link."
        return remark

    def _clock(self, device: torch.device) -> float:
        if device.type == "cuda" and "cost" in self.metrics:
            torch.cuda.synchronize(device)
        return time.perf_counter()
