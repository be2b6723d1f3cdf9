"""Tables in text: CSV with any separator, and the tables whose links `<ue>` lines separate.

Commas, semicolons, tabs, bars or spaces may separate the cells. A title above the header, a row of
units below it, blank rows and comment lines (`#`, `%`, `//`) are recognised.
"""

import csv
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from torchce.channel.files.columns import assign, check_columns, is_unit, recognise
from torchce.channel.files.options import RAY_OPTIONS, TABLE_OPTIONS, Options
from torchce.channel.files.rays import Rays
from torchce.channel.files.table import Table, not_read, table_rays
from torchce.channel.files.text.cells import Row, read_cells
from torchce.channel.files.text.decoding import Line, Text, excerpt
from torchce.channel.files.text.numbers import parse

UE_MARK = re.compile(r"""[\s"']*<(ue|ap)>[\s"',;]*""", re.IGNORECASE)
_UE_COLUMNS = ["phase_deg", "delay_s", "power_dbm"] + [
    f"{end}_{axis}_deg" for end in ("aoa", "aod") for axis in ("az", "el")
]
# A comma comes after the separators that leave it free to be the decimal mark.
_SEPARATORS = ";\t|, "
_NO_DATA = re.compile(r"""\s*"?(#(?!N/A)|%)|[-\s,;|:="+]*$""")
_TITLE_LINES = 200


def read_csv(text: Text, options: Options) -> Rays:
    """A row for each path, under a header or with the names that `options.columns` lists."""
    head = list(islice(text, _TITLE_LINES))
    if (names := options.column_list) is None:
        last, separator, names = _find_header(head, options)
    else:
        last, separator = _find_numbers(head, len(names))
    found = assign(names, options)
    try:
        check_columns(found, names)
    except ValueError as error:
        raise ValueError(f"line {max(last, 1)}: {error}") from None
    for number, cells in islice(_rows(_after(head, last), separator), 1):
        if all(map(is_unit, cells)) and len(cells) >= len(names):
            last = number
            for role, column in found.items():
                stated = recognise(f"delay {cells[names.index(column.name)]}", Options())
                found[role] = column._replace(unit=column.unit or (stated and stated.unit))
    repeats: list[str] = []

    def rows() -> Iterator[Row]:
        for row in _rows(_after(text, last), separator):
            if row[1] != names:
                yield row
            elif not repeats:
                repeats.append(
                    f"line {row[0]} repeats the header; rows with the same link label are one "
                    "link, on whichever side of it they stand"
                )

    table = read_cells(rows(), names, found, options)
    rays = table_rays(table, options).noting(*not_read(table.unread))
    unused = options.unused(rays.format, *RAY_OPTIONS, *TABLE_OPTIONS, "decimal")
    return rays.warning(*repeats, *text.warnings, *unused)


def read_ue_table(text: Text, options: Options) -> Rays:
    """Seven numbers for each path, with a line `<ue>` or `<ap>` between two links."""
    marks: list[int] = []

    def paths(lines: Iterable[Line]) -> Iterator[Line]:
        for line in lines:
            if "<" in line[1] and UE_MARK.fullmatch(line[1]):
                marks.append(line[0])
            else:
                yield line

    head = list(islice((line for line in text if not UE_MARK.fullmatch(line[1])), _TITLE_LINES))
    last, separator = _find_numbers(head, len(_UE_COLUMNS))
    fixed = options.only("decimal")
    rows = _rows(_after(paths(text), last), separator)
    table = read_cells(rows, _UE_COLUMNS, assign(_UE_COLUMNS, fixed), fixed)
    assert table.lines is not None
    part = np.searchsorted(marks, table.lines)
    found = assign([*_UE_COLUMNS, "link"], fixed)
    rays = table_rays(
        Table("<ue> table", found, {**table.values, "link": part}, lines=table.lines), fixed
    )
    # A part with no row is a link too.
    rays = replace(rays, links=len(marks) + 1, link=np.unique(part)[rays.link], groups=None)
    return rays.warning(*text.warnings, *options.unused(rays.format, *RAY_OPTIONS, "decimal"))


def _after(lines: Iterable[Line], last: int) -> Iterator[Line]:
    return (line for line in lines if line[0] > last and not _NO_DATA.match(line[1]))


def _rows(lines: Iterable[Line], separator: str) -> Iterator[Row]:
    """The cells of each row with its first line, since a quoted cell can span several."""
    first, ended = 0, False

    def texts() -> Iterator[str]:
        nonlocal first, ended
        for number, line in lines:
            first = first or number
            yield " ".join(line.split()) if separator == " " else line
        ended = True

    try:
        for cells in csv.reader(texts(), delimiter=separator, skipinitialspace=True):
            if ended:
                raise csv.Error("a quotation mark is never closed")
            yield first, cells
            first = 0
    except csv.Error as error:
        raise ValueError(f"line {first}: {error}") from None


def _split(line: str, separator: str) -> list[str]:
    """The cells of one line, without empty ones at its end."""
    text = " ".join(line[: 2**16].split()) if separator == " " else line[: 2**16]
    cells = next(csv.reader([text], delimiter=separator, skipinitialspace=True))
    while cells and not cells[-1].strip():
        cells.pop()
    return cells


def _find_header(head: Sequence[Line], options: Options) -> tuple[int, str, list[str]]:
    """The line, separator and names under which the most columns are recognised."""
    most, best = 1, None
    for number, line in head:
        line = re.sub(r"^\s*(#+|%+) *", "", line)
        for separator in _SEPARATORS:
            # Between spaces, a unit in brackets belongs to the name before it.
            joined = re.sub(r" (?=[(\[])", "", line) if separator == " " else line
            names = _split(joined, separator)
            count = len({c.role for name in names[:500] if (c := recognise(name, options))})
            # Of two lines that name as much, the first is a title that describes the columns.
            if count > most or (count == most and best and best[0] < number):
                most, best = count, (number, separator, names)
        if best and _is_numeric(_split(line, best[1])) and most > 5:
            break
    if best is None:
        raise ValueError(
            f"no line names the columns of a table of paths; line {head[0][0]} is "
            f"{excerpt(head[0][1])}. If it is such a table, list what its columns hold, as in "
            f"columns={_UE_COLUMNS}, or map its names to those"
        )
    return best


def _find_numbers(head: Sequence[Line], width: int) -> tuple[int, str]:
    """The last line before the numbers begin, and their separator."""
    for number, line in _after(head, 0):
        rows = {separator: _split(line, separator) for separator in _SEPARATORS}
        sizes = {key: len(cells) for key, cells in rows.items() if _is_numeric(cells)}
        if sizes:
            return number - 1, min(sizes, key=lambda key: abs(sizes[key] - width))
    raise ValueError(f"none of its first {_TITLE_LINES} lines is a row of {width} numbers")


def _is_numeric(cells: Sequence[str]) -> bool:
    count = sum(parse(cell.replace(",", ".")) is not None for cell in cells if cell.strip())
    # A row that begins with two numbers is data however it goes on, and never a title.
    begins = len(cells) > 1 and all(re.fullmatch(r"\s*[-+]?\d[-+\d.,eE]*\s*", c) for c in cells[:2])
    return begins or count > max(len(cells) / 2, 2)
