"""The evaluation command: `evaluate.py`, installed as `torchce-evaluate`."""

from collections.abc import Sequence

from omegaconf import DictConfig

from torchce.checks import check_choice
from torchce.study.command import Command
from torchce.study.evaluation.axes import check_axis
from torchce.study.evaluation.beams import run_beams
from torchce.study.evaluation.complexity import run_complexity
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.merge import run_merge
from torchce.study.evaluation.own_schemes import drop_shadowed_schemes, with_own_schemes
from torchce.study.evaluation.record import FREE, stored_config
from torchce.study.evaluation.shipped import with_shipped_settings
from torchce.study.evaluation.sweep import run_sweep
from torchce.study.evaluation.tracking import run_tracking
from torchce.study.evaluation.trained_run import with_run
from torchce.study.scoring.results import Row
from torchce.study.settings.limits import check_sizes

_STUDIES = {
    "sweep": run_sweep,
    "tracking": run_tracking,
    "beams": run_beams,
    "complexity": run_complexity,
}


def evaluate(config: EvaluateConfig) -> list[Row]:
    """Runs the study that `config` describes, and returns the rows of its `results.csv`."""
    check_sizes(config)
    check_choice("study", config.study, _STUDIES)
    check_axis(config.x_axis)
    if config.merge is not None:
        return run_merge(config)
    inputs = (config.add, config.checkpoint, config.run, config.channel.file)
    if config.study in ("beams", "complexity") and any(inputs):
        raise ValueError(
            f"study={config.study} draws the paper's formulas and runs no estimator, so add, run, "
            "checkpoint and channel.file have no meaning; experiment=table3 measures any scheme"
        )
    return _STUDIES[config.study](config)


def _complete(config: DictConfig, arguments: Sequence[str]) -> DictConfig:
    config = with_run(with_own_schemes(config, arguments), arguments)
    return with_shipped_settings(config, arguments)


COMMAND = Command(
    "evaluate", EvaluateConfig, evaluate, drop_shadowed_schemes, _complete, stored_config, FREE
)


def main() -> None:
    """Runs the command line."""
    COMMAND.main()
