"""A run resumes with the settings that it stored, even if its experiment has changed since.

A stored value is used only for a key that the command line does not set. If the config still
differs from the stored one after that, the command refuses the folder as that of another run.
"""

import copy
import json
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from torchce.study.runs.folders import RECORD, latest_first
from torchce.study.settings.keys import as_argument, flatten
from torchce.study.settings.origin import Origin, experiment_settings, leaf_keys, touches
from torchce.study.settings.schemes import foreign_targets

Key = tuple[str, ...]
# These say how a command runs this time, and never come from a stored run.
_INCIDENTAL = ("out", "overwrite", "resume", "device", "workers", "trust")


@dataclass(frozen=True)
class StoredRun:
    """A run in a folder.

    Attributes:
        settings: Its config, with the default of each key that has been added since.
        origin: Its command line. The first releases stored none.
    """

    settings: dict[str, Any]
    origin: Origin | None

    def differences(self, config: dict[str, Any]) -> list[Key]:
        """The keys of `config` that have another value here."""
        return [key for key in _differences(self.settings, config) if key[0] not in _INCIDENTAL]


def read_record(folder: Path) -> tuple[dict[str, Any], Origin | None]:
    """The settings and the origin in a folder's `config.yaml`."""
    record = yaml.safe_load((folder / RECORD).read_text(encoding="utf-8"))
    if not isinstance(record, dict):
        raise ValueError(f"{folder / RECORD} is not the config of a run")
    origin = record.pop("origin", None)
    return record, None if origin is None else Origin(**origin)


def stored_runs(out: str, complete: Callable[[dict], dict]) -> Iterator[StoredRun]:
    """The runs in `out`, the latest first. `complete` adds the keys that a record lacks."""
    for folder in latest_first(Path(out).expanduser()):
        try:
            record, origin = read_record(folder)
            # A run is stored resolved. An interpolation could bring in text from anywhere.
            if "${" not in json.dumps(record):
                yield StoredRun(complete(record), origin)
        except (OSError, ValueError, TypeError, KeyError, AttributeError, yaml.YAMLError):
            continue  # No run of this command, which its claim of the folder will say.


def keys_to_keep(
    run: StoredRun, config: dict[str, Any], origin: Origin, free: Sequence[str]
) -> list[Key]:
    """The keys for which the stored values replace today's; none if `config` is another run.

    Args:
        run: What the folder holds.
        config: What today's files and arguments give.
        origin: The command line of `config`.
        free: The keys, or groups of them, that a run may change when it resumes.
    """
    keys = run.differences(config)
    if not keys or (run.origin is not None and run.origin.experiment != origin.experiment):
        return []
    # The folder may be someone else's, and only the user may name code to run.
    if foreign_targets(run.settings) - foreign_targets(config):
        return []
    by_experiment = leaf_keys(experiment_settings(origin.experiment))

    def is_kept(key: Key) -> bool:
        name = ".".join(key)
        if touches(origin.named, name):
            return False
        if run.origin is None:
            # Its arguments are unknown, so only experiments and built-in schemes may have changed.
            is_entry = isinstance(_at(run.settings, key), dict)
            return key[0] == "schemes" or touches(by_experiment, key[0] if is_entry else name)
        if touches(run.origin.named, name):
            # An argument has been left out. The experiment's value must not end the run.
            return key[0] not in free and touches(by_experiment, name)
        return True

    kept = [key for key in keys if is_kept(key)]
    asked = [key for key in keys if touches(origin.named, ".".join(key)) and key[0] not in free]
    return [] if asked else kept


def with_stored(config: dict[str, Any], run: StoredRun, keys: Sequence[Key]) -> dict[str, Any]:
    """`config` with the run's values for these keys."""
    config = copy.deepcopy(config)
    for *group, name in keys:
        stored, now = _at(run.settings, group), _at(config, group)
        if name in stored:
            now[name] = stored[name]
        else:
            del now[name]
    return config


def say_kept(config: dict[str, Any], origin: Origin) -> None:
    """Tells the user which values are the stored run's."""
    if origin.kept:
        values = flatten(config)
        words = [
            f"{key}={as_argument(values[key])}" if key in values else f"its own {key}"
            for key in origin.kept
        ]
        print(f"The run carries on with the settings that it stored: {', '.join(words)}")


def _differences(before: dict, now: dict, group: Key = ()) -> Iterator[Key]:
    for name in before | now:
        one, other = before.get(name), now.get(name)
        if isinstance(one, dict) and isinstance(other, dict):
            yield from _differences(one, other, (*group, name))
        elif flatten({name: one}) != flatten({name: other}):
            yield (*group, name)


def _at(config: Any, key: Sequence[str]) -> Any:
    for name in key:
        config = config.get(name)
    return config
