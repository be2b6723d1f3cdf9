"""`config.yaml`, the record of an evaluation's settings. Only the same run may resume from it."""

import itertools
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, is_dataclass, replace
from pathlib import Path
from typing import Any

import yaml

from torchce.atomic_write import new_file
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.simulation import Simulation
from torchce.study.runs.digests import file_digest, links_digest
from torchce.study.runs.folders import EVALUATION, RECORD, check_empty, claim, final
from torchce.study.runs.stored import read_record
from torchce.study.scoring.catalogue import EvaluatedScheme, built_in_schemes
from torchce.study.scoring.results import RESULTS, Row, read_results
from torchce.study.settings.keys import Settings, changed_keys, flatten, listed, with_defaults
from torchce.study.settings.origin import Origin, touches

# Keys that change no number.
FREE = ("out", "overwrite", "workers", "x_axis", "intervals", "published", "trust")
# The digest of a file's links as they were loaded, and that of its bytes.
LINKS, _BYTES = "contents.channel.file", "contents.channel.bytes"


def describe(simulation: Simulation) -> dict[str, Any]:
    """The config with only the schemes in use, and digests of the files that it names."""
    schemes = simulation.schemes
    digests = {name: file_digest(it.checkpoint) for name, it in schemes.items() if it.checkpoint}
    if read := [it.stored for it in simulation.channels.values() if it.stored is not None]:
        digests["channel.file"] = links_digest(read)
    if (file := simulation.config.channel.file) is not None and Path(file).expanduser().is_file():
        digests["channel.bytes"] = file_digest(file)[:16]
    used = {name: asdict(scheme) for name, scheme in schemes.items()}
    settled = {"schemes": used, "device": simulation.device.type, "contents": digests}
    return asdict(simulation.config) | settled


def holds_record(record: dict[str, Any], folder: Path) -> bool:
    """Whether the folder holds the run of `record`, even if its links were loaded differently."""
    return (folder / RECORD).is_file() and not _changes(record, folder)


def finished_rows(record: dict[str, Any], folder: Path) -> list[Row]:
    """The rows that this run has already written to the folder. Another run's folder is refused."""
    if not (folder / RECORD).is_file():
        check_empty(folder, EVALUATION)
        return []
    if changes := _changes(record, folder):
        raise _another_config(folder, changes[0])
    if not (folder / RESULTS).exists() or _has_other_links(record, folder):
        return []
    return read_results(folder / RESULTS)


def check_same_command(origin: Origin, folder: Path) -> None:
    """Refuses finished results if their command had an argument that this one leaves out."""
    stored = read_record(folder)[1] or Origin()
    for key in origin.kept:
        if touches(stored.named, key):
            raise _another_config(folder, f"{key} was given and is now left to the experiment")


def set_aside_other_links(record: dict[str, Any], folder: Path, out: Path) -> None:
    """Moves results into a folder in `out` if their file's links now load differently."""
    if not ((folder / RESULTS).exists() and _has_other_links(record, folder)):
        return
    places = (out / f"earlier_{number}" for number in itertools.count(1))
    aside = next(place for place in places if not (place / RESULTS).exists())
    aside.mkdir(exist_ok=True)
    # The results go last, so that a command which is killed here does the same again.
    for path in sorted(EVALUATION.outputs(folder), key=lambda path: path.name == RESULTS):
        (shutil.copyfile if path.name == RECORD else shutil.move)(path, aside / path.name)
    print(
        f"The links of {record['channel']['file']} now load differently, so every point is "
        f"computed again. The earlier results are kept in {aside}; merge=[{aside},{out}] sets "
        "the two side by side"
    )


def _changes(record: dict[str, Any], folder: Path) -> list[str]:
    before, now = read_settings(folder), flatten(_complete(record))
    unknown = [LINKS] if _BYTES in before else [LINKS, _BYTES]
    return [
        f"{key} was {before.get(key)!r} and is now {now.get(key)!r}"
        for key in changed_keys(before, now, FREE)
        if key not in unknown
    ]


def _has_other_links(record: dict[str, Any], folder: Path) -> bool:
    return read_settings(folder).get(LINKS) != flatten(record).get(LINKS)


def _another_config(folder: Path, change: str) -> FileExistsError:
    return FileExistsError(
        f"{final(folder)} holds the results of another config: {change}; choose another out=, or "
        "replace them with overwrite=true"
    )


@contextmanager
def new_folder(config: EvaluateConfig) -> Iterator[Path]:
    """An empty folder to work in, for a study that cannot be resumed."""
    with claim(config.out, EVALUATION, config.overwrite) as folder:
        check_empty(folder, EVALUATION)
        yield folder


def write_record(record: dict[str, Any], folder: Path, origin: Origin | None = None) -> None:
    """Writes `config.yaml`, with the `origin` of a run that can be resumed."""
    record = (
        record | {"out": str(final(record["out"]))} | ({"origin": asdict(origin)} if origin else {})
    )
    with new_file(folder / RECORD, overwrite=True) as stream:
        stream.write(yaml.safe_dump(record, sort_keys=False, allow_unicode=True).encode())


def read_settings(folder: Path) -> Settings:
    """A folder's record, with the default of each key that has been added since."""
    record, _ = read_record(folder)
    if not isinstance(record.get("schemes"), dict):
        raise ValueError(f"{folder / RECORD} is not the config of an evaluation")
    return flatten(_complete(record))


def read_config(folder: Path) -> EvaluateConfig:
    """A folder's record as a config without its schemes, from which to describe the study."""

    def filled(defaults: Any, stored: dict[str, Any]) -> Any:
        values = {
            key: filled(default, stored[key]) if is_dataclass(default) else stored[key]
            for key, default in vars(defaults).items()
            if key in stored
        }
        return replace(defaults, **values)

    return filled(EvaluateConfig(schemes={}), read_record(folder)[0] | {"schemes": {}})


def stored_config(record: dict[str, Any], now: dict[str, Any]) -> dict[str, Any]:
    """The whole config of a stored record. Schemes that it did not use are taken from `now`."""
    config = _complete(record)
    del config["contents"]
    chosen = [
        it for key in ("estimators", "add") for it in listed(key, config[key], required=False)
    ]
    return config | {"schemes": now["schemes"] | {it: config["schemes"][it] for it in chosen}}


def _complete(record: dict[str, Any]) -> dict[str, Any]:
    schemes = {name: _defaults_of(name, scheme) for name, scheme in record["schemes"].items()}
    return with_defaults(record, asdict(EvaluateConfig(schemes=schemes)))


def _defaults_of(name: str, stored: dict[str, Any]) -> EvaluatedScheme:
    """The defaults of a stored scheme. They include a built-in model's if the class is the same."""
    model = built_in_schemes().get(name, EvaluatedScheme()).model
    same = model.get("_target_") == stored.get("model", {}).get("_target_")
    return EvaluatedScheme(model=model if same else {})
