"""`table.md` and `table.tex`: a table for each statistic, with a row for each scheme."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torchce.atomic_write import new_file
from torchce.study.scoring.markup import Cell, Table, as_latex, as_markdown
from torchce.study.scoring.quantities import Quantity, shown_statistics
from torchce.study.scoring.results import Row, footnotes

TABLES = ("table.md", "table.tex")
_TITLES = {"case": "Case", "num_paths": "Paths", "snr_db": "SNR (dB)"}
_AGAINST = {
    "case": "the case",
    "num_paths": "the number of paths",
    "snr_db": "the SNR (dB)",
    "overhead": "the pilot overhead",
    "speed": "the speed (m/s)",
    "time_ms": "the time (ms)",
}


def write_tables(
    rows: Sequence[Row],
    folder: Path,
    metrics: Sequence[str],
    swept: str,
    intervals: bool,
    conditions: str = "",
) -> None:
    """Writes both files, with `conditions` in each caption.

    If `swept` has one value and there are several cases, the cases become the columns.
    """
    if len(_values(rows, swept)) == 1 and len(_values(rows, "case")) > 1:
        swept = "case"
    # A scheme that only aligns beams gives no estimate whose NMSE would mean anything.
    shown = metrics if list(metrics) == ["beamforming_gain"] else ["nmse", *metrics]
    tables = [
        _table(rows, quantity, statistic, swept, intervals, conditions)
        for quantity, statistic in shown_statistics(rows, *shown)
    ]
    for name, markup in zip(TABLES, (as_markdown, as_latex), strict=True):
        with new_file(folder / name, overwrite=True) as stream:
            stream.write(markup(tables).encode())


def _table(
    rows: Sequence[Row],
    quantity: Quantity,
    statistic: str,
    swept: str,
    intervals: bool,
    conditions: str,
) -> Table:
    rows = [row for row in rows if row.get(quantity.columns(statistic)[0]) is not None]
    columns = _values(rows, swept) if swept == "case" else sorted(_values(rows, swept))
    others = [key for key in _TITLES if key != swept]
    if swept != "num_paths" and not all(isinstance(row["num_paths"], int) for row in rows):
        others.remove("num_paths")  # A file's links have only a mean count, which nobody chose.
    varied = [key for key in others if len(_values(rows, key)) > 1]
    lines: dict[tuple, dict[Any, Row]] = defaultdict(dict)
    for row in rows:
        lines[row["estimator"], *(row[key] for key in varied)][row[swept]] = row

    body, with_overhead = [], swept != "overhead"
    for (estimator, *settings), line in lines.items():
        label = next(iter(line.values())).get("label") or estimator
        overheads = [each for each in _values(list(line.values()), "overhead") if each is not None]
        overhead = [Cell(number=" / ".join(map(str, overheads)))] if with_overhead else []
        results = [_result(line.get(each, {}), quantity, statistic, intervals) for each in columns]
        body.append([Cell(text=label), *map(_setting, settings), *overhead, *results])
    titles = ["Scheme", *(_TITLES[key] for key in varied), *(["Overhead"] if with_overhead else [])]
    header = [Cell(text=title) for title in titles]
    fixed = {_TITLES[key]: str(_setting(rows[0][key])) for key in others if key not in varied}
    caption = [
        f"{quantity.heading(statistic)} against {_AGAINST.get(swept, swept)}.",
        *(f"{title}: {value}." for title, value in fixed.items() if value),
        f"Trials per point: {max(row['trials'] for row in rows):,}.",
        "The pilot overhead is in OFDM symbols.",
        conditions,
    ]
    if intervals:
        caption.append("Brackets hold 95% confidence intervals.")
    caption += footnotes(rows)
    return Table(
        " ".join(filter(None, caption)), [*header, *map(_setting, columns)], body, 1 + len(varied)
    )


def _values(rows: Sequence[Row], key: str) -> list:
    return list(dict.fromkeys(row.get(key) for row in rows))


def _setting(value: str | float) -> Cell:
    return Cell(text=value) if isinstance(value, str) else Cell(number=f"{value:g}")


def _result(row: Row, quantity: Quantity, statistic: str, intervals: bool) -> Cell:
    value, low, high = (row.get(column) for column in quantity.columns(statistic))
    if value is None:
        return Cell()
    form = f"z{quantity.format}"  # No minus before a zero.
    shown = intervals and low is not None and high is not None
    interval = f"[{low:{form}}, {high:{form}}]" if shown else ""
    return Cell(number=f"{value:{form}}", interval=interval)
