"""What a study's curves are drawn against, and the published curves beside them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from torchce.checks import check_integer, check_number
from torchce.study.evaluation.cases import full_key
from torchce.study.scoring.results import Row

TIME = "time_ms"
_COLUMNS = ("snr_db", "num_paths", "case")
_TITLES = {
    "snr_db": "SNR (dB)",
    "num_paths": "Number of paths $L$",
    "case": "",
    "overhead": "Training symbols",
    "speed": "Speed (m/s)",
    TIME: "Time (ms)",
}


def axis_title(x_axis: str) -> str:
    """For a plot. A key with no title stands for itself."""
    return _TITLES.get(x_axis, x_axis)


def check_axis(x_axis: str) -> None:
    """Refuses an `x_axis` that no results can have."""
    if x_axis not in ("auto", *_COLUMNS, TIME) and full_key(x_axis) is None:
        raise ValueError(
            "x_axis must be one of 'auto', 'snr_db', 'num_paths', 'case' and 'overhead', or a key "
            f"that the cases set, such as speed; got {x_axis!r}"
        )


def along(rows: Sequence[Row], x_axis: str) -> tuple[list[Row], str]:
    """The rows as they are shown, and the column that is their axis.

    Against a key that the cases set, the cases join into curves, and `case` becomes whatever else
    tells them apart. If that key is not a number in all of them, the cases themselves are the axis.
    """
    cases = {row["case"] for row in rows}
    if x_axis not in ("auto", *_COLUMNS):
        key = x_axis.rpartition(".")[2]
        values = [_value(row, key) for row in rows]
        if None not in values:
            placed = [row | {key: value} for row, value in zip(rows, values, strict=True)]
            return _in_panels(placed, key), key
        x_axis = "case" if len(cases) > 1 else "auto"
    if x_axis == "auto":
        counts = {(row["case"], row["num_paths"]) for row in rows}
        over_counts = len({row["snr_db"] for row in rows}) == 1 and len(counts) > len(cases)
        x_axis = "num_paths" if over_counts else "snr_db"
    if x_axis == "num_paths" and any(row["num_paths"] is None for row in rows):
        x_axis = "snr_db"
    return list(rows), x_axis


def published_rows(published: Any) -> list[Row]:
    """`published` as rows of no trials, checked."""
    if published is None:
        return []
    try:
        point = {
            "case": "",
            "num_paths": check_integer("published.num_paths", published["num_paths"]),
            "snr_db": check_number("published.snr_db", published["snr_db"]),
            "trials": 0,
            "remark": str(published["source"]),
        }
        return [
            point
            | {
                "estimator": str(label),
                "overhead": check_integer("published.overhead", overhead),
                "nmse_db": check_number("published.nmse_db", value),
            }
            for label, curve in published["nmse_db"].items()
            for overhead, value in zip(published["overhead"], curve, strict=True)
        ]
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(
            "published needs a source, num_paths, snr_db, a list overhead, and in nmse_db a list "
            f"of that length for each curve ({type(error).__name__}: {error})"
        ) from None


def _settings(row: Row) -> dict[str, str]:
    """The keys that set a row's case apart. A merge and a tracking study put theirs in its name."""
    words = f"{row.get('settings') or ''}, {row['case']}".split(", ")
    pairs = (word.split("=", 1) for word in words if "=" in word)
    return {key.rpartition(".")[2]: value for key, value in pairs}


def _value(row: Row, key: str) -> float | None:
    if key == "overhead":  # What went on the air counts.
        return row.get(key)
    try:
        return float(_settings(row)[key])
    except (KeyError, ValueError):
        return None


def _in_panels(rows: Sequence[Row], key: str) -> list[Row]:
    """Names each row's panel after the settings in which rows at the same place differ."""
    at_place: dict[tuple, list[dict[str, str]]] = defaultdict(list)
    for row in rows:
        at_place[row["estimator"], row["snr_db"], row[key]].append(_settings(row))
    differing = {
        name
        for first, *others in at_place.values()
        for other in others
        for name in first | other
        if name != key and first.get(name) != other.get(name)
    }
    return [
        row | {"case": ", ".join(f"{k}={v}" for k, v in _settings(row).items() if k in differing)}
        for row in rows
    ]
