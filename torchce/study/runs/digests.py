"""Digests of what a run has read, by which it notices that this has changed."""

import hashlib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from torch import Tensor

from torchce.channel.paths import Paths


def file_digest(file: str) -> str:
    """Of a file's bytes."""
    with Path(file).expanduser().open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def links_digest(sources: Iterable[Paths | Tensor | None]) -> str:
    """Of the links as they were loaded. A field of `Paths` that is absent adds nothing."""
    digest = hashlib.sha256()
    for links in sources:
        tensors: list[Any] = [links]
        if isinstance(links, Paths):
            tensors = [getattr(links, each.name) for each in fields(Paths)]
        for tensor in tensors:
            if tensor is not None:
                digest.update(tensor.contiguous().numpy())
    return digest.hexdigest()
