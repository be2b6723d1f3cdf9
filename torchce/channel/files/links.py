"""Which rows of a table are one link."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from torchce.channel.files.columns import describes_paths, names_runs, numbers_paths, words
from torchce.channel.files.groups import number


class Links(NamedTuple):
    """The link of each row, numbered from 0, and what the user should check about them."""

    link: np.ndarray
    warnings: tuple[str, ...] = ()


def combine(rows: int, columns: Iterable[np.ndarray]) -> np.ndarray:
    """Numbers the combinations of columns from 0, ascending. Each column counts from 0 too."""
    combined = np.zeros(rows, dtype=int)
    for column in columns:
        combined = np.unique(combined * rows + column, return_inverse=True)[1]
    return combined


def separate(link: np.ndarray, unread: Mapping[str, np.ndarray], keyed: bool) -> Links:
    """Searches the unread columns for one that distinguishes links, such as the number of a drop.

    If the paths' numbers prove that a column does, the links are split by it. If it only seems to,
    there is a warning.

    Args:
        link: The link of each row, according to the columns that are read.
        unread: The other columns, with a value for each row.
        keyed: Whether any column that is read numbers the links.
    """
    rows = len(link)
    columns = {name: number(values) for name, values in unread.items()}
    counters = [name for name in columns if numbers_paths(name)]
    # Rays count from the start in each cluster.
    clusters = [name for name in columns if "cluster" in words(name)]
    path = combine(rows, (columns[name] for name in counters + clusters))
    if not rows or (counters and _counts_paths(path, link)):
        return Links(link)

    suspects = [
        name
        for name, column in columns.items()
        if not describes_paths(name) and _divides(name, column, link, keyed)
    ]
    finer = number(combine(rows, [link, *(columns[name] for name in suspects)]))
    names, as_links = " and ".join(map(repr, suspects)), dict.fromkeys(suspects, "link")
    choice = f"set columns={as_links} if so, or columns={dict.fromkeys(suspects)} if not"
    if suspects and counters and _counts_paths(path, finer):
        message = f"paths count anew where {names} changes, so it was taken to tell links apart"
        return Links(finer, (f"{message}; {choice}",))
    if suspects:
        message = f"rows that differ in {names} were read as one link, though they may be several"
        return Links(link, (f"{message}; {choice}",))
    if counters and _count(link, path) < rows:
        message = f"{counters[0]!r} repeats within one link, which may be several"
        return Links(
            link, (f"{message}; name what tells them apart, as in columns={{'x': 'link'}}",)
        )
    return Links(link)


def _counts_paths(path: np.ndarray, link: np.ndarray) -> bool:
    """Whether `path` starts again in each of several links, and repeats within none."""
    return _count(link, path) == len(link) and np.bincount(path).max() == _count(link) > 1


def _divides(name: str, column: np.ndarray, link: np.ndarray, keyed: bool) -> bool:
    """Whether a column changes within a link in the way of a label, not of a measurement."""
    parts = _count(link, column)
    if parts == _count(link):
        return False
    order = np.argsort(link, kind="stable")
    blocks = 1 + np.count_nonzero(np.diff(link[order]) | np.diff(column[order]))
    recurs = _count(column) < len(column)
    return not keyed or names_runs(name) or (recurs and blocks == parts)


def _count(*columns: np.ndarray) -> int:
    """How many combinations of values the columns hold."""
    return int(combine(len(columns[0]), columns).max()) + 1
