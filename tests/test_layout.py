import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import torchce

ROOT = Path(__file__).parents[1]
LAYERS = [
    *("checks", "atomic_write", "hardware", "system", "random_numbers"),
    *("linalg", "channel", "radio", "receivers", "estimators", "learned", "metrics", "study"),
]


def imported(file):
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_run_one_way():
    for file in (ROOT / "torchce").rglob("*.py"):
        layer = file.relative_to(ROOT).parts[1].removesuffix(".py")
        if layer in ("__init__", "study"):
            continue
        allowed = ["checks", "linalg"] if layer == "linalg" else LAYERS[: LAYERS.index(layer) + 1]
        for package, *names in (name.split(".") for name in imported(file)):
            is_public = layer == "learned" and len(names) == 1 and names[0] in torchce.__all__
            assert package != "torchce" or is_public or (names and names[0] in allowed), file


def test_neither_command_uses_the_others_code():
    for folder in ("scoring", "training", "evaluation"):
        others = tuple(f"torchce.study.{each}." for each in {"training", "evaluation"} - {folder})
        for file in (ROOT / "torchce" / "study" / folder).glob("*.py"):
            assert not [name for name in imported(file) if name.startswith(others)], file


def test_importing_the_package_loads_no_framework():
    heavy = "{'lightning', 'hydra', 'omegaconf', 'matplotlib', 'tensorboard', 'h5py'}"
    code = f"import sys, torchce; print(sorted({heavy} & set(sys.modules)))"
    assert (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True).strip() == "[]"
    )


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(f.parent.relative_to(ROOT).parts) for f in ROOT.glob("torchce/**/__init__.py")
    }
    assert set(listed) >= found | {"torchce.conf"}
