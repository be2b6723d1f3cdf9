"""A scheme as it enters a comparison: checked to be comparable, and described."""

from typing import Any

from torch import nn

from torchce.estimators.closed_loop import ClosedLoopEstimator
from torchce.estimators.omp import OMP, SWOMP
from torchce.metrics.complexity import closed_loop_cost, omp_cost, swomp_cost
from torchce.study.settings.keys import as_argument, flatten
from torchce.system import System, settings_of

# What makes two schemes see the same channel at the same power.
_COMMON = (
    "bs_array",
    "ud_array",
    "bs_spacing",
    "ud_spacing",
    "subcarriers",
    "pilot_subcarriers",
    "bandwidth",
    "tx_power",
    "beam_squint",
    "hardware",
    "feedback_delay",
)


def check_comparable(name: str, estimator: nn.Module, system: System) -> None:
    """A checkpoint keeps its own system, which must see the same channels."""
    differences = system_differences(estimator, system)
    common = list(_COMMON)
    if system.beam_squint or system.min_range is not None:
        common.append("carrier_frequency")
    if any(key.partition(".")[0] in common for key in differences):
        overrides = " ".join(f"system.{text}" for text in differences.values())
        raise ValueError(f"{name} was made for another system; evaluate it with {overrides}")


def caveats(
    estimator: nn.Module, overhead: int | None, system: System, usual: int | None = None
) -> list[str]:
    """How this estimator's terms differ from the others'. `usual` is their overhead."""
    notes, usual = [], usual or system.overhead
    if differences := system_differences(estimator, system):
        notes.append(f"its own {', '.join(differences.values())}")
    if overhead not in (None, usual):
        notes.append(f"{overhead} training symbols, not {usual}")
    if isinstance(estimator, OMP) and estimator.subcarriers < system.subcarriers:
        notes.append(f"{estimator.subcarriers} of {system.subcarriers} subcarriers")
    return notes


def formula_costs(estimator: nn.Module, num_paths: int) -> dict[str, Any]:
    """The columns that the paper's Tables I and II give, for the schemes that they cover."""
    if isinstance(estimator, OMP | SWOMP):
        formula = omp_cost if isinstance(estimator, OMP) else swomp_cost
        cost = formula(estimator.system, num_paths, estimator.oversampling)
    elif isinstance(estimator, ClosedLoopEstimator) and not estimator.own_parts:
        cost = closed_loop_cost(estimator.system, num_paths)
        if estimator.design.receiver != "esprit":
            return {"feedback_bits": cost.feedback_bits}
    else:
        return {}
    return {name: getattr(cost, name) for name in ("feedback_bits", "storage", "operations")}


def system_differences(estimator: nn.Module, system: System) -> dict[str, str]:
    """The settings in which the estimator's system differs, each as an override would spell it."""
    own = getattr(estimator, "system", None)
    if not isinstance(own, System):
        return {}
    common = flatten(settings_of(system))
    return {
        key: f"{key}={as_argument(value)}"
        for key, value in flatten(settings_of(own)).items()
        if value != common.get(key)
    }
