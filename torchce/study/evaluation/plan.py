"""Which points a sweep has: its schemes, systems, path counts and SNRs."""

import math
from dataclasses import asdict
from numbers import Real
from typing import NamedTuple

from torchce.checks import check_choice, check_integer
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.scoring.catalogue import EvaluatedScheme
from torchce.study.scoring.scores import BEAM_METRICS
from torchce.study.settings.keys import as_argument, listed
from torchce.study.settings.schema import build_system
from torchce.study.settings.schemes import foreign_targets
from torchce.system import System

METRICS = ("nmse", *BEAM_METRICS, "parameters", "cost")


class Point(NamedTuple):
    """One row of the results. For a file, `num_paths` is the mean over its links."""

    estimator: str
    case: str
    num_paths: float | None
    snr_db: float


def point_of(row: dict) -> Point:
    """The point that a row of results belongs to."""
    if missing := [column for column in Point._fields if column not in row]:
        raise ValueError(f"these are not the results of a sweep: they have no column {missing[0]}")
    return Point(*(row[column] for column in Point._fields))


def chosen_schemes(config: EvaluateConfig) -> dict[str, EvaluatedScheme]:
    """The schemes of `estimators`, `add` and `checkpoint`, by name."""
    names = listed("estimators", config.estimators, required=False)
    schemes = {}
    for name in map(str, names + listed("add", config.add, required=False)):
        check_choice("each entry of estimators and add", name, config.schemes)
        schemes[name] = scheme = config.schemes[name]
        check_choice(f"schemes.{name}.score", scheme.score, ("estimate", "bound", "perfect"))
        if scheme.seed is not None:
            check_integer(f"schemes.{name}.seed", scheme.seed, 0, 2**63)
        if scheme.trials is not None:
            check_integer(f"schemes.{name}.trials", scheme.trials)
    files = [str(file) for file in listed("checkpoint", config.checkpoint, required=False)]
    for file in files:
        name = "checkpoint" if len(files) == 1 and "checkpoint" not in schemes else file
        schemes[name] = EvaluatedScheme(checkpoint=file)
    if not schemes:
        raise ValueError("there is nothing to evaluate; give estimators= or checkpoint=")
    return schemes


def chosen_system(config: EvaluateConfig) -> System:
    """The config's system. If it comes from a `run`, its impairments must be named in `trust`."""
    named = foreign_targets(asdict(config.system))
    trusted = set(listed("trust", config.trust, required=False))
    if config.run is not None and not named <= trusted:
        raise ValueError(
            f"the system of run={config.run} names impairments that are not torchce's; if they are "
            f"yours, add 'trust={as_argument(sorted(trusted | named))}'"
        )
    return build_system(config.system)


def chosen_metrics(config: EvaluateConfig) -> list[str]:
    """`metrics`, checked."""
    metrics = listed("metrics", config.metrics)
    for metric in metrics:
        check_choice("each entry of metrics", metric, METRICS)
    return metrics


def chosen_snrs(config: EvaluateConfig) -> list[float]:
    """`snr_db`, checked. YAML leaves `inf` as text."""
    snrs = [math.inf if snr == "inf" else snr for snr in listed("snr_db", config.snr_db)]
    for snr in snrs:
        if isinstance(snr, bool) or not isinstance(snr, Real) or not -math.inf < float(snr):
            raise ValueError(f"snr_db must hold decibels, or inf for no noise, got {snr!r}")
    if math.inf in snrs and "spectral_efficiency" in chosen_metrics(config):
        raise ValueError("snr_db must be finite for spectral efficiency, which needs noise")
    return [float(snr) for snr in snrs]


def chosen_counts(config: EvaluateConfig) -> list[int]:
    """`num_paths`, checked."""
    return [check_integer("num_paths", count) for count in listed("num_paths", config.num_paths)]


def chosen_sizes(config: EvaluateConfig) -> list[int]:
    """`array_sizes`, checked."""
    sizes = listed("array_sizes", config.array_sizes)
    return [check_integer("array_sizes", size, 2, 64) for size in sizes]
