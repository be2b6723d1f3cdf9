"""Batched, differentiable channel estimation for wideband mmWave hybrid arrays."""

from torchce import linalg
from torchce.channel.dense.layout import convert_dense
from torchce.channel.files import load_paths, save_paths
from torchce.channel.impairments import impair
from torchce.channel.models.cdl import sample_cdl
from torchce.channel.models.clusters import sample_clusters
from torchce.channel.models.covariance import Covariance, fit_covariance
from torchce.channel.models.sparse import sample_paths
from torchce.channel.models.trajectories import sample_trajectories
from torchce.channel.paths import Paths
from torchce.estimators.adaptive import AdaptiveEstimator
from torchce.estimators.calibrated import CalibratedNOMP
from torchce.estimators.checkpoint import load_estimator, save_estimator
from torchce.estimators.closed_loop import ClosedLoopEstimator
from torchce.estimators.design import Design
from torchce.estimators.estimate import Estimate
from torchce.estimators.export import export_design
from torchce.estimators.linear import LMMSE, LeastSquares
from torchce.estimators.nomp import NOMP
from torchce.estimators.omp import OMP, SWOMP
from torchce.estimators.tracker import Tracker
from torchce.hardware import Hardware
from torchce.metrics.bound import cramer_rao_bound
from torchce.metrics.efficiency import hybrid_beamformers, spectral_efficiency
from torchce.metrics.gain import beamforming_gain, bit_error_rate
from torchce.metrics.nmse import nmse
from torchce.metrics.parameters import parameter_errors
from torchce.radio.air import Air
from torchce.radio.beams import RandomBeams
from torchce.radio.phase_shifters import PhaseShifterNetwork, quantise_phases
from torchce.radio.sounding import Sounding
from torchce.receivers.esprit.receivers import DownlinkESPRIT, UplinkESPRIT
from torchce.receivers.esprit.unitary import UnitaryESPRIT
from torchce.receivers.full_aperture.receiver import FullApertureReceiver
from torchce.receivers.joint.receiver import JointReceiver
from torchce.system import System

# isort: split
# The learned schemes import the names above from this package.
from torchce.learned.mixture import GaussianMixture
from torchce.learned.pretrained import pretrained

__version__ = "0.1.0"

__all__ = [
    "LMMSE",
    "NOMP",
    "OMP",
    "SWOMP",
    "AdaptiveEstimator",
    "Air",
    "CalibratedNOMP",
    "ClosedLoopEstimator",
    "Covariance",
    "Design",
    "DownlinkESPRIT",
    "Estimate",
    "FullApertureReceiver",
    "GaussianMixture",
    "Hardware",
    "JointReceiver",
    "LeastSquares",
    "Paths",
    "PhaseShifterNetwork",
    "RandomBeams",
    "Sounding",
    "System",
    "Tracker",
    "UnitaryESPRIT",
    "UplinkESPRIT",
    "beamforming_gain",
    "bit_error_rate",
    "convert_dense",
    "cramer_rao_bound",
    "export_design",
    "fit_covariance",
    "hybrid_beamformers",
    "impair",
    "linalg",
    "load_estimator",
    "load_paths",
    "nmse",
    "parameter_errors",
    "pretrained",
    "quantise_phases",
    "sample_cdl",
    "sample_clusters",
    "sample_paths",
    "sample_trajectories",
    "save_estimator",
    "save_paths",
    "spectral_efficiency",
]
