"""How a part holds its design: fixed by default, learnable on request."""

import torch
from torch import Tensor, nn


def hold(module: nn.Module, name: str, value: Tensor, learnable: bool) -> None:
    """Registers a copy of `value` as a parameter or a buffer, under one key either way.

    A complex value is held as real pairs, which `.double()`, `.to()` and DDP all treat correctly.
    """
    value = value.detach().resolve_conj().clone(memory_format=torch.contiguous_format)
    value = torch.view_as_real(value).clone() if value.is_complex() else value
    if learnable:
        module.register_parameter(name, nn.Parameter(value))
    else:
        module.register_buffer(name, value)
