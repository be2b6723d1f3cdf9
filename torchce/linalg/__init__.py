"""Batched matrix decompositions whose gradients stay finite at repeated eigenvalues."""

from torchce.linalg.eigenvalues import eigvals
from torchce.linalg.simultaneous import simultaneous_schur
from torchce.linalg.subspace import dominant_eigenvectors, signal_subspace
from torchce.linalg.triangular import schur

__all__ = ["dominant_eigenvectors", "eigvals", "schur", "signal_subspace", "simultaneous_schur"]
