"""Orthogonal matching pursuit on a grid of directions, for OMP and SW-OMP (Section VI)."""
