"""The labels of links, nodes and groups, which may be numbers or any text.

Labels that differ only in letter case or Unicode form are one label, with a warning.
"""

import re
import unicodedata
from collections.abc import Sequence
from decimal import Context, Decimal
from typing import Any, NamedTuple

import numpy as np

_NUMBER = re.compile(r"[-+]?\d{1,40}([.,]\d{0,40})?(e[-+]?\d\d?)?")
_EXACT = Context(prec=80)


class Labels(NamedTuple):
    """A column of labels.

    Attributes:
        rank: For each entry, its label's position in `distinct`.
        distinct: The labels, numbers ascending and then text in the order of first appearance.
        warnings: One, if a label is spelled in two ways.
    """

    rank: np.ndarray
    distinct: Sequence[Any] | np.ndarray
    warnings: tuple[str, ...] = ()

    def names(self, entries: np.ndarray) -> np.ndarray:
        """The labels of some entries, as text in one spelling."""
        return np.array([spell(label) for label in self.distinct])[self.rank[entries]]


def spell(label: Any) -> str:
    """One spelling for every letter case, spacing, Unicode form and way to write a number."""
    text = label.decode("utf-8", "surrogateescape") if isinstance(label, bytes) else str(label)
    text = " ".join(unicodedata.normalize("NFKC", text).casefold().split())
    if _NUMBER.fullmatch(text):
        return format(_EXACT.plus(Decimal(text.replace(",", "."))).normalize(_EXACT), "f")
    return text


def read_labels(name: str, values: np.ndarray) -> Labels:
    """The labels of a column, among which those that `spell` alike are one."""
    values = values.ravel()
    if values.dtype.kind in "biuf":
        distinct, rank = np.unique(values, return_inverse=True)
        return Labels(rank, distinct)
    codes: dict[Any, int] = {}
    code = np.fromiter((codes.setdefault(v, len(codes)) for v in values.tolist()), int, len(values))
    spelled = [spell(label) for label in codes]
    first: dict[str, Any] = {}
    warnings: tuple[str, ...] = ()
    for label, text in zip(codes, spelled, strict=True):
        earlier = first.setdefault(text, label)
        if earlier != label and not warnings:
            warnings = (
                f"{name} holds both {earlier!a} and {label!a}, which were read as one label; if "
                "they are two, rename one",
            )
    ordered = sorted(first, key=lambda at: (0, Decimal(at)) if _NUMBER.fullmatch(at) else (1, 0))
    position = {text: index for index, text in enumerate(ordered)}
    return Labels(np.array([position[at] for at in spelled], int)[code], ordered, warnings)
