"""`cases`: variants of a config, each with other values for some of its keys."""

from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import cache, reduce
from typing import Any

from torchce.checks import check_integer
from torchce.study.evaluation.config import EvaluateConfig, EvaluatedChannels
from torchce.study.settings.keys import Settings, as_argument, flatten
from torchce.study.settings.schema import SystemConfig


def chosen_cases(config: EvaluateConfig) -> dict[str, EvaluateConfig]:
    """The config of each case by its name. Without `cases`, there is one, whose name is empty."""
    return {
        name: reduce(lambda it, pair: _with(it, *pair), _changes(config, name).items(), config)
        for name in config.cases or [""]
    }


def case_overhead(config: EvaluateConfig, case: str) -> int | None:
    """The training symbols that a case gives every scheme whose `model` has an `overhead`."""
    if (overhead := _changes(config, case).get("overhead")) is None:
        return None
    return check_integer(f"cases.{case}.overhead", overhead, 1, 10**6)


def case_settings(config: EvaluateConfig, case: str) -> str:
    """A case's value of each key that any case sets, as `key=value, key=value`."""
    keys = dict.fromkeys(key for name in config.cases for key in _changes(config, name))
    values = flatten(asdict(config)) | _changes(config, case)
    return ", ".join(f"{key}={as_argument(values.get(key))}" for key in keys)


def full_key(name: str) -> str | None:
    """The full name of the key that a case calls `name`. Keys of the system take precedence."""
    return next((key for key in _keys() if f".{key}".endswith(f".{name}")), None)


@cache
def _keys() -> list[str]:
    groups = {"system": asdict(SystemConfig()), "channel": asdict(EvaluatedChannels())}
    return [*flatten(groups), "overhead", "score_after"]


def _changes(config: EvaluateConfig, case: str) -> Settings:
    """What a case sets, under the keys' full names."""

    def leaves(group: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
        for name, value in group.items():
            if key := full_key(f"{prefix}{name}"):
                yield key, value
            elif isinstance(value, dict):
                yield from leaves(value, f"{prefix}{name}.")
            else:
                raise ValueError(
                    f"cases.{case} sets {prefix}{name}, but each key of a case must be one under "
                    "system. or channel., or be overhead or score_after"
                )

    return dict(leaves(config.cases.get(case, {}), ""))


def _with(config: Any, key: str, value: Any) -> Any:
    """A copy of a config, or of a group of its keys, with another value."""
    name, _, inner = key.partition(".")
    if name == "overhead":  # It is a key of the schemes.
        return config
    return replace(config, **{name: _with(getattr(config, name), inner, value) if inner else value})
