"""Numbers as people, spreadsheets and MATLAB write them."""

import math
import re
import unicodedata
from collections.abc import Sequence

import numpy as np

from torchce.channel.files.text.decoding import excerpt

_MISSING = {"", "-", "--", "na", "n/a", "#n/a", "<na>", "null", "none", "missing", "\\n"}
_TRUTH = {"true": 1.0, "false": 0.0}
_MINUS = str.maketrans("\u2212\u2013\u2019", "--'")
_IMAGINARY = re.compile(r"\*?(?:im|i)(?=\)?$)")
_FORTRAN = re.compile(r"(?<=[\d.])d(?=[-+]?\d)")
_SPACED = re.compile(r"\s*([-+()])\s*|(?<=\d)[ '](?=\d{3}(?!\d))")
_MARK = {".": "point", ",": "comma"}


class Numbers:
    """Reads the cells of one file, in which one of point and comma is the decimal mark."""

    def __init__(self, decimal: str | None) -> None:
        self._decimal = decimal
        self._seen: dict[str, str] = {}

    def read(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> np.ndarray:
        """Real numbers, or complex ones if any cell is. An empty cell is NaN.

        Args:
            name: What the cells hold, for messages.
            cells: The text.
            lines: The line of each cell, for messages.
        """
        plain = self._with_points(name, cells, lines)
        try:
            return np.fromiter(map(float, plain), float, len(cells))
        except ValueError:
            values = [parse(cell) for cell in plain]
        if None in values:
            row = values.index(None)
            raise ValueError(f"line {lines[row]}: {name} is {excerpt(cells[row])}, not a number")
        return np.array(values)

    def _with_points(self, name: str, cells: Sequence[str], lines: Sequence[int]) -> Sequence[str]:
        everything = "".join(cells)
        if self._decimal is None:
            for mark in _MARK:
                if mark not in self._seen and mark in everything:
                    self._note(mark, name, cells, lines)
        elif (other := "," if self._decimal == "." else ".") in everything:
            grouped = re.compile(
                rf"\s*[-+]?[1-9]\d{{0,2}}(\{other}\d{{3}})+(\{self._decimal}\d*)?\s*"
            )
            for cell, line in zip(cells, lines, strict=True):
                if other in cell and not grouped.fullmatch(cell):
                    raise ValueError(
                        f"line {line}: {name} is {excerpt(cell)}, which is not a number with "
                        f"decimal={self._decimal!r}"
                    )
            cells = [cell.replace(other, "") for cell in cells]
        return [cell.replace(",", ".") for cell in cells] if "," in everything else cells

    def _note(self, mark: str, name: str, cells: Sequence[str], lines: Sequence[int]) -> None:
        for cell, line in zip(cells, lines, strict=True):
            if mark in cell and parse(cell.replace(",", "").replace(".", "")) is not None:
                self._seen[mark] = f"line {line} has a {_MARK[mark]} in {name}, {excerpt(cell)}"
                break
        if len(self._seen) == 2:
            raise ValueError(
                f"{', and '.join(self._seen.values())}; set decimal='.' or decimal=',' to say "
                "which is the decimal mark"
            )


def parse(cell: str) -> float | complex | None:
    """The value of a cell with a decimal point: NaN if it is missing, `None` if it is no number."""
    try:
        return float(cell)
    except ValueError:
        text = unicodedata.normalize("NFKC", cell).translate(_MINUS).strip().lower()
    if text in _MISSING or text in _TRUTH:
        return _TRUTH.get(text, math.nan)
    text = _SPACED.sub(r"\1", text.lstrip("'=").strip('"')).replace("+-", "-")
    text = _FORTRAN.sub("e", _IMAGINARY.sub("j", text))
    try:
        # Python reads "(5)" as 5 and a lone "j" as a number; a spreadsheet's author means neither.
        return complex(text) if "j" in text[1:] else float(text)
    except ValueError:
        return None
