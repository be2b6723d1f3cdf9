"""From the rows of a text table to an array for each column."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice

import numpy as np

from torchce.channel.files import limits
from torchce.channel.files.columns import LABELS, Column, unread
from torchce.channel.files.options import Options
from torchce.channel.files.table import Table
from torchce.channel.files.text.decoding import excerpt
from torchce.channel.files.text.numbers import Numbers

_BLOCK = 4096

Row = tuple[int, list[str]]


def read_cells(
    rows: Iterator[Row], names: Sequence[str], found: Mapping[str, Column], options: Options
) -> Table:
    """The table of the rows under the header `names`, read a block at a time."""
    numbers, others = Numbers(options.decimal), unread(names, found, options)
    values: dict[str, list[np.ndarray]] = {role: [] for role in found}
    digests: dict[str, list[np.ndarray]] = {name: [] for name in others}
    starts: list[np.ndarray] = []
    while block := list(islice(rows, _BLOCK)):
        limits.check_paths("the table", _BLOCK * len(starts) + len(block))
        _check_width(block, len(names))
        lines = [number for number, _ in block]
        cells = dict(zip(names, zip(*(row for _, row in block), strict=False), strict=False))
        starts.append(np.array(lines))
        for role, column in found.items():
            read = _read_labels if column.role in LABELS else numbers.read
            values[role].append(read(column.name, cells[column.name], lines))
        # Of a column that is not read, it matters only which cells are alike.
        for name, parts in digests.items():
            parts.append(np.array([hash(cell.strip().casefold()) for cell in cells[name]]))
    if not starts:
        raise ValueError("there is no row under its header; is the file cut off?")
    return Table("table", found, _joined(values), _joined(digests), np.concatenate(starts))


def _check_width(block: Sequence[Row], width: int) -> None:
    for number, cells in block:
        if len(cells) < width or (len(cells) > width and "".join(cells[width:]).strip()):
            cause = "is the file cut off?" if len(cells) < width else "is a comma unquoted?"
            raise ValueError(
                f"line {number}, which starts with {excerpt(cells[0])}: expected {width} values, "
                f"got {len(cells)}; {cause}"
            )


def _read_labels(name: str, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
    # Interned, the rows of a link share one string.
    labels = [sys.intern(" ".join(cell.split())) for cell in cells]
    if "" in labels:
        raise ValueError(f"line {lines[labels.index('')]}: {name} is empty; every row needs one")
    return np.array(labels, dtype=object)


def _joined(parts: dict[str, list[np.ndarray]]) -> dict[str, np.ndarray]:
    return {key: np.concatenate(parts.pop(key)) for key in list(parts)}
