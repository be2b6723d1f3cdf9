"""Text files in whatever encoding and line ending they were saved with.

That is UTF-8, UTF-16, UTF-32 or Latin-1.
"""

import codecs
from collections.abc import Iterator
from pathlib import Path

from torchce.channel.files import limits

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# Byte-order marks of files that were joined, zero-width spaces, and DOS's end-of-file mark.
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\u200e\u200f\x1a"))
# A byte that is not UTF-8 is read as Latin-1. Only the degree and micro signs matter, and the
# Windows code pages agree on those.
_CLEAN = _INVISIBLE | {0xDC00 + byte: byte for byte in range(128, 256)}

Line = tuple[int, str]


class Text:
    """The lines of a file as (number from 1, text), without blank ones, `//` and code fences.

    Attributes:
        warnings: Once every line was read, a warning if the last one may have been cut short.
    """

    def __init__(self, file: Path) -> None:
        limits.check_bytes("the text", file.stat().st_size)
        with file.open("rb") as stream:
            self._encoding = _encoding(stream.read(2**16))
        self._file = file
        self.warnings: tuple[str, ...] = ()

    def __iter__(self) -> Iterator[Line]:
        errors = "surrogateescape" if self._encoding == "utf-8" else "replace"
        with self._file.open(encoding=self._encoding, errors=errors) as stream:
            number, line = 0, ""
            for number, line in enumerate(iter(lambda: stream.readline(limits.MAX_LINE), ""), 1):
                if len(line) == limits.MAX_LINE:
                    raise ValueError(
                        f"line {number} passes the limit of {limits.MAX_LINE:,} characters"
                    )
                if not line.isascii() or line[-1] == "\x1a":
                    line = line.translate(_CLEAN)
                if line and not line.isspace() and not line.startswith(("```", "//")):
                    yield number, line.removesuffix("\n")
        if line[-1:].strip():
            self.warnings = (
                f"line {number} has no line ending; if the file was cut off there, its last "
                "value is wrong",
            )


def excerpt(text: str) -> str:
    """The start of a line or a cell, quoted for a message."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def _encoding(start: bytes) -> str:
    encoding = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if encoding is None:
        # Digits in UTF-16 have a zero in every other byte.
        even, odd = (start[first::2].count(0) > len(start) / 4 for first in (0, 1))
        encoding = "utf-8" if even == odd else "utf-16-be" if even else "utf-16-le"
    text = start.decode(encoding, "replace")
    if any(character in text for character in "\0\1\2\3\4\5\6"):
        raise ValueError(
            f"it begins with the bytes {start[:8]!r}, and is neither text nor a NumPy, HDF5 or "
            "MATLAB file (version 5 or later)"
        )
    return encoding
