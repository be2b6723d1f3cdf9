"""What a study's curves are drawn against."""

from collections import defaultdict
from collections.abc import Sequence

from torchce.study.evaluation.cases import full_key
from torchce.study.scoring.results import Row

TIME = "time_ms"
_COLUMNS = ("snr_db", "num_paths", "case")
_TITLES = {
    "snr_db": "SNR (dB)",
    "num_paths": "Number of paths $L$",
    "case": "",
    "overhead": "Pilot overhead (symbols)",
    "speed": "Speed (m/s)",
    TIME: "Time (ms)",
}


def axis_title(x_axis: str) -> str:
    """The label of a plot's x axis. A key that has no label is shown by its name."""
    return _TITLES.get(x_axis, x_axis)


def is_numeric_axis(name: str) -> bool:
    """Whether `name` is a setting that curves can be drawn against."""
    return name in ("snr_db", "num_paths", TIME) or full_key(name) is not None


def check_axis(x_axis: str) -> None:
    """Refuses an `x_axis` that no results can have."""
    if x_axis not in ("auto", "case") and not is_numeric_axis(x_axis):
        raise ValueError(
            "x_axis must be one of 'auto', 'snr_db', 'num_paths', 'case' and 'overhead', or a key "
            f"that the cases set, such as speed; got {x_axis!r}"
        )


def along(rows: Sequence[Row], x_axis: str) -> tuple[list[Row], str]:
    """The rows arranged for `x_axis`, and the name of the column that holds their x values.

    If `x_axis` is a key that the cases set, the cases are joined into curves. Each row's `case`
    then names its panel, by the other settings in which the cases differ. If that key is not a
    number in every case, the cases are set side by side instead.
    """
    cases = {row["case"] for row in rows}
    if x_axis not in ("auto", *_COLUMNS):
        key = x_axis.rpartition(".")[2]
        values = [value_of(row, key) for row in rows]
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


def value_of(row: Row, key: str) -> float | None:
    """A row's number for a setting, if it has one. Its overhead is the symbols that were sent."""
    if key in ("snr_db", "num_paths", "overhead"):
        return row.get(key)
    try:
        return float(_settings(row)[key])
    except (KeyError, ValueError):
        return None


def _settings(row: Row) -> dict[str, str]:
    """The keys that a row's case sets. A merge and a tracking study add some to the case's name."""
    words = f"{row.get('settings') or ''}, {row['case']}".split(", ")
    pairs = (word.split("=", 1) for word in words if "=" in word)
    return {key.rpartition(".")[2]: value for key, value in pairs}


def _in_panels(rows: Sequence[Row], key: str) -> list[Row]:
    """Names each row's panel after the settings in which rows at the same x value differ."""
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
