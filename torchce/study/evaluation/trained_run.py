"""`run=DIR`: a training run's schemes, channels and SNRs as the defaults of an evaluation."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml
from omegaconf import DictConfig, OmegaConf

from torchce.study.command import config_folder
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.runs.folders import RECORD
from torchce.study.scoring.catalogue import built_in_label
from torchce.study.scoring.scores import metrics_of_run
from torchce.study.settings.keys import as_argument, listed
from torchce.study.settings.schemes import foreign_targets
from torchce.study.settings.seeds import seed_for


def with_run(config: DictConfig, arguments: Sequence[str]) -> DictConfig:
    """The config with the run's values for every key that no argument or experiment has set."""
    if config.run is None:
        return config
    folder = Path(config.run).expanduser()
    now: Any = OmegaConf.to_container(config)
    named = {each.lstrip("+~").partition("=")[0] for each in arguments}
    given, inherited = _given(now, _defaults(), named), _read(folder)
    if "estimators" in given and "estimators" not in named:  # They are an experiment's.
        given["estimators"] = ["learned", *listed("estimators", now["estimators"], required=False)]
    if _is_other_source(given.get("channel", {}), inherited["channel"]):
        del inherited["channel"]  # The keys of one source have no meaning for another.
    for name in list(inherited["schemes"]):
        if f"~schemes.{name}" in arguments:  # A scheme of the user's own has taken the name.
            del inherited["schemes"][name]
    base = now | {
        key: now[key] | value if isinstance(value, dict) else value
        for key, value in inherited.items()
    }
    merged: Any = OmegaConf.merge(base, given)
    plain: Any = OmegaConf.to_container(merged, resolve=True)
    chosen = [it for key in ("estimators", "add") for it in listed(key, plain[key], required=False)]
    trusted = {*listed("trust", plain["trust"], required=False), *foreign_targets(given)}
    foreign = sorted(foreign_targets([plain["schemes"].get(name) for name in chosen]))
    if not trusted.issuperset(foreign):
        raise ValueError(
            f"{folder / RECORD} names code that is not torchce's, which only you may do; if it is "
            f"yours, add 'trust={as_argument(foreign)}'"
        )
    return merged


def _read(folder: Path) -> dict[str, Any]:
    """The settings that an evaluation takes from a training run."""
    file = folder / RECORD
    if not file.is_file():
        raise FileNotFoundError(
            f"run={folder} holds no {RECORD}; name the out= of train.py, or one job of its sweep"
        )
    stored = yaml.safe_load(file.read_text(encoding="utf-8"))
    try:
        # A run is stored resolved. An interpolation could bring in text from anywhere.
        if "${" in json.dumps(stored):
            raise TypeError
        return _evaluation_of(stored, folder)
    except (KeyError, TypeError, AttributeError):
        raise ValueError(
            f"{file} is not the config that a training run stores; run= takes the out= of train.py"
        ) from None


def _evaluation_of(run: dict[str, Any], folder: Path) -> dict[str, Any]:
    # With the run's seeds, a module that starts at random starts as it did there.
    start = run["scheme"] | {"seed": seed_for(run["seed"], "scheme")}
    learned = start | {"checkpoint": str(folder / "best.ckpt")}
    learned.pop("design")  # The checkpoint holds it.
    schemes = {"learned": learned, "start": start}
    for name, baseline in run["baselines"].items():
        seed = seed_for(run["seed"], f"baselines.{name}")
        schemes[name] = baseline | {"seed": seed, "label": built_in_label(name, baseline)}
    count = run["num_paths"]
    return {
        "system": dict(run["system"]),
        "channel": run["channel"] | {"split": "test" if run["channel"]["file"] else "all"},
        "schemes": schemes,
        "estimators": list(schemes),
        "snr_db": run["snr_db"],
        "num_paths": list(range(count[0], count[-1] + 1)) if isinstance(count, list) else count,
        "metrics": metrics_of_run(run["loss"], run.get("metrics")),
        "qam_order": run.get("qam_order", 16),
        "trials": run["test"]["trials"],
        "streams": run["streams"],
        "precision": run["precision"],
        "score_after": run.get("score_after", 0.0),
    }


def _defaults() -> dict[str, Any]:
    """The config of the command with no arguments."""
    text = (config_folder() / "evaluate" / "config.yaml").read_text(encoding="utf-8")
    return json.loads(json.dumps(asdict(EvaluateConfig()))) | yaml.safe_load(text)


def _given(now: dict, defaults: dict, named: set[str], prefix: str = "") -> dict[str, Any]:
    """The part of a config that was named in an argument, or that differs from the defaults."""
    given = {}
    for key, value in now.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            if inner := _given(value, defaults[key], named, f"{prefix}{key}."):
                given[key] = inner
        elif f"{prefix}{key}" in named or key not in defaults or value != defaults[key]:
            given[key] = value
    return given


def _is_other_source(given: dict[str, Any], trained: dict[str, Any]) -> bool:
    """Whether `channel.*` asks for another kind of channel. All files are of one kind."""
    has_file = trained["file"] is not None
    if "file" in given:
        return (given["file"] is not None) != has_file
    return "model" in given and (has_file or given["model"] != trained["model"])
