"""A named array in a file, whose size is known before it is read."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from torchce.channel.files import limits


@dataclass(frozen=True)
class Variable:
    """An array's name and shape, and the function that loads it."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]

    def check_size(self) -> None:
        """Refuses an array that passes the limit."""
        limits.check_paths(f"{self.name!r} of shape {list(self.shape)}", math.prod(self.shape))

    def read(self, kinds: str = "biufc") -> np.ndarray:
        """The values, which must be of one of NumPy's `kinds`: numbers, by default."""
        self.check_size()
        with damaged(repr(self.name)):
            values = self.load()
        if values.dtype.kind not in kinds:
            raise ValueError(f"{self.name!r} holds values of the wrong type, {values.dtype}")
        return values


class Unreadable(ValueError):
    """A file's fault that is already put in words."""


@contextmanager
def damaged(place: str) -> Iterator[None]:
    """Names the place of a fault, for which each library has many exceptions of its own."""
    try:
        yield
    except (Unreadable, limits.TooLarge, MemoryError, ImportError):
        raise
    except Exception as error:
        raise Unreadable(
            f"{place} cannot be read, and may be cut off or damaged: {error}"
        ) from None


def in_memory(name: str, value: Any) -> Variable:
    """An array, a tensor, nested lists, or a list of one array for each link."""
    if isinstance(value, Tensor):
        value = value.numpy(force=True)
    try:
        array = np.asarray(value)
    except ValueError:
        return Variable(name, (len(value),), lambda: pad(name, value))
    if array.dtype == object and array.ndim:
        return Variable(name, array.shape, lambda: pad(name, list(array.flat)))
    return Variable(name, array.shape, lambda: array)


def pad(name: str, links: Sequence[Any]) -> np.ndarray:
    """`[links, paths]` from a vector for each link, padded with NaN."""
    rows = [np.asarray(link) for link in links]
    for index, row in enumerate(rows):
        if row.size and (row.dtype.kind not in "biufc" or row.size != max(row.shape, default=1)):
            raise Unreadable(f"entry {index} of {name!r} is not a vector of numbers")
    sizes = np.array([row.size for row in rows], dtype=int)
    limits.check_paths(f"{name!r}, padded,", len(rows) * int(sizes.max(initial=0)))
    flat = np.concatenate([np.zeros(0), *(row.ravel() for row in rows if row.size)])
    padded = np.full((len(rows), sizes.max(initial=0)), np.nan, flat.dtype)
    padded[np.arange(padded.shape[1]) < sizes[:, None]] = flat
    return padded
