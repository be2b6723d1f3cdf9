"""The settings of the hardware impairments: oscillators, ADCs and transmitter distortion."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import MISSING, dataclass, field, fields
from typing import Any, TypeVar

from torch import Tensor

from torchce.checks import (
    check_choice,
    check_integer,
    check_not_negative,
    check_number,
    check_positive,
)

Settings = TypeVar("Settings")


@dataclass(frozen=True, kw_only=True)
class PoleZeroMask:
    """The spectrum of one oscillator's phase noise, at the offset `f` from the carrier.

        S(f) = S0 prod(1 + (f / f_zero)^a) / prod(1 + (f / f_pole)^a)

    Attributes:
        level_db: `S0`, in dBc/Hz.
        zeros: A corner frequency in hertz and an exponent `a` for each zero.
        poles: The same for the poles.
        carrier_frequency: The carrier at which the mask was measured, in hertz. At another carrier,
            `S` scales with the square of the ratio of the two. With `None` it does not scale.
    """

    level_db: float
    zeros: tuple[tuple[float, float], ...] = ()
    poles: tuple[tuple[float, float], ...] = ()
    carrier_frequency: float | None = None

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {"level_db": check_number("phase_noise.level_db", self.level_db)}
        for name in ("zeros", "poles"):
            checked[name] = _check_corners(f"phase_noise.{name}", getattr(self, name))
        if self.carrier_frequency is not None:
            name = "carrier_frequency"
            checked[name] = check_positive(f"phase_noise.{name}", self.carrier_frequency)
        vars(self).update(checked)


@dataclass(frozen=True, kw_only=True, repr=False)
class Hardware:
    """The hardware impairments of a link, as far as they are known in advance.

    `Air` draws their realisation for each link, and applies it to the samples of any scheme.

    Attributes:
        cfo: The largest residual carrier frequency offset, in hertz. Each link's offset is uniform
            from `-cfo` to `cfo`.
        phase_noise: The phase noise of the oscillators at the BS and the UD. `"tr38803"` is the
            model of 3GPP TR 38.803 for 29.55 GHz, scaled to the system's carrier. For a pole-zero
            mask of your own, give a mapping with `level_db` in dBc/Hz, and `zeros` and `poles` as
            lists of (corner frequency in hertz, exponent). It may also have the `carrier_frequency`
            at which it was measured.
        adc_bits: The bits of the ADCs for each of I and Q, from 1 to 16. `None` means no
            quantisation.
        evm: The transmitter's error vector magnitude, as a fraction of its RMS amplitude.
        impairments: Functions of your own. Each is called as `impairment(samples, reception)`
            before the ADCs, and returns samples of the same shape. The receivers know nothing of
            them.

    Examples:
        >>> import torchce
        >>> hardware = torchce.Hardware(cfo=3e3, phase_noise="tr38803", adc_bits=4)
        >>> torchce.System(hardware=hardware).max_doppler
        3000.0
    """

    cfo: float = 0.0
    phase_noise: str | Mapping[str, Any] | PoleZeroMask | None = None
    adc_bits: int | None = None
    evm: float = 0.0
    impairments: tuple[Callable[[Tensor, Any], Tensor], ...] = field(default=(), hash=False)

    def __post_init__(self) -> None:
        checked: dict[str, Any] = {
            "cfo": check_not_negative("hardware.cfo", self.cfo),
            "evm": check_not_negative("hardware.evm", self.evm),
            "impairments": _check_impairments(self.impairments),
        }
        if self.evm >= 1:
            raise ValueError(f"hardware.evm is a share below 1, so 8% is 0.08; got {self.evm!r}")
        if self.adc_bits is not None:
            checked["adc_bits"] = check_integer("hardware.adc_bits", self.adc_bits, 1, 16)
        if isinstance(self.phase_noise, str):
            check_choice("the name in hardware.phase_noise", self.phase_noise, _MASKS)
        elif self.phase_noise is not None:
            checked["phase_noise"] = as_dataclass(
                PoleZeroMask, "hardware.phase_noise", self.phase_noise
            )
        vars(self).update(checked)

    @property
    def drifts(self) -> bool:
        """Whether a carrier offset or phase noise changes the phase from symbol to symbol."""
        return self.cfo > 0 or self.phase_noise is not None

    def __repr__(self) -> str:
        given = [each.name for each in fields(self) if getattr(self, each.name) != each.default]
        return f"Hardware({', '.join(f'{name}={getattr(self, name)!r}' for name in given)})"


def mask_of(hardware: Hardware) -> PoleZeroMask | None:
    """The phase noise as a pole-zero mask, also if it was given by name."""
    given: Any = hardware.phase_noise
    return _MASKS[given] if isinstance(given, str) else given


def as_dataclass(kind: type[Settings], name: str, value: Any) -> Settings:
    """`value` as an instance of the dataclass `kind`. It may be a mapping of the arguments."""
    if isinstance(value, kind):
        return value
    arguments = fields(kind)  # type: ignore[arg-type]
    keys = [each.name for each in arguments]
    if not isinstance(value, Mapping):
        raise ValueError(
            f"{name} must be a {kind.__name__} or a mapping of {', '.join(keys)}, got {value!r}"
        )
    for key in value:
        check_choice(f"each key of {name}", key, keys)
    for each in arguments:
        if each.default is MISSING and each.name not in value:
            raise ValueError(f"{name} needs the key {each.name}, got {value!r}")
    return kind(**value)


def _check_corners(name: str, value: Any) -> tuple[tuple[float, float], ...]:
    try:
        pairs = [(frequency, exponent) for frequency, exponent in value]
    except (TypeError, ValueError):
        raise ValueError(f"{name} must list pairs [hertz, exponent], got {value!r}") from None
    each = f"each number in {name}"
    return tuple((check_positive(each, hertz), check_positive(each, a)) for hertz, a in pairs)


def _check_impairments(value: Any) -> tuple:
    listed = tuple(value) if isinstance(value, Iterable) and not callable(value) else (value,)
    if not all(callable(each) and not isinstance(each, type) for each in listed):
        raise ValueError(
            "hardware.impairments must list functions or objects that are called as "
            f"impairment(samples, reception), got {value!r}"
        )
    return listed


_MASKS = {
    "tr38803": PoleZeroMask(
        level_db=32.0,
        zeros=((3e3, 2.37), (550e3, 2.7), (280e6, 2.53)),
        poles=((1.0, 3.3), (1.6e6, 3.3), (30e6, 1.0)),
        carrier_frequency=29.55e9,
    )
}
