"""Argument checks whose errors name the argument, the value that came and what would work."""

import math
import os
import sys
from collections.abc import Collection, Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np
import torch
from torch import Tensor


def abridged(items: Sequence[object], most: int) -> str:
    """A list for a message, which ends in an ellipsis if it has more than `most` items."""
    shown = ", ".join(map(str, items[:most]))
    return f"{shown}, ..." if len(items) > most else shown


def check_integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Returns `value` as an `int` from `minimum` to `maximum`."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if not whole or value < minimum or (maximum is not None and value > maximum):
        span = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be an integer {span}, got {value!r}")
    return int(value)


def check_number(name: str, value: Any) -> float:
    """Returns `value` as a finite `float`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite number, got {value!r}")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    """Returns `value` as a finite `float` above zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, got {value!r}")
    return float(value)


def check_not_negative(name: str, value: Any) -> float:
    """Returns `value` as a finite `float` of at least zero."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    return float(value)


def check_size(what: str, most: int | None = None, /, **sizes: int) -> None:
    """Refuses a tensor that would not fit in memory, and names the settings that make it large.

    The limit is `most` entries. By default it is the number of `complex64` entries that fill a
    third of the memory, because working on a tensor needs a few more of the same size.
    """
    limit = _memory() // 24 if most is None else most
    if (entries := math.prod(sizes.values())) > limit:
        factors = " x ".join(f"{name}={size:,}" for name, size in sizes.items())
        raise ValueError(
            f"{what} would hold {entries:,} numbers ({factors}), and the limit"
            f"{' in this memory' if most is None else ''} is {limit:,}; lower one of these"
        )


def _memory() -> int:
    """The machine's memory in bytes, or this process's cap if that is lower."""
    if sys.platform == "win32":
        return 2**36
    import resource

    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return installed if cap == resource.RLIM_INFINITY else min(installed, cap)


def check_boolean(name: str, value: Any) -> None:
    """Refuses all but `True` and `False`."""
    if not isinstance(value, bool):
        raise ValueError(f"{name} must be True or False, got {value!r}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    """Refuses a `value` that is not among `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_shape(name: str, value: Any, **axes: int | None) -> None:
    """Refuses all but a tensor with these axes in this order. A size of `None` allows any size."""
    wanted = ", ".join(axis if size is None else f"{axis}={size}" for axis, size in axes.items())
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor of shape [{wanted}], got {type(value).__name__}")
    if value.ndim != len(axes) or any(
        size not in (None, got) for size, got in zip(axes.values(), value.shape, strict=True)
    ):
        raise ValueError(f"{name} must have shape [{wanted}], got {list(value.shape)}")


def is_traced() -> bool:
    """Whether `torch.compile` or `torch.func` is tracing, so that code cannot branch on values."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def check_finite(**tensors: Tensor) -> None:
    """Refuses NaN and infinity in tensors that share a first axis. Waits for the device once."""
    _FiniteCheck.apply(list(tensors), *(value.detach() for value in tensors.values()))


class _FiniteCheck(torch.autograd.Function):
    """The check as a custom function, since only those may branch on a value under `vmap`."""

    @staticmethod
    def forward(names: list[str], *values: Tensor) -> None:
        tensors = dict(zip(names, values, strict=True))
        # A sum is not finite if any term is not, and is much cheaper than testing every entry.
        if torch.stack([value.sum().isfinite() for value in tensors.values()]).all():
            return
        for name, value in tensors.items():
            places = (~value.isfinite()).nonzero()
            if len(places):
                raise ValueError(
                    f"{name} holds NaN or infinity, first at index {places[0].tolist()}; "
                    "remove or mask those entries"
                )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: None) -> None:
        pass

    @staticmethod
    def vmap(info: Any, in_dims: tuple, names: list[str], *values: Tensor) -> tuple[None, None]:
        return _FiniteCheck.apply(names, *values), None


def as_samples(name: str, value: Tensor | np.ndarray) -> Tensor:
    """Returns a tensor or NumPy array as a complex tensor of single or double precision."""
    if isinstance(value, np.ndarray):
        # The copy takes care of negative strides, read-only memory and a foreign byte order.
        value = torch.from_numpy(value.astype(value.dtype.newbyteorder("="), order="C"))
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a tensor or a NumPy array, got {type(value).__name__}")
    return value.to(torch.promote_types(value.dtype, torch.complex64))
