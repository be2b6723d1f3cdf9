"""A file's links, split by group into training, validation and test."""

import torch
from torch import Tensor

from torchce.channel.files import Report
from torchce.study.seeds import generator_for

SPLITS = ("all", "train", "validation", "test")


def split_links(report: Report, validation: float, test: float, seed: int) -> dict[str, Tensor]:
    """The positions of each split's links among those kept, in a seeded order.

    A share above 0 gets at least one group, while training can keep one. Lots are drawn for the
    links as the file numbers them, so that dropping a few moves few others.
    """
    if not (validation >= 0 and test >= 0 and validation + test <= 1):
        raise ValueError(
            "channel.validation_share and channel.test_share must be at least 0 and sum to at "
            f"most 1, got {validation!r} and {test!r}"
        )
    generator = generator_for(seed, "split")
    lots, shuffle = (
        torch.randperm(report.links_read, generator=generator, device="cpu")[report.links]
        for _ in range(2)
    )
    groups, count = report.groups, int(report.groups.max()) + 1
    lowest = lots.new_zeros(count).scatter_reduce(0, groups, lots, "amin", include_self=False)
    order = shuffle.argsort()
    rank = lowest.argsort().argsort()[groups][order]

    spare = count - (validation + test < 1)
    tested = min(max(round(test * count), test > 0), spare)
    held = min(tested + max(round(validation * count), validation > 0), spare)
    return {
        "all": order,
        "train": order[rank >= held],
        "validation": order[(rank >= tested) & (rank < held)],
        "test": order[rank < tested],
    }
