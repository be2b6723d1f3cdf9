"""The one way in which both commands run a scheme, score it, and make a row of its results."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchce.channel.factors import Channel
from torchce.channel.paths import Paths
from torchce.checks import check_not_negative
from torchce.estimators.estimate import Estimate
from torchce.metrics.gain import check_qam_order
from torchce.radio.sounding import training_time
from torchce.study.scoring.comparison import caveats, formula_costs
from torchce.study.scoring.quantities import summarise
from torchce.study.scoring.results import Row
from torchce.study.scoring.scores import (
    Scores,
    at_time,
    moves,
    score_beams,
    score_bound,
    score_estimate,
)
from torchce.study.settings.channels import Batch, true_count
from torchce.system import System


@dataclass(frozen=True)
class Scheme:
    """An estimator as it enters a comparison.

    Attributes:
        estimator: Any module that is called as a scheme is.
        known_count: Whether it is given the number of paths.
        score: Its `"estimate"`, the Cramér-Rao `"bound"` of its training, or `"perfect"` CSI.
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
        metrics: Any of `nmse`, the `BEAM_METRICS`, `parameters` and `cost`.
        streams: Data streams, for spectral efficiency.
        after: The seconds from the end of a scheme's training to the time at which it is scored.
        overhead: The training symbols that all schemes should send, if not the system's.
        qam_order: The points of the constellation, for the bit error rate.
    """

    system: System
    metrics: Sequence[str]
    streams: int
    after: float = 0.0
    overhead: int | None = None
    qam_order: int = 16

    def __post_init__(self) -> None:
        check_not_negative("score_after", self.after)
        check_qam_order("qam_order", self.qam_order)

    def score(
        self,
        scheme: Scheme,
        channel: Batch,
        snr_db: float | Tensor,
        generator: torch.Generator,
        num_paths: int | None = None,
        **arguments: Any,
    ) -> tuple[Estimate | None, Scores]:
        """The estimate and its differentiable scores, each `[B]`.

        Args:
            scheme: What runs.
            channel: The links.
            snr_db: A number or `[B]`.
            generator: The source of the noise, on the links' device.
            num_paths: The number of paths, if all links have the same.
            **arguments: Further arguments of the scheme's call.
        """
        if scheme.score == "perfect":
            true = at_time(channel, self.after)
            return None, self._score_beams(true, true, snr_db)
        system, device = self.system, generator.device
        began = self._clock(device)
        estimate = self.run(scheme, channel, snr_db, generator, num_paths, **arguments)
        seconds = (self._clock(device) - began) / len(channel)
        scored_at = self.scored_at(scheme, estimate, channel)
        at = scored_at or 0.0
        if scheme.score == "bound":
            assert isinstance(channel, Paths)
            scores = score_bound(estimate, channel, system, snr_db, self.metrics, at)
        else:
            scores = score_estimate(estimate, channel, system, snr_db, self.metrics, at)
            scores |= self._score_beams(at_time(estimate.channel, at), at_time(channel, at), snr_db)
            if "cost" in self.metrics:
                scores["seconds"] = torch.full((len(channel),), seconds, device=device)
        if scored_at is not None:
            scores["scored_at"] = torch.full((len(channel),), at, dtype=torch.double, device=device)
        return estimate, scores

    def run(
        self,
        scheme: Scheme,
        channel: Batch,
        snr_db: float | Tensor,
        generator: torch.Generator,
        num_paths: int | None = None,
        **arguments: Any,
    ) -> Estimate:
        """The estimate alone, with the arguments of `score`."""
        if scheme.known_count:
            most = getattr(scheme.estimator, "max_paths", self.system.max_paths)
            arguments["num_paths"] = (
                true_count(channel, self.system).clamp_max(most) if num_paths is None else num_paths
            )
        estimate = scheme.estimator(channel, snr_db, generator=generator, **arguments)
        if not hasattr(estimate, "channel"):
            raise TypeError(
                f"{type(scheme.estimator).__name__} returned a {type(estimate).__name__}, but a "
                "scheme returns an object with .channel, such as Estimate.from_air(air, channel)"
            )
        return estimate

    def scored_at(self, scheme: Scheme, estimate: Estimate, channel: Batch) -> float | None:
        """The seconds from the first training symbol to the scoring; `None` if nothing changes."""
        if self.system.hardware.drifts or moves(channel) or moves(estimate.channel):
            return self._training_time(scheme.estimator, estimate) + self.after
        return None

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
            # A scheme may state more pilot symbols than it transmitted, but not fewer.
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
            row["scored_at"] = float(scores["scored_at"].max())
        if remark := self._remark(scores):
            row["remark"] = remark
        return row | {"label": scheme.label or point["estimator"], "note": "; ".join(notes)}

    def _score_beams(self, found: Channel, true: Channel, snr_db: float | Tensor) -> Scores:
        return score_beams(
            found, true, self.system, snr_db, self.metrics, self.streams, self.qam_order
        )

    def _training_time(self, estimator: nn.Module, estimate: Estimate) -> float:
        """The duration of the soundings, or else of the overhead that the scheme states."""
        own = getattr(estimator, "system", None)
        system = own if isinstance(own, System) else self.system
        if soundings := getattr(estimate, "soundings", ()):
            return training_time(soundings, system)
        return (getattr(estimator, "overhead", None) or system.overhead) * system.symbol_time

    def _remark(self, scores: Scores) -> str:
        """How these scores were taken, for a caption."""
        said = []
        if "scored_at" in scores:
            when = f"{1e3 * self.after:g} ms after" if self.after else "at"
            said += [f"Where a link changes, each scheme is scored {when} the end of its training."]
            if self.system.hardware.drifts:
                said += ["Where oscillators drift, one common phase is forgiven for each link."]
        if "bit_error_rate" in scores:
            said += [f"The data is one stream of uncoded {self.qam_order}-QAM, with unit power."]
        return " ".join(said)

    def _clock(self, device: torch.device) -> float:
        if device.type == "cuda" and "cost" in self.metrics:
            torch.cuda.synchronize(device)
        return time.perf_counter()
