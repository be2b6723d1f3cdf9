"""`results.csv`: a row for each point, with numbers that read back exactly."""

import csv
import io
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchce.atomic_write import new_file

FORMAT_VERSION = 1
RESULTS = "results.csv"
Row = dict[str, Any]

_TEXT = ("estimator", "case", "label", "note", "panel", "settings", "remark")
_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
# A spreadsheet takes these for a formula, a number, a truth value or a date.
_NOT_TEXT = re.compile(rf"[\W\d]|(true|false)\s*$|({_MONTHS})[a-z]*\W*\d", re.IGNORECASE)


def write_results(file: Path, rows: Sequence[Row]) -> None:
    """Writes the rows. Text that a spreadsheet would take for something else starts with `'`."""
    columns = sorted(
        _columns(rows), key=lambda column: column in ("label", "note", "settings", "remark")
    )
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow([*columns, "format_version"])
    for row in rows:
        cells = (row.get(column) for column in columns)
        guarded = (f"'{c}" if isinstance(c, str) and _NOT_TEXT.match(c) else c for c in cells)
        writer.writerow([*guarded, FORMAT_VERSION])
    with new_file(file, overwrite=True) as stream:
        stream.write(text.getvalue().encode())


def read_results(file: Path) -> list[Row]:
    """The rows, with numbers as numbers and an empty one as `None`."""
    try:
        with file.open(newline="", encoding="utf-8-sig") as stream:
            lines = list(csv.DictReader(stream, strict=True))
        return [_parse(line, number) for number, line in enumerate(lines, 1)]
    except (ValueError, csv.Error) as error:
        raise ValueError(f"{file}: {error}") from None


def footnotes(rows: Sequence[Row]) -> list[str]:
    """Each scheme's note as a sentence for a caption, and the remarks, without repeats."""
    noted = [row for row in rows if row.get("note")]
    notes = (f"{row.get('label') or row['estimator']}: {row['note']}." for row in noted)
    return [*dict.fromkeys(notes), *remarks(rows)]


def remarks(rows: Sequence[Row]) -> list[str]:
    """The sentences on how the rows were scored or where they come from, without repeats."""
    texts = (row["remark"] for row in rows if row.get("remark"))
    return list(
        dict.fromkeys(each for text in texts for each in re.split(r"(?<=\.) (?=[A-Z])", text))
    )


def _columns(rows: Sequence[Row]) -> list[str]:
    """Every column that any row has, in order."""
    return list(dict.fromkeys(column for row in rows for column in row))


def _parse(line: dict, number: int) -> Row:
    if None in line or None in line.values():
        raise ValueError(f"row {number} does not have a cell for each column")
    if (version := line.pop("format_version", None)) != str(FORMAT_VERSION):
        raise ValueError(
            f"row {number} has format_version {version}, and this torchce reads {FORMAT_VERSION}"
        )
    row: Row = {}
    for column, cell in line.items():
        if column in _TEXT:
            row[column] = cell.removeprefix("'")
            continue
        try:
            row[column] = int(cell) if cell.isdecimal() else float(cell) if cell else None
        except ValueError:
            raise ValueError(f"row {number} has {cell!r} for {column}, not a number") from None
    return row
