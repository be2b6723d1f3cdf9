"""Seeds derived from tuples, so that any batch can be drawn anywhere and in any order."""

import hashlib
import json

import torch


def seed_for(*key: int | float | str | None) -> int:
    """A 63-bit seed that depends on `key` alone, on every platform. `1` and `1.0` differ."""
    digest = hashlib.sha256(json.dumps(key).encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def generator_for(
    *key: int | float | str | None, device: torch.device | str = "cpu"
) -> torch.Generator:
    """A generator seeded by `key`, such as `(seed, "train", step, rank)`."""
    return torch.Generator(device).manual_seed(seed_for(*key))


def seed_global(seed: int, device: torch.device) -> None:
    """Seeds PyTorch's global generators. `torch.manual_seed` alone is slow where no GPU is used."""
    if device.type == "cpu":
        torch.default_generator.manual_seed(seed)
    else:
        torch.manual_seed(seed)
