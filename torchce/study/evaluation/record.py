"""`config.yaml`: what a folder's results came from, so that only the same run carries on there."""

import hashlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from torchce.channel.paths import Paths
from torchce.saving import new_file
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.simulation import Simulation
from torchce.study.runs.folders import EVALUATION, RECORD, check_empty, claim, final
from torchce.study.scoring.catalogue import EvaluatedScheme, built_in_schemes
from torchce.study.scoring.results import RESULTS, Row, read_results
from torchce.study.settings.keys import Settings, changed_keys, flatten

# Keys that change no number.
FREE = ("out", "overwrite", "workers", "x_axis", "intervals", "trust")


def describe(simulation: Simulation) -> dict[str, Any]:
    """The config with only the schemes in use, and digests of the files that it names."""
    schemes = {name: asdict(scheme) for name, scheme in simulation.schemes.items()}
    digests = {}
    for name, scheme in simulation.schemes.items():
        if scheme.checkpoint is not None:
            with Path(scheme.checkpoint).expanduser().open("rb") as stream:
                digests[name] = hashlib.file_digest(stream, "sha256").hexdigest()
    if simulation.config.channel.file is not None:
        digest = hashlib.sha256()
        for stored in (channels.stored for channels in simulation.channels.values()):
            tensors: Any = vars(stored).values() if isinstance(stored, Paths) else [stored]
            for tensor in tensors:
                digest.update(tensor.contiguous().numpy())
        digests["channel.file"] = digest.hexdigest()
    settled = {"schemes": schemes, "device": simulation.device.type, "contents": digests}
    return asdict(simulation.config) | settled


def holds_record(record: dict[str, Any], folder: Path) -> bool:
    """Whether the folder's results came from `record`."""
    return (folder / RECORD).is_file() and not changed_keys(
        read_settings(folder), flatten(record), FREE
    )


def finished_rows(record: dict[str, Any], folder: Path) -> list[Row]:
    """The rows that the same run left in the folder. Anything else there is refused."""
    if not (folder / RECORD).is_file():
        check_empty(folder, EVALUATION)
        return []
    before, now = read_settings(folder), flatten(record)
    if changed := changed_keys(before, now, FREE):
        key = changed[0]
        raise FileExistsError(
            f"{final(folder)} holds the results of another config: {key} was {before.get(key)!r} "
            f"and is now {now.get(key)!r}; choose another out=, or replace them with overwrite=true"
        )
    return read_results(folder / RESULTS) if (folder / RESULTS).exists() else []


@contextmanager
def new_folder(config: EvaluateConfig) -> Iterator[Path]:
    """An empty folder to work in, for a study so short that it never carries on."""
    with claim(config.out, EVALUATION, config.overwrite) as folder:
        check_empty(folder, EVALUATION)
        yield folder


def write_record(record: dict[str, Any], folder: Path) -> None:
    """Writes `config.yaml`."""
    record = record | {"out": str(final(record["out"]))}
    with new_file(folder / RECORD, overwrite=True) as stream:
        stream.write(yaml.safe_dump(record, sort_keys=False, allow_unicode=True).encode())


def read_settings(folder: Path) -> Settings:
    """A folder's record, with the default of each key that has been added since."""
    record = yaml.safe_load((folder / RECORD).read_text(encoding="utf-8"))
    if not isinstance(record, dict) or not isinstance(record.get("schemes"), dict):
        raise ValueError(f"{folder / RECORD} is not the config of an evaluation")
    schemes = {name: _defaults_of(name, scheme) for name, scheme in record["schemes"].items()}
    return flatten(asdict(EvaluateConfig(schemes=schemes))) | flatten(record)


def _defaults_of(name: str, stored: dict[str, Any]) -> EvaluatedScheme:
    """A built-in model has defaults for its arguments, unless its name stood for another scheme."""
    model = built_in_schemes().get(name, EvaluatedScheme()).model
    same = model.get("_target_") == stored.get("model", {}).get("_target_")
    return EvaluatedScheme(model=model if same else {})
