"""Batched, differentiable channel estimation for wideband mmWave hybrid arrays."""

from torchce.channel.clusters import sample_clusters
from torchce.channel.files import load_paths
from torchce.channel.impairments import impair
from torchce.channel.paths import Paths
from torchce.channel.sampling import sample_paths
from torchce.estimators.omp import OMP, SWOMP
from torchce.metrics.nmse import nmse
from torchce.radio.phase_shifters import PhaseShifterNetwork
from torchce.system import System

__all__ = [
    "OMP",
    "SWOMP",
    "Paths",
    "PhaseShifterNetwork",
    "System",
    "impair",
    "load_paths",
    "nmse",
    "sample_clusters",
    "sample_paths",
]
