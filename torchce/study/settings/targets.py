"""The class or function that a `_target_` of the user's names."""

import inspect
import os
import sys
from functools import partial
from typing import Any

from hydra.errors import InstantiationException
from hydra.utils import instantiate


def load_target(key: str, config: Any) -> partial:
    """The `_target_` of the config under `key`, with its other entries as keyword arguments."""
    if not isinstance(config, dict) or not isinstance(config.get("_target_"), str):
        raise ValueError(f"{key} needs a _target_, such as my_module.MyClass, got {config!r}")
    # An installed command does not look for the user's modules in the working folder by itself.
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        build = instantiate(config, _partial_=True, _convert_="all")
    except InstantiationException as error:
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        raise ValueError(f"{key}: cannot load {config['_target_']}: {cause}") from error
    try:
        inspect.signature(build.func).bind_partial(*build.args, **build.keywords)
    except TypeError as error:
        raise ValueError(f"{key}: {config['_target_']} {error}") from None
    return build


def build_target(key: str, config: Any, kind: type, *first: Any, **offered: Any) -> Any:
    """An instance of `kind` from the config under `key`.

    Args:
        key: The config's, for messages.
        config: A `_target_` and its arguments.
        kind: What it must give.
        *first: Its positional arguments.
        **offered: Each goes to an argument of that name which has no value, or only `None`.
    """
    build = load_target(key, config)
    arguments = inspect.signature(build).parameters
    wanted = [
        name for name, it in arguments.items() if it.default is it.empty or it.default is None
    ]
    try:
        built = build(*first, **{name: offered[name] for name in wanted if name in offered})
    except (TypeError, ValueError) as error:
        raise ValueError(f"{key}: cannot build {config['_target_']}: {error}") from error
    if not isinstance(built, kind):
        raise TypeError(
            f"{key}._target_ must give a {kind.__name__}, but {config['_target_']} gave a "
            f"{type(built).__name__}"
        )
    return built


def without_nulls(config: dict[str, Any]) -> dict[str, Any]:
    """A group of keys without the two that the schema declares, as long as they are unset."""
    return {k: v for k, v in config.items() if v is not None or k not in ("_target_", "lr")}
