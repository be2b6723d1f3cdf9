"""The options of `load_paths`, checked before a file is opened."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral

import numpy as np

from torchce.channel.files.geometry import Orientation
from torchce.checks import check_boolean, check_choice, check_integer

UNITS = {
    "angle_unit": ("deg", "rad"),
    "delay_unit": ("s", "ms", "us", "ns", "ps"),
    "gain_unit": ("db", "dbw", "dbm", "linear", "w", "mw"),
}
_CHOICES = UNITS | {"decimal": (".", ","), "carrier_phase": ("included", "missing", "reversed")}
# The options that apply to every format of rays, and those that apply to plain tables besides.
RAY_OPTIONS = (
    "bs_orientation",
    "ud_orientation",
    "transmitter",
    "bs_nodes",
    "carrier_phase",
    "keep_behind",
    "max_paths",
    "doppler",
)
TABLE_OPTIONS = (*UNITS, "elevation_from", "columns")


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `load_paths`."""

    bs_orientation: Orientation | None = None
    ud_orientation: Orientation | None = None
    transmitter: str = "bs"
    bs_nodes: int | str | Sequence[int | str] | None = None
    carrier_phase: str | None = None
    keep_behind: bool = False
    normalize: bool = True
    max_paths: int | None = None
    doppler: bool = False
    angle_unit: str | None = None
    delay_unit: str | None = None
    gain_unit: str | None = None
    elevation_from: str = "horizon"
    columns: Mapping[str, str | None] | Sequence[str | None] | None = None
    link_axis: int | None = None
    decimal: str | None = None

    def __post_init__(self) -> None:
        check_choice("transmitter", self.transmitter, ("bs", "ud"))
        check_choice("elevation_from", self.elevation_from, ("horizon", "zenith"))
        for name in ("keep_behind", "normalize", "doppler"):
            check_boolean(name, getattr(self, name))
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                value = value.lower() if isinstance(value, str) else value
                check_choice(name, value, choices)
                object.__setattr__(self, name, value)
        if self.max_paths is not None:
            check_integer("max_paths", self.max_paths)
        if self.link_axis is not None:
            check_integer("link_axis", self.link_axis, 0, 1)
        if self.bs_nodes is not None:
            nodes = np.asarray(self.bs_nodes, dtype=object).ravel()
            if not len(nodes) or not all(isinstance(node, Integral | str) for node in nodes):
                raise ValueError(f"bs_nodes must list nodes, as [0] does, got {self.bs_nodes!r}")
        names = self.columns.values() if isinstance(self.columns, Mapping) else self.columns
        if self.columns is not None and (
            isinstance(self.columns, str)
            or not isinstance(self.columns, Mapping | Sequence)
            or not all(isinstance(name, str | None) for name in names or ())
        ):
            raise ValueError(
                "columns must be a list with a name for each column, or a mapping such as "
                f"{{'t': 'delay_ns'}}, got {self.columns!r}"
            )

    @property
    def column_list(self) -> list[str] | None:
        """`columns`, if it names the columns by position."""
        return [name or "" for name in self.columns] if isinstance(self.columns, Sequence) else None

    def only(self, *names: str) -> "Options":
        """These options, with the others at their defaults."""
        return Options(**{name: getattr(self, name) for name in names})

    def unused(self, format: str, *used: str) -> tuple[str, ...]:
        """A warning for the options that were set although `format` takes only `used`."""
        names = [
            field.name
            for field in fields(self)
            if field.name not in (*used, "normalize")
            and not (
                isinstance(getattr(self, field.name), type(field.default))
                and getattr(self, field.name) == field.default
            )
        ]
        return (f"{', '.join(names)} had no effect on this format ({format})",) if names else ()
