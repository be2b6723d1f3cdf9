"""What was read from a channel file, and what was dropped."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Report:
    """What was read from one file, and what was dropped. `str(report)` gives it as text.

    Attributes:
        source: The file's name.
        format: The format that was recognised.
        links_read: Links in the file, those without a path included.
        paths_read: Paths in the file, without padding.
        links: The index in the file of each link that was kept, `[B]`.
        groups: An integer from 0 for each link, `[B]`. Links with the same one are so alike that
            they belong on the same side of a split into training and test data.
        dropped_paths: How many paths were dropped for each reason.
        dropped_links: How many links were dropped for each reason.
        notes: How the file was interpreted, and what was done to the paths that were kept.
        warnings: What the user should check.
        power_kept: For each kept link, the fraction of its power in the file that remains, `[B]`.
            It is `None` for a format from which no paths are dropped.
    """

    source: str
    format: str
    links_read: int
    paths_read: int
    links: Tensor
    groups: Tensor
    dropped_paths: dict[str, int] = field(default_factory=dict)
    dropped_links: dict[str, int] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    power_kept: Tensor | None = None

    def __str__(self) -> str:
        kept = self.paths_read - sum(self.dropped_paths.values())
        lines = [
            f"{self.source} ({self.format}): kept {len(self.links):,} of "
            f"{_count(self.links_read, 'link')} and {kept:,} of {_count(self.paths_read, 'path')}"
        ]
        for noun, dropped in (("path", self.dropped_paths), ("link", self.dropped_links)):
            lines += [f"dropped {_count(n, noun)} {why}" for why, n in dropped.items() if n]
        if self.power_kept is not None:
            mean, least = self.power_kept.mean(), self.power_kept.min()
            lines.append(f"power kept: {mean:.1%} of a link's on average, and {least:.2%} at least")
        groups = len(self.groups.unique())
        if groups < len(self.links):
            lines.append(f"the links form {_count(groups, 'group')} of related links")
        return "\n  ".join([*lines, *self.notes, *(f"warning: {text}" for text in self.warnings)])


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Puts a file's name, or a place in it, in front of a message about its contents."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"
