"""The carrier's phase `exp(-2j pi f_c delay)`, which a baseband gain holds and some files omit."""

import math
from dataclasses import replace

import numpy as np

from torchce.channel.files.options import Options
from torchce.channel.files.rays import Rays
from torchce.system import System

# The sign with which each kind of file holds `2 pi f_c delay` in its phases.
_SIGNS = {"included": -1, "missing": 0, "reversed": 1}
# A phase fits within so many radians, which leaves room for delays of six or seven digits.
_FITS = 0.05
# So many links must agree before a file that says nothing is doubted.
_ENOUGH_LINKS = 4


def to_baseband(rays: Rays, system: System, options: Options) -> Rays:
    """The same rays, with the carrier's phase in their gains.

    The option decides whether they lack it, or else what the file states, or else a guess.
    """
    frequency = rays.carrier_frequency or system.carrier_frequency
    if options.carrier_phase is None and rays.carrier_phase is None:
        rays = (_guess_of_nist if rays.reflects_by_pi else _guess)(rays, frequency)
    state = options.carrier_phase or rays.carrier_phase
    if state == "missing":
        whose = "the file's" if rays.carrier_frequency else "the system's"
        gain = rays.gain * np.exp(-2j * math.pi * frequency * rays.delay)
        note = f"the carrier's phase was added, for {whose} {frequency / 1e9:g} GHz"
    elif state == "reversed":
        gain, note = rays.gain.conj(), "the sign of every phase was reversed"
    else:
        return rays
    return replace(rays, gain=gain).noting(note)


def is_real(gain: np.ndarray) -> np.ndarray:
    """Which gains have the phase 0 or pi, as a line of sight has without the carrier's phase."""
    return abs(gain.imag) < 1e-3 * abs(gain)


def _fitting(rays: Rays, state: str, frequency: float) -> np.ndarray:
    """Which paths have the phase 0 or pi once the carrier's is taken out, as `state` has it."""
    phase = np.angle(rays.gain) - _SIGNS[state] * 2 * math.pi * frequency * rays.delay
    return abs(np.sin(phase)) < _FITS


def _guess(rays: Rays, frequency: float) -> Rays:
    """Assumes that the carrier's phase is included, and warns if lines of sight look reversed."""
    first = rays.first_by(rays.delay)
    fits = {state: _fitting(rays, state, frequency)[first] for state in _SIGNS}
    only_reversed = (fits["reversed"] & ~fits["included"] & ~fits["missing"]).sum()
    if only_reversed >= max(_ENOUGH_LINKS, len(first) / 4):
        return rays.warning(
            f"the phase of {only_reversed:,} first arrivals is +2 pi f delay, as MATLAB's ray "
            "tracer has it; set carrier_phase='reversed' if so, or else 'included'"
        )
    return rays.noting("its phases are assumed to hold the carrier's, which it does not state")


def _guess_of_nist(rays: Rays, frequency: float) -> Rays:
    """Specular paths have the phase 0 or pi, unless the run added the carrier's with a plus sign.

    The first or the strongest path of a link is specular. Where those are whole cycles long they
    fit both ways, and the other paths decide.
    """
    first, strongest = rays.first_by(rays.delay), rays.first_by(-abs(rays.gain))

    def most_links(fits: np.ndarray) -> bool:
        return 2 * (fits[first] | fits[strongest]).sum() >= len(first)

    without, within = (_fitting(rays, state, frequency) for state in ("missing", "reversed"))
    if most_links(is_real(rays.gain)) and not (most_links(within) and within.sum() > without.sum()):
        return replace(rays, carrier_phase="missing").noting(
            "no Input/paraCfgCurrent.txt states enablePhaseOutput, so it is a guess from its "
            "phases of 0 and pi that they lack the carrier's"
        )
    return replace(rays, carrier_phase="reversed").warning(
        "its specular paths have phases other than 0 and pi, so it is a guess that they hold the "
        "carrier's with a plus sign, as after a run with enablePhaseOutput; set "
        "carrier_phase='reversed' if so, or else 'missing' or 'included'"
    )
