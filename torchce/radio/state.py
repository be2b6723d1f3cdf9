"""How a part holds its design: fixed by default, learnable on request."""

from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn


class Part(nn.Module):
    """A module whose state stays real: in `.to()`, a complex dtype stands for its precision."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def keeping_real(value: Tensor) -> Tensor:
            moved = fn(value)
            return moved.real.clone() if moved.is_complex() and not value.is_complex() else moved

        return super()._apply(keeping_real, recurse)


def hold(module: Part, name: str, value: Tensor, learnable: bool) -> None:
    """Registers a copy of `value` as a parameter or a buffer, under one key either way.

    A complex value is held as real pairs, which `.double()`, `.to()` and DDP all treat correctly.
    """
    value = value.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
    value = torch.view_as_real(value).clone() if value.is_complex() else value
    if learnable:
        module.register_parameter(name, nn.Parameter(value))
    else:
        module.register_buffer(name, value)
