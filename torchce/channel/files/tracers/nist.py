"""The output of NIST's quasi-deterministic (Q-D) channel model, as JSON or as text.

A link is a time step of a pair of arrays. Gains are in dB, delays in seconds, phases in radians,
and angles in degrees from the zenith. The angles are in each array's own frame, so an orientation
would turn them a second time.

The phases lack the carrier's, unless the run had `enablePhaseOutput`, which adds it with the
opposite sign. The run's `Input/paraCfgCurrent.txt` states that flag and the carrier.
"""

import json
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from torchce.channel.files import limits
from torchce.channel.files.arrays.variables import damaged
from torchce.channel.files.fields import Field, Gain, collect
from torchce.channel.files.groups import node_pairs
from torchce.channel.files.labels import spell
from torchce.channel.files.rays import Rays, join
from torchce.channel.files.report import naming
from torchce.channel.files.text.decoding import Text, excerpt
from torchce.channel.files.text.numbers import Numbers
from torchce.checks import check_choice, check_positive

# In the order of the lines of the text format.
_FIELDS = ("Delay", "Gain", "Phase", "AODEL", "AODAZ", "AOAEL", "AOAAZ")
_TRACE = re.compile(r"Tx(\d+)Rx(\d+)\.txt", re.IGNORECASE)
SEPARATORS = " \t,;"
_CELL = re.compile(f"[^{SEPARATORS}]+")
_BETWEEN = re.compile(r"[\s,\[\]]*")
_SETTINGS = "Input/paraCfgCurrent.txt"
_PHASE_OUTPUT = {"0": "missing", "false": "missing", "1": "reversed", "true": "reversed"}


class _Steps:
    """Gathers time steps, each of which is a link."""

    def __init__(self) -> None:
        self.values = [array("d") for _ in _FIELDS]
        self.sizes, self.lines = array("q"), array("q")

    def add(self, line: int, fields: Sequence[Sequence[float]]) -> None:
        for name, field, values in zip(_FIELDS, fields, self.values, strict=True):
            if len(field) != len(fields[0]):
                raise ValueError(f"{name} has {len(field)} paths but Delay has {len(fields[0])}")
            try:
                values.extend(
                    [np.nan if v is None else v for v in field] if None in field else field
                )
            except (TypeError, OverflowError):
                raise ValueError(f"{name} holds something other than real numbers") from None
        self.sizes.append(len(fields[0]))
        self.lines.append(line)
        limits.check_paths("the file", len(self.values[0]))

    def rays(self) -> Rays:
        delay, gain, phase, *angles = (np.array(values) for values in self.values)
        aod_el, aod_az, aoa_el, aoa_az = (
            Field(name, values, "deg", zenith=name.endswith("EL"))
            for name, values in zip(_FIELDS[3:], angles, strict=True)
        )
        return collect(
            "NIST Q-D",
            Gain.from_decibels(gain, phase),
            Field("Delay", delay, "s"),
            (aod_az, aod_el),
            (aoa_az, aoa_el),
            link=np.repeat(np.arange(len(self.sizes)), self.sizes),
            links=len(self.sizes),
            lines=np.repeat(self.lines, self.sizes),
        )


def _read_json(text: Text) -> Rays:
    """`qdOutput.json`: a record for each pair of arrays, with a list for each time step."""
    steps, nodes = _Steps(), []
    for line, record in _records(text):
        with naming(f"line {line}"):
            keys = {k.lower(): v for k, v in record.items()} if isinstance(record, dict) else {}
            if missing := [name for name in ("TX", "RX", *_FIELDS) if name.lower() not in keys]:
                raise ValueError(f"this JSON is not NIST Q-D output: it lacks {', '.join(missing)}")
            fields = [_by_step(keys[name.lower()]) for name in _FIELDS]
            if len(counts := {len(field) for field in fields}) > 1:
                raise ValueError(f"its fields differ in their number of time steps: {counts}")
            for step in zip(*fields, strict=True):
                steps.add(line, step)
            nodes += [(spell(keys["tx"]), spell(keys["rx"]))] * len(fields[0])
    if not nodes:
        raise ValueError("this JSON holds no record of NIST Q-D output")
    return replace(steps.rays(), nodes=np.array(nodes))


def _by_step(field: Any) -> list[list]:
    """MATLAB writes a list of one number as the number, and so loses an axis of size 1."""
    if not isinstance(field, list):
        return [[field]]
    if not any(isinstance(step, list) for step in field):
        return [field]
    return [step if isinstance(step, list) else [step] for step in field]


