"""Hashes of a run's inputs, with which a resumed run detects that they have changed."""

import hashlib
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any

from torch import Tensor

from torchce.channel.paths import Paths


def file_digest(file: str) -> str:
    """The SHA-256 of a file's bytes."""
    with Path(file).expanduser().open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def links_digest(sources: Iterable[Paths | Tensor | None]) -> str:
    """The SHA-256 of the links as they were loaded. Absent fields of `Paths` do not enter it."""
    digest = hashlib.sha256()
    for links in sources:
        tensors: list[Any] = [links]
        if isinstance(links, Paths):
            tensors = [getattr(links, each.name) for each in fields(Paths)]
        for tensor in tensors:
            if tensor is not None:
                digest.update(tensor.contiguous().numpy())
    return digest.hexdigest()
