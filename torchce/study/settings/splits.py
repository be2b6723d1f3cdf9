"""A file's links, split by group into training, validation and test."""

import torch
from torch import Tensor

from torchce.channel.files import Report
from torchce.study.settings.seeds import generator_for

SPLITS = ("all", "train", "validation", "test")


def split_links(report: Report, validation: float, test: float, seed: int) -> dict[str, Tensor]:
    """The positions of each split's links among those kept, in a seeded order.

    A share above 0 gets at least one group, while training can keep one. The links are shuffled
    as the file numbers them, so that dropping a few moves few others.
    """
    if not (validation >= 0 and test >= 0 and validation + test <= 1):
        raise ValueError(
            "channel.validation_share and channel.test_share must be at least 0 and sum to at "
            f"most 1, got {validation!r} and {test!r}"
        )
    generator = generator_for(seed, "split")
    priority, shuffle = (
        torch.randperm(report.links_read, generator=generator, device="cpu")[report.links]
        for _ in range(2)
    )
    groups, count = report.groups, int(report.groups.max()) + 1
    # The groups are ranked by the lowest priority among their links.
    lowest = priority.new_zeros(count).scatter_reduce(
        0, groups, priority, "amin", include_self=False
    )
    order = shuffle.argsort()
    rank = lowest.argsort().argsort()[groups][order]

    def groups_for(share: float) -> int:
        return max(round(share * count), 1) if share > 0 else 0

    most_held = count - 1 if validation + test < 1 else count
    tested = min(groups_for(test), most_held)
    held = min(tested + groups_for(validation), most_held)
    return {
        "all": order,
        "train": order[rank >= held],
        "validation": order[(rank >= tested) & (rank < held)],
        "test": order[rank < tested],
    }