def _records(text: Text) -> Iterator[tuple[int, Any]]:
    """JSON values with their first lines: one on each line, or indented, or in one list."""
    decoder, lines = json.JSONDecoder(), iter(text)
    for number, line in lines:
        numbers, start, whole = [number], 0, False
        while (start := _BETWEEN.match(line, start).end()) < len(line):  # type: ignore[union-attr]
            try:
                record, end = decoder.raw_decode(line, start)
            except RecursionError:
                raise ValueError(f"line {number}: the JSON is nested too deeply") from None
            except json.JSONDecodeError as error:
                if whole or error.pos < len(line.rstrip()):
                    raise ValueError(
                        f"line {numbers[error.lineno - 1]}, column {error.colno}: the JSON is cut "
                        f"off or damaged: {error.msg}"
                    ) from None
                rest = [(number, line), *lines]
                numbers, line, whole = [n for n, _ in rest], "\n".join(t for _, t in rest), True
                row = counted = 0
                continue
            if whole:
                row, counted = row + line.count("\n", counted, start), start
            yield numbers[row] if whole else number, record
            start = end


def _read_trace(text: Text) -> Rays:
    """`Tx0Rx1.txt`: for each time step the number of paths, then a line for each field."""
    steps, numbers, lines = _Steps(), Numbers("."), iter(text)
    for first, line in lines:
        count = line.strip(SEPARATORS)
        if not count.isdecimal():
            raise ValueError(f"line {first}: expected a number of paths, got {excerpt(line)}")
        fields: list[list[float]] = [[] for _ in _FIELDS]
        for index, name in enumerate(_FIELDS if int(count) else ()):
            number, line = next(lines, (first, ""))
            cells = _CELL.findall(line)
            if len(cells) != int(count):
                raise ValueError(
                    f"line {number}: the time step has {count} paths but {len(cells)} values of "
                    f"{name}; is the file cut off?"
                )
            fields[index] = numbers.read(name, cells, [number] * len(cells)).tolist()
        with naming(f"line {first}"):
            steps.add(first, fields)
    return steps.rays().warning(*text.warnings)


def find_output(folder: Path) -> list[Path]:
    """A run's `qdOutput.json`, or else its text files, from any folder on the way to them."""
    for inner in ("", "QdFiles", "Ns3/QdFiles", "Output/Ns3/QdFiles"):
        if (folder / inner / "qdOutput.json").is_file():
            return [folder / inner / "qdOutput.json"]
        if traces := [at for at in (folder / inner).glob("*") if _TRACE.fullmatch(at.name)]:
            return sorted(traces, key=_nodes)
    return []


def read_output(files: Sequence[Path], as_json: bool) -> Rays:
    """One JSON file, or the text files of a run."""
    limits.check_bytes("the text", sum(file.stat().st_size for file in files))
    rays = _read_json(Text(files[0])) if as_json else _read_traces(files)
    groups = np.zeros(rays.links, dtype=int) if rays.nodes is None else node_pairs(*rays.nodes.T)
    rays = replace(rays, groups=groups, all_pairs=True, local_angles=True, reflects_by_pi=True)
    return _with_settings(rays, files[0])


def _with_settings(rays: Rays, output: Path) -> Rays:
    """Adds what the run's settings say of the carrier, if the output still lies in its run."""
    folders = output.resolve().parents
    if len(folders) < 4 or folders[2].name.lower() != "output":
        return rays
    if not (file := folders[3] / _SETTINGS).is_file():
        return rays
    with naming(_SETTINGS):
        rows = (_CELL.findall(line) for _, line in Text(file))
        settings = {row[0].strip('"').lower(): row[1].strip('"') for row in rows if len(row) > 1}
        if (flag := settings.get("enablephaseoutput")) is not None:
            check_choice("enablePhaseOutput", flag.lower(), _PHASE_OUTPUT)
            rays = replace(rays, carrier_phase=_PHASE_OUTPUT[flag.lower()])
            rays = rays.noting(f"{_SETTINGS} has enablePhaseOutput {flag}")
        if (carrier := settings.get("carrierfrequency")) is not None:
            with damaged("carrierFrequency"):
                rays = replace(rays, carrier_frequency=check_positive("it", float(carrier)))
    return rays


def _read_traces(files: Sequence[Path]) -> Rays:
    parts = []
    for file in files:
        with naming(file.name) if len(files) > 1 else nullcontext():
            parts.append(_read_trace(Text(file)))
        limits.check_paths("the folder", sum(len(part.link) for part in parts))
    if not _TRACE.fullmatch(files[0].name):
        return parts[0]
    nodes = np.repeat([_nodes(file) for file in files], [part.links for part in parts], 0)
    return replace(join(parts), nodes=nodes.astype(str))


def _nodes(file: Path) -> list[int]:
    return [int(node) for node in re.findall(r"\d+", file.name)]
