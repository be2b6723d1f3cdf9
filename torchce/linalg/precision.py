"""Turns autocast off for computations that need their full precision."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import torch


@contextmanager
def full_precision() -> Iterator[None]:
    """A context manager or decorator within which products keep the precision of their input.

    Autocast leaves complex tensors alone, but rounds products of real ones to two or three digits.
    """
    with ExitStack() as stack:
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield
