"""Every setting of the link, validated in one place."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torchce.checks import check_integer, check_positive


class End(NamedTuple):
    """The hardware at one end of the link. Sizes are (horizontal, vertical)."""

    array: tuple[int, int]
    sub_array: tuple[int, int]
    rf_chains: int

    @property
    def antennas(self) -> int:
        return math.prod(self.array)

    @property
    def streams(self) -> int:
        """Outputs a slot under Algorithm 1, which spends one RF chain on cancelling."""
        return self.rf_chains - 1

    @property
    def slots(self) -> int:
        """Slots that Algorithm 1 needs to visit the whole sub-array."""
        return math.ceil(math.prod(self.sub_array) / self.streams)


@dataclass(frozen=True, kw_only=True)
class System:
    """A wideband link between a base station (BS) and user devices (UD), both with hybrid arrays.

    The defaults are the paper's. Pairs are (horizontal, vertical). Change a setting with
    `dataclasses.replace`.

    Attributes:
        bs_array: Antennas of the BS, half a wavelength apart.
        ud_array: Antennas of the UD.
        bs_sub_array: The part of the BS's array that Algorithm 1 turns into a digital one.
        ud_sub_array: The same at the UD.
        bs_rf_chains: RF chains of the BS.
        ud_rf_chains: RF chains of the UD.
        downlink_symbols: OFDM symbols in each downlink slot.
        uplink_symbols: OFDM symbols in each uplink slot.
        users: UDs that share one downlink broadcast. So many consecutive links form a cell.
        subcarriers: OFDM subcarriers.
        bandwidth: The sampling rate, in hertz.
        carrier_frequency: In hertz. Only beam squint depends on it.
        cyclic_prefix: In samples: the longest delay that a channel may have. `None` is a
            quarter of the subcarriers.
        delay_taps: The delay spread that the design expects, in samples. `None` is half the
            cyclic prefix.
        phase_bits: Resolution of the phase shifters. `None` leaves them unquantised.
        feedback_bits: Bits for each angle that is fed back. `None` leaves them unquantised.
        tx_power: Power radiated on each subcarrier. At 4, an antenna sees 6 dB more than the
            nominal SNR, as in the simulation of the paper's authors; 1 gives the textbook SNR.
        max_paths: The most paths that a receiver reports when it counts them itself.
        downlink_smoothing: Shifts of the UD's spatial smoothing.
        uplink_smoothing: Shifts of the BS's spatial smoothing.
        subcarrier_smoothing: Shifts of the BS's smoothing over subcarriers. `None` is half of them.
    """

    bs_array: tuple[int, int] = (12, 12)
    ud_array: tuple[int, int] = (12, 12)
    bs_sub_array: tuple[int, int] = (8, 8)
    ud_sub_array: tuple[int, int] = (8, 8)
    bs_rf_chains: int = 4
    ud_rf_chains: int = 4
    downlink_symbols: int = 3
    uplink_symbols: int = 3
    users: int = 1
    subcarriers: int = 128
    bandwidth: float = 200e6
    carrier_frequency: float = 30e9
    cyclic_prefix: int | None = None
    delay_taps: int | None = None
    phase_bits: int | None = 3
    feedback_bits: int | None = 10
    tx_power: float = 4.0
    max_paths: int = 8
    downlink_smoothing: tuple[int, int] = (2, 2)
    uplink_smoothing: tuple[int, int] = (2, 2)
    subcarrier_smoothing: int | None = None

    def __post_init__(self) -> None:
        self._check_values()
        self._check_end("ud", self.ud, "downlink_smoothing")
        self._check_end("bs", self.bs, "uplink_smoothing")
        self.check_paths("max_paths", self.max_paths)

    @property
    def bs(self) -> End:
        """The BS's hardware."""
        return End(self.bs_array, self.bs_sub_array, self.bs_rf_chains)

    @property
    def ud(self) -> End:
        """The UD's hardware."""
        return End(self.ud_array, self.ud_sub_array, self.ud_rf_chains)

    @property
    def overhead(self) -> int:
        """Training symbols of the paper's design, `N_d N_o^d + Q N_u N_o^u`."""
        uplink = self.bs.slots * self.uplink_symbols
        return self.ud.slots * self.downlink_symbols + self.users * uplink

    @property
    def max_delay(self) -> float:
        """The length of the cyclic prefix, in seconds."""
        return self._prefix / self.bandwidth

    @property
    def delay_spread(self) -> float:
        """The delay spread that the design expects, in seconds."""
        return self._taps / self.bandwidth

    @property
    def coherent_subcarriers(self) -> int:
        """Adjacent subcarriers within the coherence bandwidth, `P = K / N_c`."""
        return self.subcarriers // self._taps

    @property
    def subcarrier_shifts(self) -> int:
        """`subcarrier_smoothing`, with its default filled in."""
        return self.subcarrier_smoothing or self.subcarriers // 2

    @property
    def phase_slope(self) -> float:
        """The phase step between subcarriers for each second of delay, in radians."""
        return -2 * math.pi * self.bandwidth / self.subcarriers

    def check_paths(self, name: str, count: int) -> None:
        """Refuses a number of paths that the two ends cannot identify or pair."""
        downlink = identifiable_paths(
            self.ud_sub_array, self.downlink_smoothing, self.subcarriers * self.downlink_symbols
        )
        uplink = identifiable_paths(
            (self.subcarriers, *self.bs_sub_array),
            (self.subcarrier_shifts, *self.uplink_smoothing),
            self.uplink_symbols,
        )
        if count > min(downlink, uplink):
            raise ValueError(
                f"{name}={count} is more paths than can be identified: the UD resolves at most "
                f"{downlink} and the BS {uplink}; lower it, or use larger sub-arrays"
            )
        if count > 1 and self.uplink_symbols == 1:
            raise ValueError(
                f"uplink_symbols=1 cannot pair {name}={count} paths, because every pairing fits "
                f"one symbol equally well; use uplink_symbols of at least 2, or {name}=1"
            )

    @property
    def _prefix(self) -> int:
        return self.cyclic_prefix or max(self.subcarriers // 4, 1)

    @property
    def _taps(self) -> int:
        return self.delay_taps or max(self._prefix // 2, 1)

    def _check_values(self) -> None:
        def keep(name: str, check: Any, *limits: int) -> None:
            object.__setattr__(self, name, check(name, getattr(self, name), *limits))

        def keep_optional(name: str, maximum: int) -> None:
            if getattr(self, name) is not None:
                keep(name, check_integer, 1, maximum)

        for name in ("bs_array", "ud_array", "bs_sub_array", "ud_sub_array"):
            keep(name, _check_pair, 2)
        for name in ("downlink_smoothing", "uplink_smoothing"):
            keep(name, _check_pair, 1)
        for name in ("bs_rf_chains", "ud_rf_chains", "downlink_symbols", "uplink_symbols"):
            keep(name, check_integer)
        for name in ("bandwidth", "carrier_frequency", "tx_power"):
            keep(name, check_positive)
        keep("users", check_integer)
        keep("max_paths", check_integer)
        keep("subcarriers", check_integer, 2)
        keep_optional("phase_bits", 32)
        keep_optional("feedback_bits", 32)
        keep_optional("subcarrier_smoothing", self.subcarriers - 1)
        keep_optional("cyclic_prefix", self.subcarriers - 1)
        keep_optional("delay_taps", self._prefix)

    def _check_end(self, name: str, end: End, smoothing_name: str) -> None:
        if any(sub > full for sub, full in zip(end.sub_array, end.array, strict=True)):
            raise ValueError(
                f"{name}_sub_array={end.sub_array} is larger than {name}_array={end.array}; "
                "the sub-array must fit inside the array"
            )
        if not 2 <= end.rf_chains <= end.antennas:
            raise ValueError(
                f"{name}_rf_chains must be from 2 (Algorithm 1 spends one RF chain on cancelling) "
                f"to the {end.antennas} antennas, got {end.rf_chains}"
            )
        smoothing = getattr(self, smoothing_name)
        if any(shifts >= size for shifts, size in zip(smoothing, end.sub_array, strict=True)):
            raise ValueError(
                f"{smoothing_name}={smoothing} must be smaller than "
                f"{name}_sub_array={end.sub_array} along each axis, to leave two antennas"
            )


def check_system(system: object) -> None:
    """Refuses anything else in a `System`'s place, as when arguments are out of order."""
    if not isinstance(system, System):
        raise TypeError(f"system must be a torchce.System, got {type(system).__name__}")


def identifiable_paths(sizes: Sequence[int], smoothing: Sequence[int], snapshots: int) -> int:
    """The most paths that unitary ESPRIT resolves on a grid of `sizes` under `smoothing`."""
    window = [size - shifts + 1 for size, shifts in zip(sizes, smoothing, strict=True)]
    equations = min(math.prod(window) // size * (size - 1) for size in window)
    return min(equations, 2 * snapshots * math.prod(smoothing))


def _check_pair(name: str, value: Any, minimum: int) -> tuple[int, int]:
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be a pair (horizontal, vertical), got {value!r}")
    horizontal, vertical = (check_integer(f"each entry of {name}", n, minimum) for n in value)
    return horizontal, vertical
