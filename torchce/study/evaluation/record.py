"""`config.yaml`: what a folder's results came from, so that only the same run carries on there."""

import hashlib
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from torchce.channel.paths import Paths
from torchce.saving import new_file
from torchce.study.evaluation.bench import Bench
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.plan import METRICS
from torchce.study.evaluation.results import RESULTS, Row, read_results
from torchce.study.folders import check_folder, claim_folder

RECORD = "config.yaml"
OUTPUTS = (
    RESULTS,
    RECORD,
    "tensorboard",
    *(f"{name}.{kind}" for name in (*METRICS, "beams", "complexity") for kind in ("png", "pdf")),
)
# Keys that change no number.
FREE = ("out", "overwrite", "workers", "x_axis")


def describe(bench: Bench) -> dict[str, Any]:
    """The config with only the schemes in use, and digests of the files that it names."""
    schemes = {name: asdict(scheme) for name, scheme in bench.schemes.items()}
    digests = {}
    for name, scheme in bench.schemes.items():
        if scheme.checkpoint is not None:
            with Path(scheme.checkpoint).expanduser().open("rb") as stream:
                digests[name] = hashlib.file_digest(stream, "sha256").hexdigest()
    if bench.config.channel.file is not None:
        digest = hashlib.sha256()
        for stored in (channels.stored for channels in bench.channels.values()):
            tensors: Any = vars(stored).values() if isinstance(stored, Paths) else [stored]
            for tensor in tensors:
                digest.update(tensor.contiguous().numpy())
        digests["channel.file"] = digest.hexdigest()
    settled = {"schemes": schemes, "device": bench.device.type, "contents": digests}
    return asdict(bench.config) | settled


def finished_rows(config: EvaluateConfig, record: dict[str, Any]) -> list[Row]:
    """The rows that the same run left in `out`. Anything else there is refused."""
    folder = check_folder(config.out, "evaluate")
    if config.overwrite:
        return []
    if not (folder / RECORD).is_file():
        if folder.exists():
            claim_folder(folder, "evaluate", OUTPUTS, overwrite=False)
        return []
    before, now = flatten(read_record(folder)), flatten(record)
    changed = [key for key in before | now if before.get(key) != now.get(key)]
    if changed := sorted((key for key in changed if key not in FREE), key=lambda k: k.count(".")):
        key = changed[0]
        raise FileExistsError(
            f"{folder} holds the results of another config: {key} was {before.get(key)!r} and is "
            f"now {now.get(key)!r}; choose another out=, or replace them with overwrite=true"
        )
    return read_results(folder / RESULTS) if (folder / RESULTS).exists() else []


def start_folder(config: EvaluateConfig, record: dict[str, Any], overwrite: bool) -> Path:
    """Makes `out` ready for a first result."""
    folder = claim_folder(config.out, "evaluate", OUTPUTS, overwrite)
    with new_file(folder / RECORD, overwrite=True) as stream:
        stream.write(yaml.safe_dump(record, sort_keys=False, allow_unicode=True).encode())
    return folder


def read_record(folder: Path) -> dict[str, Any]:
    """A folder's record, as plain values."""
    record = yaml.safe_load((folder / RECORD).read_text(encoding="utf-8"))
    if not isinstance(record, dict):
        raise ValueError(f"{folder / RECORD} is not the config of an evaluation")
    return record


def flatten(record: dict, prefix: str = "") -> dict[str, Any]:
    """The values under their dotted keys."""
    flat: dict[str, Any] = {}
    for key, value in record.items():
        nested = isinstance(value, dict)
        flat |= flatten(value, f"{prefix}{key}.") if nested else {f"{prefix}{key}": value}
    return flat
