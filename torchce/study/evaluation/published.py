"""`published`: curves from a paper, which are drawn beside the study's own.

    published:
      source: A sentence for the caption.
      num_paths: 3                     # A number holds for every point.
      snr_db: [-10, 0, 10]             # A list has a value for each point.
      nmse_db:                         # A column of the results, with its curves.
        Theirs: [-3.1, -8.9, null]
      cases:
        CDL-A:                         # The same keys, for this case only.
          nmse_db: {Theirs on A: [-4.5, -11.5, -18.0]}

A point is drawn in each panel in which a row of the study has the same settings, apart from the
one on the x axis.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torchce.checks import check_integer, check_number
from torchce.study.evaluation.axes import is_numeric_axis, value_of
from torchce.study.scoring.quantities import VALUE_COLUMNS
from torchce.study.scoring.results import Row


class PublishedPoint(NamedTuple):
    """One value of a published curve.

    Attributes:
        label: The curve's name.
        source: Where it is from.
        case: The one case that it belongs to, if any.
        settings: The SNR, the overhead and whatever else it was measured at.
        column: The column of the results that it compares with.
        value: In that column's unit.
    """

    label: str
    source: str
    case: str | None
    settings: dict[str, float]
    column: str
    value: float


def published_points(published: Any) -> list[PublishedPoint]:
    """The points of the key `published`, checked."""
    if published is None:
        return []
    common = dict(_mapping("published", published))
    cases = _mapping("published.cases", common.pop("cases", {}))
    points = list(_points("published", common, None))
    inherited = {key: value for key, value in common.items() if key not in VALUE_COLUMNS}
    for case, own in cases.items():
        name = f"published.cases.{case}"
        points += _points(name, inherited | _mapping(name, own), str(case))
    if not points:
        raise ValueError("published needs a curve, as in nmse_db: {Theirs: [-3.1, -8.9]}")
    return points


def published_rows(
    points: Sequence[PublishedPoint], rows: Sequence[Row], shown: Sequence[Row], x_axis: str
) -> list[Row]:
    """The points that can be compared with `rows`, as rows of no trials.

    Args:
        points: What was published.
        rows: The study's results.
        shown: The same rows with their panels as `case`, as `along` gives them.
        x_axis: The column that the curves are drawn against.
    """
    placed: dict[tuple, Row] = {}
    ours = {row["estimator"] for row in rows}
    for point in points:
        if x_axis != "case" and x_axis not in point.settings:
            continue
        label = f"{point.label} (published)" if point.label in ours else point.label
        for row, panel in zip(rows, shown, strict=True):
            if _is_comparable(point, row, x_axis):
                place = {key: panel[key] for key in ("case", "num_paths", "snr_db")}
                place |= point.settings
                new = place | {"estimator": label, "trials": 0, "remark": point.source}
                placed.setdefault((label, *place.values()), new)[point.column] = point.value
    return list(placed.values())


def _is_comparable(point: PublishedPoint, row: Row, x_axis: str) -> bool:
    # A merge adds the settings in which its folders differ to the name of a case.
    in_case = point.case is None or f", {point.case}, " in f", {row['case']}, "
    held = {key: value for key, value in point.settings.items() if key != x_axis}
    same_settings = all(value_of(row, key) == value for key, value in held.items())
    return in_case and same_settings and row.get(point.column) is not None


def _points(name: str, keys: dict, case: str | None) -> Iterator[PublishedPoint]:
    settings = {key: value for key, value in keys.items() if key not in ("source", *VALUE_COLUMNS)}
    for key in settings:
        if not is_numeric_axis(key):
            raise ValueError(
                f"there is no key {name}.{key}; give source, a setting such as snr_db, num_paths "
                f"or overhead, or curves under one of {', '.join(VALUE_COLUMNS)}"
            )
    for column in (key for key in keys if key in VALUE_COLUMNS):
        if not keys.get("source"):
            raise ValueError(f"{name} needs a source, which says where its curves are from")
        for label, curve in _mapping(f"{name}.{column}", keys[column]).items():
            curve_name = f"{name}.{column}.{label}"
            values = curve if isinstance(curve, list) else [curve]
            places = _places(curve_name, settings, len(values))
            for place, value in zip(places, values, strict=True):
                if value is not None:
                    number = check_number(curve_name, value)
                    yield PublishedPoint(
                        str(label), str(keys["source"]), case, place, column, number
                    )


def _places(curve: str, settings: dict, count: int) -> list[dict[str, float]]:
    """The settings of each of a curve's `count` points."""
    if count > 1 and not any(isinstance(value, list) for value in settings.values()):
        raise ValueError(f"{curve} needs a list of its x values beside it, as in snr_db: [0, 10]")
    places: list[dict[str, float]] = [{} for _ in range(count)]
    for key, given in settings.items():
        values = given if isinstance(given, list) else [given] * count
        if len(values) != count:
            raise ValueError(f"{curve} has {count} values, but {key} has {len(values)}")
        check = check_integer if key in ("num_paths", "overhead") else check_number
        for place, value in zip(places, values, strict=True):
            place[key.rpartition(".")[2]] = check(f"published.{key}", value)
    return places


def _mapping(name: str, value: Any) -> dict:
    if not isinstance(value, dict):
        raise ValueError(f"{name} must be a mapping such as {{key: value}}, got {value!r}")
    return value
