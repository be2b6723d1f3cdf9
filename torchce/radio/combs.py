"""Several transmit beams in one OFDM symbol, each on its own comb of pilot subcarriers."""

import math
from collections.abc import Sequence
from functools import lru_cache

from torchce.channel.pilot_grid import prefix_samples, widest_step
from torchce.checks import check_integer
from torchce.system import System


def split_into_combs(pilots: Sequence[int], beams: int) -> tuple[tuple[int, ...], ...]:
    """The subcarriers of each beam. Together they hold every pilot once.

    The beams take turns along the regular grid on which the pilots lie. A gap, such as the one at
    DC, then leaves a hole in a comb and does not shift the rest of it. If that would give some beam
    under half of its share, the beams take turns along the list of pilots.
    """
    if len(pilots) < beams:
        raise ValueError(
            f"tx_beams={beams} needs a pilot subcarrier for each beam, but there are {len(pilots)}"
        )
    return _split(tuple(pilots), beams)


@lru_cache(maxsize=32)
def _split(pilots: tuple[int, ...], beams: int) -> tuple[tuple[int, ...], ...]:
    pilots = tuple(sorted(pilots))
    step = _step(pilots) or 1
    regular = tuple(
        tuple(pilot for pilot in pilots if (pilot - pilots[0]) // step % beams == beam)
        for beam in range(beams)
    )
    if min(map(len, regular)) >= len(pilots) / beams / 2:
        return regular
    return tuple(pilots[beam::beams] for beam in range(beams))


def check_tx_beams(tx_beams: int, system: System, *, uplink: bool = False) -> int:
    """Returns `tx_beams` if the transmitter has as many RF chains, and no comb aliases delays.

    On a comb of step `s`, delays that differ by `K / s` samples give the same samples. So `K / s`
    must be at least the cyclic prefix.
    """
    tx_beams = check_integer("tx_beams", tx_beams)
    if tx_beams == 1:
        return 1
    name, end = ("ud", system.ud) if uplink else ("bs", system.bs)
    if tx_beams > end.rf_chains:
        raise ValueError(
            f"tx_beams={tx_beams} needs an RF chain for each beam, but the {name.upper()} has "
            f"{name}_rf_chains={end.rf_chains}"
        )
    combs = split_into_combs(system.pilots, tx_beams)
    # A comb of one subcarrier shows no delay at all.
    step = max(_step(comb) or math.inf for comb in combs)
    if step > widest_step(system):
        period = system.subcarriers / step
        shorter = f", or cyclic_prefix={int(period)} if no delay is longer" if period >= 1 else ""
        comb = f"a comb of step {step}" if period else "a single subcarrier"
        delays = f"delays {period:g} samples apart" if period else "all delays"
        raise ValueError(
            f"tx_beams={tx_beams} leaves a beam {comb}, which aliases {delays} within the cyclic "
            f"prefix of {prefix_samples(system)} samples; use fewer beams or more pilot "
            f"subcarriers{shorter}"
        )
    return tx_beams


def _step(subcarriers: Sequence[int]) -> int:
    """The step of the sparsest regular grid that holds them all; 0 for a single one."""
    return math.gcd(*(each - subcarriers[0] for each in subcarriers))
