"""The one way in which both commands run a scheme, score it, and make a row of its results."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchce.channel.paths import Paths
from torchce.estimators.estimate import Estimate
from torchce.study.scoring.comparison import caveats, formula_costs
from torchce.study.scoring.quantities import summarise
from torchce.study.scoring.results import Row
from torchce.study.scoring.scores import Scores, score_bound, score_efficiency, score_estimate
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
    """

    system: System
    metrics: Sequence[str]
    streams: int

    def score(
        self,
        scheme: Scheme,
        channel: Batch,
        snr_db: float | Tensor,
        generator: torch.Generator,
        num_paths: int | None = None,
    ) -> tuple[Estimate | None, Scores]:
        """The estimate and its differentiable scores, each `[B]`.

        Args:
            scheme: What runs.
            channel: The links.
            snr_db: A number or `[B]`.
            generator: The source of the noise, on the links' device.
            num_paths: The count of every link, where they share one.
        """
        system, streams = self.system, self.streams
        if scheme.score == "perfect":
            return None, score_efficiency(channel, channel, system, snr_db, streams)
        told = {}
        if scheme.known_count:
            told["num_paths"] = true_count(channel, system) if num_paths is None else num_paths
        began = self._clock(generator.device)
        estimate = scheme.estimator(channel, snr_db, generator=generator, **told)
        seconds = (self._clock(generator.device) - began) / len(channel)
        if not hasattr(estimate, "channel"):
            raise TypeError(
                f"{type(scheme.estimator).__name__} returned a {type(estimate).__name__}, but a "
                "scheme returns an object with .channel, such as Estimate.from_air(air, channel)"
            )
        if scheme.score == "bound":
            assert isinstance(channel, Paths)
            return estimate, score_bound(estimate, channel, system, snr_db, self.metrics)
        scores = score_estimate(estimate, channel, system, snr_db, self.metrics)
        if "spectral_efficiency" in self.metrics:
            scores |= score_efficiency(estimate.channel, channel, system, snr_db, streams)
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
        notes = [*caveats(scheme.estimator, row.get("overhead"), self.system), *notes]
        return row | {"label": scheme.label or point["estimator"], "note": "; ".join(notes)}

    def _clock(self, device: torch.device) -> float:
        if device.type == "cuda" and "cost" in self.metrics:
            torch.cuda.synchronize(device)
        return time.perf_counter()
