"""Every setting of the link, validated in one place."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

from torchce.checks import check_boolean, check_integer, check_not_negative, check_positive
from torchce.hardware import Hardware, as_dataclass

SPEED_OF_LIGHT = 299_792_458.0

# These limits are far above real use. They turn a typing error into a message, before it can fill
# the memory.
_LIMITS = {
    "subcarriers": 2**16,
    "bs_rf_chains": 2**10,
    "ud_rf_chains": 2**10,
    "downlink_symbols": 2**12,
    "uplink_symbols": 2**12,
    "users": 2**12,
    "max_paths": 2**10,
}
_MAX_ANTENNAS = 2**14
_MAX_PHASE_SHIFTERS = 2**20
_MAX_ENTRIES = 2**26


class End(NamedTuple):
    """The array and the RF chains of the BS or of the UD. Pairs are (horizontal, vertical)."""

    array: tuple[int, int]
    sub_array: tuple[int, int]
    rf_chains: int
    spacing: tuple[float, float] = (0.5, 0.5)

    @property
    def antennas(self) -> int:
        return math.prod(self.array)

    @property
    def axes(self) -> list[int]:
        """The axes that can measure a direction, having several antennas. 0 is the horizontal."""
        return [axis for axis, size in enumerate(self.array) if size > 1]

    @property
    def stretch(self) -> tuple[float, float]:
        """The spacing in half wavelengths. A direction times this is a spatial frequency."""
        return 2 * self.spacing[0], 2 * self.spacing[1]

    @property
    def radius(self) -> float:
        """The distance from the array's centre to its corners, in wavelengths."""
        sides = ((n - 1) * step for n, step in zip(self.array, self.spacing, strict=True))
        return math.hypot(*sides) / 2

    @property
    def streams(self) -> int:
        """The outputs in each slot of Algorithm 1, which uses one RF chain for cancelling."""
        return max(self.rf_chains - 1, 1)

    @property
    def slots(self) -> int:
        """The number of slots in which Algorithm 1 samples the whole sub-array."""
        return math.ceil(math.prod(self.sub_array) / self.streams)


