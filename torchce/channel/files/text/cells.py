"""From the rows of a text table to an array for each column."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from torchce.channel.files import limits
from torchce.channel.files.columns import LABELS, Column
from torchce.channel.files.options import Options
from torchce.channel.files.text.decoding import excerpt
from torchce.channel.files.text.numbers import Numbers

_BLOCK = 4096

Row = tuple[int, list[str]]


def read_cells(
    rows: Iterator[Row],
    width: int,
    found: dict[str, Column],
    position: dict[str, int],
    options: Options,
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The values for each role and the line of each row, read a block at a time."""
    numbers, labels = Numbers(options.decimal), _Labels()
    parts: dict[str, list[np.ndarray]] = {role: [] for role in (*found, "line")}
    while block := list(islice(rows, _BLOCK)):
        limits.check_paths("the table", _BLOCK * len(parts["line"]) + len(block))
        for number, cells in block:
            if len(cells) < width or (len(cells) > width and "".join(cells[width:]).strip()):
                cause = "is the file cut off?" if len(cells) < width else "is a comma unquoted?"
                raise ValueError(
                    f"line {number}, which starts with {excerpt(cells[0])}: expected {width} "
                    f"values, got {len(cells)}; {cause}"
                )
        lines = [number for number, _ in block]
        parts["line"].append(np.array(lines))
        for role, column in found.items():
            read = labels.read if role in LABELS else numbers.read
            index = position[role]
            parts[role].append(read(column.name, [cells[index] for _, cells in block], lines))
    if not parts["line"]:
        raise ValueError("there is no row under its header; is the file cut off?")
    values = {role: np.concatenate(parts.pop(role)) for role in list(parts)}
    labels.sort(values)
    return values, values.pop("line")


class _Labels:
    """Numbers for the labels of links, nodes and groups, which may be any text."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}

    def read(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        codes, cells = self._codes, [" ".join(cell.split()) for cell in cells]
        if "" in cells:
            raise ValueError(f"line {lines[cells.index('')]}: {name} is empty; every row needs one")
        return np.array([codes.setdefault(cell, len(codes)) for cell in cells])

    def sort(self, values: dict[str, np.ndarray]) -> None:
        """Puts labels that are whole numbers in ascending order, ahead of those that are text."""
        whole = re.compile(r"([-+]?\d{1,30})([.,]0*)?|\d[.,]\d+[eE]\+\d\d")
        keys = [
            (0, int(match[1] or round(float(label.replace(",", ".")))))
            if (match := whole.fullmatch(label))
            else (1, code)
            for label, code in self._codes.items()
        ]
        ranks = {key: rank for rank, key in enumerate(sorted(set(keys)))}
        order = np.array([ranks[key] for key in keys], dtype=int)
        for role in values.keys() & set(LABELS):
            values[role] = order[values[role]]
