"""The paths that a search holds, without their gains."""

from typing import NamedTuple

import torch
from torch import Tensor


class Support(NamedTuple):
    """The paths' parameters `[B, L, n]`, and which of them exist, `[B, L]`."""

    parameters: Tensor
    mask: Tensor

    def packed(self) -> "Support":
        """With those that exist first, and no wider than it has to be."""
        width = max(int(self.mask.sum(1).max()), 1)
        order = self.mask.logical_not().byte().argsort(dim=1, stable=True)[:, :width]
        parameters = self.parameters.take_along_dim(order[..., None], 1)
        return Support(parameters, self.mask.gather(1, order))

    def joined(self, other: "Support") -> "Support":
        """These, and then the `other` ones."""
        parameters = torch.cat([self.parameters, other.parameters], 1)
        return Support(parameters, torch.cat([self.mask, other.mask], 1))
