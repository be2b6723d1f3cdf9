"""How many links or pursuits are worked on at once. Each holds megabytes, so a batch is split."""

import torch

# A CPU is fastest while its work stays in the cache, and an accelerator with few, large launches.
_ACCELERATOR_SCALE = 16


def chunk_size(budget: int, entries: int, device: torch.device) -> int:
    """The items of so many `entries` in a chunk, which on a CPU holds `budget` entries."""
    return max(budget * _scale(device) // entries, 1)


def _scale(device: torch.device) -> int:
    return 1 if device.type == "cpu" else _ACCELERATOR_SCALE