@dataclass(frozen=True, kw_only=True)
class System:
    """A wideband link between a base station (BS) and user devices (UD), both with hybrid arrays.

    It holds everything that the transmitter and the receiver know in advance. The defaults are
    those of Section VI of Liao et al. (IEEE Trans. Communications, 2019), which we call "the
    paper". Pairs are (horizontal, vertical). A system is immutable, so change a setting with
    `dataclasses.replace`. Each scheme checks its own requirements, and refuses a system on which it
    cannot work.

    On a small array, the default sub-array, number of RF chains and spatial smoothing are reduced
    until they fit. The default sub-array has up to 64 antennas, so it covers all of a linear array
    of 32. `dataclasses.replace` copies the reduced values.

    The BS and the UD may each have up to 16,384 antennas, 1,024 RF chains and 2^20 phase shifters
    (antennas times RF chains). There may be up to 65,536 subcarriers, 4,096 symbols in a slot,
    4,096 users and 1,024 paths. One link's samples, combiners, pilot matrices and path responses
    may each hold up to 2^26 numbers.

    Attributes:
        bs_array: The antennas of the BS. A linear array is `(N, 1)` or `(1, N)`.
        ud_array: The antennas of the UD.
        bs_sub_array: The part of the BS's array that the paper's Algorithm 1 samples, slot by slot,
            to form a virtual digital array for ESPRIT.
        ud_sub_array: The same at the UD.
        bs_rf_chains: The number of RF chains at the BS.
        ud_rf_chains: The number of RF chains at the UD.
        downlink_symbols: The number of OFDM symbols in each downlink slot.
        uplink_symbols: The number of OFDM symbols in each uplink slot.
        users: The number of UDs that share the downlink pilots. In a batch, each run of this many
            consecutive links is one cell.
        subcarriers: The number of OFDM subcarriers. With 1 the link is narrowband, and delays
            cannot be observed.
        bandwidth: The sampling rate, in hertz.
        carrier_frequency: The centre of the band, in hertz. It sets the wavelength.
        cyclic_prefix: The length of the prefix in samples, which is the longest delay that a
            channel may have. It may be as long as the symbol. `None` is a quarter of the symbol.
        delay_taps: The largest delay that the receivers expect, in samples. `None` is half the
            cyclic prefix.
        phase_bits: The resolution of the phase shifters. `None` means no quantisation.
        feedback_bits: The bits of each angle that is fed back. `None` means no quantisation.
        tx_power: The transmit power on each subcarrier. With the default of 4, the SNR at an
            antenna is 6 dB above `snr_db`, as in the simulation of the paper's authors. With 1, it
            equals `snr_db`.
        max_paths: The largest model order of the paper's closed loop. ESPRIT lowers the default if
            it cannot identify that many paths. `NOMP` and the adaptive loop have a `max_paths` of
            their own.
        downlink_smoothing: The number of shifts of the spatial smoothing at the UD.
        uplink_smoothing: The same at the BS.
        subcarrier_smoothing: The number of shifts of the BS's smoothing over subcarriers. `None` is
            half the subcarriers that ESPRIT uses.
        bs_spacing: The distance between the BS's antennas, in wavelengths.
        ud_spacing: The same at the UD.
        pilot_subcarriers: The subcarriers that carry pilots, counted from 0 at the lowest
            frequency. `None` is all of them. Estimates always cover the whole grid.
        beam_squint: Whether the steering vectors depend on the subcarrier. This applies to true and
            to estimated `Paths`, and the joint receiver takes it into account.
        min_range: The smallest distance from an array to the source of a path, in metres. If it is
            set, the joint receiver estimates each path's range at the BS and at the UD. `None` is
            the far field.
        max_speed: The highest speed that receivers expect, in m/s. Above 0, the joint receiver
            estimates each path's Doppler shift. The resulting `max_doppler` may be at most 5% of
            the subcarrier spacing.
        hardware: The hardware impairments, as a `Hardware` or a mapping of its arguments.
        feedback_delay: The seconds that a feedback message takes between two rounds of pilots.

    Examples:
        >>> import torchce
        >>> torchce.System().overhead
        132
        >>> system = torchce.System(bs_array=(32, 1), ud_array=(4, 4), subcarriers=64)
        >>> system.bs_sub_array, system.ud.antennas, system.max_delay
        ((32, 1), 16, 8e-08)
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
    bs_spacing: tuple[float, float] = (0.5, 0.5)
    ud_spacing: tuple[float, float] = (0.5, 0.5)
    pilot_subcarriers: Sequence[int] | None = None
    beam_squint: bool = False
    min_range: float | None = None
    max_speed: float = 0.0
    hardware: Hardware = Hardware()  # noqa: RUF009 (it is frozen)
    feedback_delay: float = 0.0

    def __post_init__(self) -> None:
        self._check_values()
        self._check_physics()
        for name, direction in (("ud", "downlink"), ("bs", "uplink")):
            self._fit_defaults(name, direction)
            self._check_end(name, direction)

    @property
    def bs(self) -> End:
        """The BS's array and RF chains, with their `antennas`, `streams` and `slots`."""
        return End(self.bs_array, self.bs_sub_array, self.bs_rf_chains, self.bs_spacing)

    @property
    def ud(self) -> End:
        """The UD's array and RF chains, with their `antennas`, `streams` and `slots`."""
        return End(self.ud_array, self.ud_sub_array, self.ud_rf_chains, self.ud_spacing)

    @property
    def pilots(self) -> Sequence[int]:
        """The subcarriers that carry pilots: `pilot_subcarriers`, or all if that is `None`."""
        return self.pilot_subcarriers or range(self.subcarriers)

    @property
    def overhead(self) -> int:
        """The pilot overhead of the paper's scheme in symbols, `N_d N_o^d + Q N_u N_o^u`."""
        uplink = self.bs.slots * self.uplink_symbols
        return self.ud.slots * self.downlink_symbols + self.users * uplink

    @property
    def max_delay(self) -> float:
        """The length of the cyclic prefix, in seconds."""
        return self._prefix / self.bandwidth

    @property
    def delay_spread(self) -> float:
        """The largest delay that the receivers expect, which is `delay_taps` in seconds."""
        return self._taps / self.bandwidth

    @property
    def coherent_subcarriers(self) -> int:
        """The number of subcarriers within the coherence bandwidth, `P = K / N_c`."""
        return self.subcarriers // self._taps

    @property
    def subcarrier_shifts(self) -> int:
        """`subcarrier_smoothing`, or half the subcarriers if that is `None`."""
        return self.subcarrier_smoothing or self.subcarriers // 2

    @property
    def phase_slope(self) -> float:
        """A delay times this is its phase change from one subcarrier to the next, in radians."""
        return -2 * math.pi * self.bandwidth / self.subcarriers

    @property
    def wavelength(self) -> float:
        """The wavelength of the carrier, in metres."""
        return SPEED_OF_LIGHT / self.carrier_frequency

    @property
    def symbol_time(self) -> float:
        """The length of an OFDM symbol with its cyclic prefix, in seconds."""
        return (self.subcarriers + self._prefix) / self.bandwidth

    @property
    def max_doppler(self) -> float:
        """The largest Doppler shift plus carrier offset that receivers expect, in hertz."""
        return self.max_speed / self.wavelength + self.hardware.cfo

    @property
    def _prefix(self) -> int:
        return self.cyclic_prefix or max(self.subcarriers // 4, 1)

    @property
    def _taps(self) -> int:
        return self.delay_taps or max(self._prefix // 2, 1)

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)

    def _check_values(self) -> None:
        def keep(name: str, check: Callable, *arguments: Any) -> None:
            self._set(name, check(name, getattr(self, name), *arguments))

        def keep_optional(name: str, check: Callable, *arguments: Any) -> None:
            if getattr(self, name) is not None:
                keep(name, check, *arguments)

        for name in ("bs_array", "ud_array", "bs_sub_array", "ud_sub_array"):
            keep(name, _check_pair, check_integer)
        for name in ("downlink_smoothing", "uplink_smoothing"):
            keep(name, _check_pair, check_integer)
        for name in ("bs_spacing", "ud_spacing"):
            keep(name, _check_pair, check_positive)
        for name, most in _LIMITS.items():
            keep(name, check_integer, 1, most)
        for name in ("bandwidth", "carrier_frequency", "tx_power"):
            keep(name, check_positive)
        keep_optional("phase_bits", check_integer, 1, 32)
        keep_optional("feedback_bits", check_integer, 1, 32)
        keep_optional("subcarrier_smoothing", check_integer, 1, self.subcarriers - 1)
        keep_optional("cyclic_prefix", check_integer, 1, self.subcarriers)
        keep_optional("delay_taps", check_integer, 1, self._prefix)
        keep_optional("pilot_subcarriers", _check_indices, self.subcarriers)
        check_boolean("beam_squint", self.beam_squint)
        keep_optional("min_range", check_positive)
        keep("max_speed", check_not_negative)
        keep("feedback_delay", check_not_negative)
        self._set("hardware", as_dataclass(Hardware, "hardware", self.hardware))

    def _check_physics(self) -> None:
        if self.beam_squint and self.bandwidth >= 2 * self.carrier_frequency:
            raise ValueError(
                f"beam squint needs a band above 0 Hz, but bandwidth={self.bandwidth:g} is at "
                f"least twice carrier_frequency={self.carrier_frequency:g}; both are in hertz"
            )
        size = 2 * max(self.bs.radius, self.ud.radius) * self.wavelength
        if self.min_range is not None and self.min_range < size:
            raise ValueError(
                f"min_range={self.min_range:g} m is less than the {size:.3g} m across the larger "
                f"array at carrier_frequency={self.carrier_frequency:g} Hz; give at least that"
            )
        if self.max_doppler > (limit := doppler_limit(self)):
            raise ValueError(
                f"max_speed={self.max_speed:g} m/s and hardware.cfo={self.hardware.cfo:g} Hz shift "
                f"the carrier by up to {self.max_doppler:.6g} Hz, but the limit is {limit:.6g} Hz, "
                "5% of the subcarrier spacing; lower them, or use fewer subcarriers"
            )

    def _fit_defaults(self, name: str, direction: str) -> None:
        def fit(setting: str, value: Any) -> None:
            if getattr(self, setting) == getattr(System, setting):
                self._set(setting, value)

        width, height = getattr(self, f"{name}_array")
        # The paper's combiner needs a power of two.
        fit(f"{name}_rf_chains", max(n for n in (1, 2, 4) if n <= width * height))
        fit(
            f"{name}_sub_array",
            (min(width, 64 // min(height, 8)), min(height, 64 // min(width, 8))),
        )
        sub_array = getattr(self, f"{name}_sub_array")
        fit(f"{direction}_smoothing", tuple(2 if size > 2 else 1 for size in sub_array))

    def _check_end(self, name: str, direction: str) -> None:
        end: End = getattr(self, name)
        if end.antennas > _MAX_ANTENNAS:
            raise ValueError(
                f"{name}_array={end.array} has {end.antennas:,} antennas; "
                f"the limit is {_MAX_ANTENNAS:,}"
            )
        if any(sub > full for sub, full in zip(end.sub_array, end.array, strict=True)):
            raise ValueError(
                f"{name}_sub_array={end.sub_array} is larger than {name}_array={end.array}; "
                "the sub-array must fit inside the array"
            )
        if end.rf_chains > end.antennas:
            raise ValueError(
                f"{name}_rf_chains must be from 1 to the {end.antennas} antennas, "
                f"got {end.rf_chains}"
            )
        array, symbols = f"{name}_array", f"{direction}_symbols"
        transmitted = "uplink_symbols" if name == "ud" else "downlink_symbols"
        self._check_product("samples", "subcarriers", f"{name}_sub_array", symbols)
        self._check_product("samples", "subcarriers", f"{name}_rf_chains", symbols)
        self._check_product("analog matrices", array, f"{name}_rf_chains", most=_MAX_PHASE_SHIFTERS)
        self._check_product("combiners", array, f"{name}_sub_array")
        self._check_product("training blocks", array, transmitted, "users")
        self._check_product("path responses", "subcarriers", symbols, "max_paths")

    def _check_product(self, what: str, *names: str, most: int = _MAX_ENTRIES) -> None:
        values = {name: getattr(self, name) for name in names}
        size = math.prod(math.prod(it) if isinstance(it, tuple) else it for it in values.values())
        if size > most:
            settings = " x ".join(f"{name}={value}" for name, value in values.items())
            raise ValueError(f"{settings} gives {what} of {size:,} numbers; the limit is {most:,}")


def check_system(system: object) -> None:
    """Refuses anything but a `System`, which catches arguments in the wrong order."""
    if not isinstance(system, System):
        raise TypeError(f"system must be a torchce.System, got {type(system).__name__}")


def doppler_limit(system: System) -> float:
    """The largest Doppler shift, in hertz, at which a channel counts as constant over a symbol."""
    return 0.05 * system.bandwidth / system.subcarriers


def settings_of(system: System) -> dict[str, Any]:
    """A system's arguments as plain values, without the user's impairments, which are code."""
    return asdict(replace(system, hardware=replace(system.hardware, impairments=())))


def _check_pair(name: str, value: Any, check: Callable) -> tuple:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str) or not hasattr(value, "__len__") or len(value) != 2:
        raise ValueError(f"{name} must be a pair (horizontal, vertical), got {value!r}")
    return tuple(check(f"each entry of {name}", entry) for entry in value)


def _check_indices(name: str, value: Any, size: int) -> tuple[int, ...]:
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise ValueError(f"{name} must be a list of indices from 0 to {size - 1}, got {value!r}")
    indices: set[int] = set()
    for entry in value:
        entry = entry.tolist() if hasattr(entry, "tolist") else entry
        index = check_integer(
            f"each entry of {name} (0 is the lowest frequency)", entry, 0, size - 1
        )
        if index in indices:
            raise ValueError(f"{name} holds {index} twice; it lists indices, and is no mask")
        indices.add(index)
    if not indices:
        raise ValueError(f"{name} is empty; name at least one subcarrier, or give None for all")
    return tuple(sorted(indices))
