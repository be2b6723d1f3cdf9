"""The released import path of two names that `torchce.receivers.arrivals` defines."""

from torchce.receivers.arrivals import Arrivals, Observation

__all__ = ["Arrivals", "Observation"]
