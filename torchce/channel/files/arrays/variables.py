"""A named array in a file, whose size is known before it is read."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchce.channel.files import limits


@dataclass(frozen=True)
class Variable:
    """An array in a file.

    Attributes:
        name: Its own name, without those of the structs around it.
        shape: Its shape, as the file states it.
        load: The function that loads it.
        struct: The structs or groups around it, as in `"out.rays"`.
        fault: Why it cannot be read, where that is known before it is.
    """

    name: str
    shape: tuple[int, ...]
    load: Callable[[], np.ndarray]
    struct: str = ""
    fault: str = ""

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


def unreadable(name: str, why: str) -> Variable:
    """Something that cannot be read, which is a fault only if a table needs it."""

    def load() -> np.ndarray:
        raise Unreadable(f"{name!r} {why}")

    return Variable(name, (), load, fault=f"{name!r} {why}")


def inside(struct: str, variables: Iterable[Variable]) -> Iterator[Variable]:
    """The same variables as the fields of a struct."""
    return (replace(it, struct=f"{struct}.{it.struct}".rstrip(".")) for it in variables)


def from_mapping(arrays: Mapping[Any, Any]) -> Iterator[Variable]:
    """The arrays of a mapping, and of the mappings in it."""
    for name, value in arrays.items():
        if isinstance(value, Mapping):
            yield from inside(str(name), from_mapping(value))
        else:
            yield in_memory(str(name), value)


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
    """`[links, paths]` from a vector for each link, padded with NaN. Texts stay a vector."""
    rows = [np.asarray(link) for link in links]
    if rows and all(row.dtype.kind in "US" and row.size == 1 for row in rows):
        return np.array([row.item() for row in rows])
    for index, row in enumerate(rows):
        if row.size and (row.dtype.kind not in "biufc" or row.size != max(row.shape, default=1)):
            raise Unreadable(f"entry {index} of {name!r} is not a vector of numbers")
    sizes = np.array([row.size for row in rows], dtype=int)
    limits.check_paths(f"{name!r}, padded,", len(rows) * int(sizes.max(initial=0)))
    flat = np.concatenate([np.zeros(0), *(row.ravel() for row in rows if row.size)])
    padded = np.full((len(rows), sizes.max(initial=0)), np.nan, flat.dtype)
    padded[np.arange(padded.shape[1]) < sizes[:, None]] = flat
    return padded
