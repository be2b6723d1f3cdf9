"""Batches whose links have different numbers of paths."""

from collections.abc import Callable
from numbers import Integral

import torch
from torch import Tensor

from torchce.checks import check_integer

Count = int | Tensor


def check_count(num_paths: Count, batch: int, device: torch.device) -> tuple[Count, int]:
    """`num_paths` as an `int` or an integer tensor `[batch]`, and its largest value."""
    if isinstance(num_paths, Integral) or not hasattr(num_paths, "__len__"):
        count = check_integer("num_paths", num_paths, 0)
        return count, count
    counts = torch.as_tensor(num_paths, device=device)
    if counts.is_floating_point() or counts.shape not in ((), (batch,)):
        raise ValueError(
            f"num_paths must be an integer or integers of shape [batch={batch}], "
            f"got {counts.dtype} {list(counts.shape)}"
        )
    low, high = _integers(torch.stack(counts.aminmax()))
    check_integer("num_paths", low, 0)
    return counts.long().expand(batch), high


def count_mask(count: Count, like: Tensor) -> Tensor:
    """Which entries of `like`, `[B, L, ...]`, are paths: `[B, L]`."""
    places = torch.arange(like.shape[1], device=like.device).expand(like.shape[:2])
    return places < (count if isinstance(count, int) else count[:, None])


def by_count(step: Callable[..., Tensor], count: Count, empty: Tensor, *inputs: Tensor) -> Tensor:
    """Runs `step(n, *inputs)` once for all links that have `n` paths, for each `n` above 0.

    A link's cost and result thus do not depend on the model orders of the other links. If `count`
    is a tensor, this synchronises with the device once.

    Args:
        step: Returns `[links, n, ...]`.
        count: The number of paths of each link.
        empty: The result for links with no path, `[B, L, ...]`. It also pads the other links, and
            sets the dtype.
        inputs: Tensors whose first axis is the batch.
    """

    def padded(n: int, blank: Tensor, *chosen: Tensor) -> Tensor:
        if n == 0 or len(blank) == 0:
            return blank
        return torch.cat([step(n, *chosen).to(blank.dtype), blank[:, n:]], 1)

    if isinstance(count, int):
        return padded(count, empty, *inputs)
    order = count.argsort(stable=True)
    possible = torch.arange(empty.shape[1] + 1, device=count.device)
    sizes = _integers((count[:, None] == possible).sum(0))
    # One group is gathered at a time, so that the next can reuse its memory.
    results = [
        padded(n, *(_take(each, links) for each in (empty, *inputs)))
        for n, links in enumerate(order.split(sizes))
        if len(links)
    ]
    return torch.cat(results)[order.argsort()] if results else empty


def _integers(values: Tensor) -> list[int]:
    """`values.tolist()`, which older PyTorch refuses inside `torch.func`."""
    return [int(each) for each in values.cpu()]


def _take(tensor: Tensor, links: Tensor) -> Tensor:
    """`tensor[links]` in the same memory layout, which saves a transposition of the samples."""
    axes = [0, *sorted(range(1, tensor.ndim), key=tensor.stride, reverse=True)]
    return tensor.permute(axes).index_select(0, links).movedim(list(range(tensor.ndim)), axes)


def widened(values: Tensor, width: int) -> Tensor:
    """`[B, L, ...]` padded with zeros to `[B, width, ...]`."""
    return torch.nn.functional.pad(
        values, (0, 0) * (values.ndim - 2) + (0, width - values.shape[1])
    )
