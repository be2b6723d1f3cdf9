"""Where a config's values came from: the command line, an experiment, or a stored run."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import OmegaConf


@dataclass(frozen=True)
class Origin:
    """What a run stores of its command line, under `origin` in its `config.yaml`.

    Attributes:
        experiment: Its experiment, if it had one.
        named: The keys that its arguments named.
        kept: The keys whose values came from the stored run that it carried on.
    """

    experiment: str | None = None
    named: list[str] = field(default_factory=list)
    kept: list[str] = field(default_factory=list)


def named_keys(arguments: Iterable[str]) -> list[str]:
    """The keys that the arguments set, add or remove. A dictionary names each key inside it."""
    keys = []
    for each in OverridesParser.create().parse_overrides(list(arguments)):
        keys += leaf_keys({each.key_or_group: each.value()})
    # A group that is removed or declared only to be filled is named by what fills it.
    return [key for key in dict.fromkeys(keys) if not any(it.startswith(f"{key}.") for it in keys)]


def leaf_keys(config: dict, prefix: str = "") -> list[str]:
    """The keys of all values, among them those of empty dictionaries."""
    keys = []
    for key, value in config.items():
        nested = isinstance(value, dict) and value
        keys += leaf_keys(value, f"{prefix}{key}.") if nested else [f"{prefix}{key}"]
    return keys


def touches(keys: Iterable[str], key: str) -> bool:
    """Whether one of `keys` is `key`, lies inside it or holds it."""
    return any(f"{key}.".startswith(f"{each}.") or each.startswith(f"{key}.") for each in keys)


def experiment_of(arguments: Sequence[str], default: str | None = None) -> str | None:
    """The experiment that the arguments choose."""
    for each in arguments:
        key, _, value = each.partition("=")
        if key.lstrip("+~") == "experiment":
            default = None if key.startswith("~") else value
    return default


def experiment_settings(experiment: str | None) -> Any:
    """What an experiment's own files set. Hydra must be running."""
    if experiment is None:
        return {}
    try:
        return OmegaConf.to_container(hydra.compose(overrides=[f"+experiment={experiment}"]))
    except HydraException:
        return {}  # It overrides a group that only the whole config has.
