"""The carrier's phase `exp(-2j pi f_c delay)`, which a baseband gain holds and some files omit."""

import math
from dataclasses import replace

import numpy as np

from torchce.channel.files.options import Options
from torchce.channel.files.rays import Rays
from torchce.system import System


def to_baseband(rays: Rays, system: System, options: Options) -> Rays:
    """The same rays, with the carrier's phase in their gains."""
    state = options.carrier_phase or rays.carrier_phase
    if state == "missing":
        frequency = rays.carrier_frequency or system.carrier_frequency
        whose = "the file's" if rays.carrier_frequency else "the system's"
        gain = rays.gain * np.exp(-2j * math.pi * frequency * rays.delay)
        note = f"the carrier's phase was added, for {whose} {frequency / 1e9:g} GHz"
    elif state == "reversed":
        gain, note = rays.gain.conj(), "the sign of every phase was reversed"
    else:
        return rays
    return replace(rays, gain=gain).noting(note)


def is_real(gain: np.ndarray) -> np.ndarray:
    """Which phases are 0 or pi, as that of a line of sight is without the carrier's."""
    return abs(gain.imag) < 1e-3 * abs(gain)
