"""Batched, differentiable channel estimation for wideband mmWave hybrid arrays."""

from torchce.channel.paths import Paths
from torchce.channel.sampling import sample_paths
from torchce.metrics.nmse import nmse
from torchce.radio.phase_shifters import PhaseShifterNetwork
from torchce.system import System

__all__ = ["Paths", "PhaseShifterNetwork", "System", "nmse", "sample_paths"]
