"""Keeps a GPU from decomposing a batch one matrix at a time.

PyTorch has batched CUDA kernels for Cholesky and LU factors, triangular solves, and `eigh` up to
size 32. For `eig`, `qr`, and a larger `eigh` or `svd`, it loops over the matrices and launches
kernels for each. So such a batch of small matrices is copied to the CPU, decomposed there, and
copied back.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

_LARGEST_BATCHED = 32
# The batched `eigh` is reported to fail above about 32,000 matrices.
_MAX_MATRICES = 2**14

Decompose = Callable[[Tensor], Iterable[Tensor]]


def on_host(decompose: Decompose, matrices: Tensor) -> tuple[Tensor, ...]:
    """The factors `decompose(matrices)`, computed on the CPU and returned to the device."""
    return tuple(factor.to(matrices.device) for factor in decompose(matrices.cpu()))


def eigh(hermitian: Tensor) -> tuple[Tensor, ...]:
    """`torch.linalg.eigh`."""
    return _hermitian(torch.linalg.eigh, hermitian)


def eigvalsh(hermitian: Tensor) -> Tensor:
    """`torch.linalg.eigvalsh`."""
    return _hermitian(lambda each: [torch.linalg.eigvalsh(each)], hermitian)[0]


def _hermitian(decompose: Decompose, matrices: Tensor) -> tuple[Tensor, ...]:
    if matrices.shape[-1] > _LARGEST_BATCHED:
        return on_host(decompose, matrices)
    batch = matrices.shape[:-2]
    if batch.numel() <= _MAX_MATRICES:
        return tuple(decompose(matrices))
    parts = [decompose(part) for part in matrices.flatten(0, -3).split(_MAX_MATRICES)]
    return tuple(torch.cat(factor).unflatten(0, batch) for factor in zip(*parts, strict=True))
