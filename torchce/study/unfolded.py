"""The released import path of a scheme that `torchce.learned.unfolded` defines."""

from torchce.learned.unfolded import UnfoldedSBL

__all__ = ["UnfoldedSBL"]
