"""Pins what programs and command lines may rely on. Run as a module, it prints today's list."""

import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import torchce
from torchce.study import evaluate, train
from torchce.study.command import config_folder

HERE = Path(__file__).parent
REFERENCE = (HERE.parent / "docs" / "api.md").read_text(encoding="utf-8")
DOCUMENTED = re.findall(r"^::: (\S+)", REFERENCE, re.M)
# Reachable, but left out of the reference.
INTERNAL = {"parts", "factors", "cleared", "check_paths", "extra_repr", "whitened", "outputs"}


def signature(function):
    plain = [
        each.replace(annotation=each.empty)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return str(inspect.Signature(plain))


def members(name, kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("torchce")]
    for member in sorted({member for base in own for member in vars(base)} - INTERNAL):
        value = getattr(kind, member)
        if not member.startswith("_") and isinstance(value, property):
            yield f"{name}.{member}"
        elif not member.startswith("_") and inspect.isroutine(value):
            yield f"{name}.{member}{signature(value)}"


def keys(prefix, value):
    if isinstance(value, dict) and value:
        for key, inner in value.items():
            yield from keys(f"{prefix}{key}.", inner)
    else:
        yield prefix[:-1]


def interface():
    for name in DOCUMENTED:
        value = pkgutil.resolve_name(name)
        yield f"{name}{signature(value)}"
        if inspect.isclass(value):
            yield from members(name, value)
    for command in (evaluate.COMMAND, train.COMMAND):
        config = dataclasses.asdict(command.compose())
        # Schemes all have the same keys: list them once, and the names apart.
        for group in {"schemes", "baselines"} & set(config):
            yield from (f"{command.name} {group}.{name}" for name in config[group])
            config[group] = {"NAME": next(iter(config[group].values()))}
        yield from keys(f"{command.name} ", config)
        for file in (config_folder() / command.name / "experiment").glob("*.yaml"):
            yield f"{command.name} experiment={file.stem}"


def test_names_signatures_and_config_keys_are_as_released():
    pinned = (HERE / "interface.txt").read_text(encoding="utf-8").splitlines()
    assert set(interface()) == set(pinned)


def test_every_export_is_in_the_reference():
    exports = [f"torchce.{name}" for name in torchce.__all__ if name != "linalg"]
    exports += [f"torchce.linalg.{name}" for name in torchce.linalg.__all__]
    assert set(exports) <= set(DOCUMENTED)


if __name__ == "__main__":
    print(*sorted(interface()), sep="\n")
