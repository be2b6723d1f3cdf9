"""A config as flat keys and values, and what has changed since a stored one.

A key that a stored config lacks was added later, so it had its default.
"""

from collections.abc import Collection
from typing import Any

Settings = dict[str, Any]


def flatten(config: dict, prefix: str = "") -> Settings:
    """The values under their keys on the command line, such as `system.users`."""
    flat: Settings = {}
    for key, value in config.items():
        if isinstance(value, dict):
            flat |= flatten(value, f"{prefix}{key}.")
        else:
            flat[f"{prefix}{key}"] = _as_stored(value)
    return flat


def _as_stored(value: Any) -> Any:
    """YAML has no tuples."""
    return [_as_stored(each) for each in value] if isinstance(value, tuple | list) else value


def with_defaults(stored: dict, defaults: dict) -> dict:
    """A stored config with the keys that it lacks, at any depth."""
    complete = defaults | stored
    for key, value in stored.items():
        if isinstance(value, dict) and isinstance(defaults.get(key), dict):
            complete[key] = with_defaults(value, defaults[key])
    return complete


def changed_keys(before: Settings, now: Settings, free: Collection[str] = ()) -> list[str]:
    """The keys whose values differ, the plainest first. `free` names keys or groups to ignore."""
    keys = [key for key in before | now if key.partition(".")[0] not in free]
    changed = [key for key in keys if before.get(key) != now.get(key)]
    return sorted(changed, key=lambda key: key.count("."))


def listed(name: str, value: Any, *, required: bool = True) -> list:
    """One value, a list or nothing, as a list without repeats."""
    values = [] if value is None else value if isinstance(value, list) else [value]
    if (required and not values) or any(isinstance(each, list | dict) for each in values):
        raise ValueError(f"{name} must be one value or a list such as [a,b], got {value!r}")
    return list(dict.fromkeys(values))


def as_argument(value: Any) -> str:
    """A value as the command line takes it."""
    if isinstance(value, tuple | list):
        return f"[{','.join(map(as_argument, value))}]"
    return "null" if value is None else str(value)
