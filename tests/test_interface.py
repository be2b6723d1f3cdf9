"""Pins what programs and command lines may rely on. Run as a module, it adds what is new."""

import ast
import dataclasses
import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import torchce
from torchce.study import evaluate, train
from torchce.study.command import config_folder

HERE = Path(__file__).parent
REFERENCE = (HERE.parent / "docs" / "api.md").read_text(encoding="utf-8")
DOCUMENTED = re.findall(r"^::: (\S+)", REFERENCE, re.M)
DOCUMENTED += ["torchce.estimators.estimate.Estimate", "torchce.radio.sounding.Sounding"]
DOCUMENTED += ["torchce.study.unfolded.UnfoldedSBL"]
PINNED = set((HERE / "interface.txt").read_text(encoding="utf-8").splitlines())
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


def arguments(line):
    """The positional and the keyword-only arguments of a line, with their defaults."""
    given = ast.parse(f"def f{line[line.index('(') :]}: ...").body[0].args
    defaults = [None] * (len(given.args) - len(given.defaults)) + given.defaults
    positional, keywords = (
        [(name.arg, default and ast.unparse(default)) for name, default in zip(*pair, strict=True)]
        for pair in ((given.args, defaults), (given.kwonlyargs, given.kw_defaults))
    )
    return positional, keywords


def extends(new, old):
    """Whether `new` is the signature `old` with more arguments, all of which have defaults."""
    if "(" not in old or not new.startswith(old[: old.index("(") + 1]):
        return False
    (positional, keywords), (old_positional, old_keywords) = arguments(new), arguments(old)
    added = positional[len(old_positional) :] + [it for it in keywords if it not in old_keywords]
    kept = positional[: len(old_positional)] == old_positional and {*old_keywords} <= {*keywords}
    return kept and all(default is not None for _, default in added)


@pytest.mark.parametrize(
    ("new", "expected"),
    [
        ("f(a, b=1, c=2, *, d=3, e=4)", True),
        ("f(a, b=1, *, d=3, e)", False),
        ("f(a, c=2, b=1, *, d=3)", False),
        ("f(a, b=2, *, d=3)", False),
        ("f(a, b=1)", False),
        ("g(a, b=1, *, d=3)", False),
    ],
)
def test_only_a_new_optional_argument_extends_a_signature(new, expected):
    assert extends(new, "f(a, b=1, *, d=3)") == expected


def test_all_that_was_released_still_stands():
    today = set(interface())
    assert [old for old in PINNED - today if not any(extends(new, old) for new in today)] == []


def test_all_that_is_public_is_pinned():
    assert set(interface()) - PINNED == set()


def test_every_export_is_in_the_reference():
    exports = [f"torchce.{name}" for name in torchce.__all__ if name != "linalg"]
    exports += [f"torchce.linalg.{name}" for name in torchce.linalg.__all__]
    assert set(exports) <= set(DOCUMENTED)


if __name__ == "__main__":
    lines = sorted(PINNED | set(interface()))
    (HERE / "interface.txt").write_text("\n".join([*lines, ""]), encoding="utf-8")
