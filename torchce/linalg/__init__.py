"""Differentiable batched decompositions on `torch.linalg`."""
