"""A batch of sparse channels, held as the parameters of their paths (Section II-A)."""

import math
from collections.abc import Callable, Iterable
from dataclasses import FrozenInstanceError, dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchce.channel.factors import Factors, doppler_turn
from torchce.channel.squint import band_nodes, frequency_ratios
from torchce.channel.steering import (
    angles_to_direction,
    array_response,
    direction_to_angles,
    phasor,
    vandermonde,
)
from torchce.channel.terms import wave_parameters, wavefront
from torchce.checks import check_finite, check_shape
from torchce.system import End, System

_FIELDS = ("gain", "delay", "ud", "bs", "mask")
# The fields that may be `None`, each with the value that has the same effect.
OPTIONAL_FIELDS = {"doppler": 0.0, "ud_range": math.inf, "bs_range": math.inf}


@dataclass(frozen=True, eq=False, init=False)
class Paths:
    """A batch of sparse channels, held as the parameters of their paths.

    As in Section II-A of Liao et al. (IEEE Trans. Communications, 2019), the downlink channel on
    subcarrier `k` of `K`, at the time `t` and the sampling rate `f_s`, is

        H[k, t] = sum_l gain_l a_UD a_BS^H exp(-2j pi k f_s delay_l / K) exp(2j pi doppler_l t)

    The entries of the steering vectors `a` have unit modulus, and the first entry is 1. A path that
    has a range is a spherical wave. If the system has beam squint, the steering vectors depend on
    `k`. The uplink channel is the transpose of `H`.

    The precision and the device are those of `gain`. A `Paths` is also a data set of its links. A
    `DataLoader` can batch it, Lightning can move and cast it, and `torch.save` and `torch.load`
    handle it like a tensor.

    Attributes:
        gain: The complex gains, `[B, L]`, at time 0, when the first pilot symbol is transmitted.
        delay: The delays in seconds, `[B, L]`.
        ud: The directions `(mu, nu)` at the UD, `[B, L, 2]`. They are pi times the direction
            cosines along the array's horizontal and vertical axes. The spatial frequencies are
            `2 spacing (mu, nu)`, so at a spacing of half a wavelength they are `(mu, nu)`.
        bs: The same at the BS.
        mask: Boolean `[B, L]`, true for the paths that exist. By default all do. Where it is false,
            the other fields are ignored, even if they hold NaN.
        doppler: The Doppler shifts in hertz, `[B, L]`. `None` is a static channel.
        ud_range: The distance in metres from the centre of the UD's array to the source of each
            wave, `[B, L]`. The direction is measured from that centre too. Infinity is a plane
            wave, and `None` makes all paths plane waves.
        bs_range: The same at the BS.

    Examples:
        >>> import torch, torchce
        >>> angles = torch.tensor([[[30.0, 0.0]]]).deg2rad()  # one link, with one path
        >>> gain, delay = torch.tensor([[1j]]), torch.tensor([[10e-9]])
        >>> paths = torchce.Paths.from_angles(gain, delay, ud=angles, bs=angles)
        >>> paths.ud / torch.pi
        tensor([[[0.5000, 0.0000]]])
        >>> system = torchce.System(bs_array=(8, 4), ud_array=(2, 2), subcarriers=16)
        >>> paths.frequency_response(system).shape
        torch.Size([1, 16, 4, 32])
    """

    gain: Tensor
    delay: Tensor
    ud: Tensor
    bs: Tensor
    mask: Tensor
    doppler: Tensor | None = None
    ud_range: Tensor | None = None
    bs_range: Tensor | None = None

    def __init__(
        self,
        gain: Tensor,
        delay: Tensor,
        ud: Tensor,
        bs: Tensor,
        mask: Tensor | None = None,
        *,
        doppler: Tensor | None = None,
        ud_range: Tensor | None = None,
        bs_range: Tensor | None = None,
    ) -> None:
        check_shape("gain", gain, batch=None, paths=None)
        batch, paths = gain.shape
        gain = gain.to(torch.promote_types(gain.dtype, torch.complex64))
        mask = torch.ones_like(gain, dtype=torch.bool) if mask is None else mask
        check_shape("delay", delay, batch=batch, paths=paths)
        check_shape("ud", ud, batch=batch, paths=paths, mu_nu=2)
        check_shape("bs", bs, batch=batch, paths=paths, mu_nu=2)
        check_shape("mask", mask, batch=batch, paths=paths)
        if mask.dtype != torch.bool:
            raise TypeError(f"mask must be boolean, got {mask.dtype}")
        real = {"delay": delay, "ud": ud, "bs": bs}
        for name, given in zip(OPTIONAL_FIELDS, (doppler, ud_range, bs_range), strict=True):
            if given is not None:
                check_shape(name, given, batch=batch, paths=paths)
                real[name] = given
        for name, value in real.items():
            if value.is_complex():
                raise TypeError(f"{name} must be real, got {value.dtype}")
            object.__setattr__(self, name, value.to(gain.device, gain.dtype.to_real()))
        object.__setattr__(self, "gain", gain)
        object.__setattr__(self, "mask", mask.to(gain.device))

    @staticmethod
    def from_angles(
        gain: Tensor,
        delay: Tensor,
        ud: Tensor,
        bs: Tensor,
        mask: Tensor | None = None,
        *,
        doppler: Tensor | None = None,
        ud_range: Tensor | None = None,
        bs_range: Tensor | None = None,
    ) -> "Paths":
        """Builds paths from (azimuth, elevation) in radians, `[B, L, 2]`, for `ud` and `bs`."""
        check_shape("ud", ud, batch=None, paths=None, azimuth_elevation=2)
        check_shape("bs", bs, batch=None, paths=None, azimuth_elevation=2)
        ud, bs = angles_to_direction(ud), angles_to_direction(bs)
        return Paths(
            gain, delay, ud, bs, mask, doppler=doppler, ud_range=ud_range, bs_range=bs_range
        )

    @staticmethod
    def cat(batches: Iterable["Paths"]) -> "Paths":
        """Joins the links of several batches. Those with fewer paths are padded with masked ones.

        The result has the highest of their precisions.
        """
        batches = list(batches)
        if not batches:
            raise ValueError("batches must hold at least one Paths, got none")
        for batch in batches:
            if not isinstance(batch, Paths):
                raise TypeError(f"batches must hold only Paths, got {type(batch).__name__}")
        width = max(batch.gain.shape[1] for batch in batches)

        def padded(batch: Paths, name: str) -> Tensor:
            blank, field = OPTIONAL_FIELDS.get(name, 0), getattr(batch, name)
            field = torch.full_like(batch.delay, blank) if field is None else field
            padding = field.new_full((len(field), width - field.shape[1], *field.shape[2:]), blank)
            return torch.cat([field, padding], 1)

        names = dict.fromkeys(name for batch in batches for name in tensors_of(batch))
        return Paths(**{name: torch.cat([padded(it, name) for it in batches]) for name in names})

    @property
    def ud_angles(self) -> Tensor:
        """(azimuth, elevation) at the UD in radians, `[B, L, 2]`."""
        return direction_to_angles(self.ud)

    @property
    def bs_angles(self) -> Tensor:
        """(azimuth, elevation) at the BS in radians, `[B, L, 2]`."""
        return direction_to_angles(self.bs)

    @property
    def num_paths(self) -> Tensor:
        """The number of paths of each link, `[B]`."""
        return self.mask.sum(-1)

    @property
    def dtype(self) -> torch.dtype:
        """The precision, as the dtype of `gain`."""
        return self.gain.dtype

    def __len__(self) -> int:
        return len(self.gain)

    def __getitem__(self, links: Any) -> "Paths":
        """Some of the links. An integer gives a batch of one."""
        single = self.mask[links].ndim == 1
        return map_paths(lambda field: field[links][None] if single else field[links], self)

    def at(self, seconds: float | Tensor) -> "Paths":
        """The paths after `seconds`, a number or `[B]`: `gain exp(2j pi doppler seconds)`."""
        time = torch.as_tensor(seconds, dtype=torch.float64, device=self.gain.device)
        if time.shape not in ((), (len(self),)) or not time.isfinite().all():
            raise ValueError(
                f"seconds must be finite, as a number or [batch={len(self)}], got {seconds!r}"
            )
        if self.doppler is None:
            return self
        rotation = doppler_turn(self.doppler.where(self.mask, 0), time[..., None])
        return Paths(**tensors_of(self) | {"gain": self.gain * rotation})

    def to(self, *args: Any, **kwargs: Any) -> "Paths":
        """Moves the paths to another device or precision. It takes the arguments of `Tensor.to`.

        A real dtype selects the complex dtype of the same precision.
        """
        target = self.delay.new_empty(0).to(*args, **kwargs)
        non_blocking = kwargs.get("non_blocking", False)
        moved = map_paths(lambda field: field.to(target.device, non_blocking=non_blocking), self)
        dtype = torch.promote_types(target.dtype, torch.complex64)
        return replace(moved, gain=moved.gain.to(dtype))

    def detach(self) -> "Paths":
        """The same paths, detached from the autograd graph."""
        return map_paths(Tensor.detach, self)

    def pin_memory(self) -> "Paths":
        """A copy in page-locked memory, for `DataLoader(pin_memory=True)`."""
        return map_paths(Tensor.pin_memory, self)

    def cleared(self) -> "Paths":
        """The same channel with neutral values in masked entries. It refuses NaN in a path."""
        fields, must_be_finite = {}, {}
        for name, field in tensors_of(self).items():
            if name == "mask":
                continue
            mask = self.mask if field.ndim == 2 else self.mask[..., None]
            fields[name] = field.where(mask, OPTIONAL_FIELDS.get(name, 0))
            if name.endswith("_range"):  # A range may be infinite, but must be above 0.
                must_be_finite[f"1 / sqrt({name})"] = fields[name].rsqrt()
            else:
                must_be_finite[name] = fields[name]
        check_finite(**must_be_finite)
        return Paths(**fields, mask=self.mask)

    def factors(self, system: System, dtype: torch.dtype | None = None) -> Factors:
        """The steering vectors and the gain of each path on each subcarrier."""
        paths = self.to(dtype or self.dtype).cleared()
        delay_response = vandermonde(system.phase_slope * paths.delay, system.subcarriers)
        gain = paths.gain[:, None] * delay_response
        if system.beam_squint or paths.ud_range is not None or paths.bs_range is not None:
            return _wideband_factors(paths, gain, system)
        # A plane wave at one frequency is a Kronecker product, which is cheaper than its phases.
        ud, bs = array_response(paths.ud, system.ud), array_response(paths.bs, system.bs)
        return Factors(ud[:, None], gain, bs[:, None], doppler=paths.doppler)

    def frequency_response(self, system: System) -> Tensor:
        """The dense channel at time 0, `[B, K, N_UD, N_BS]`. A default link takes 21 MB."""
        return self.factors(system).dense()


def tensors_of(paths: Paths) -> dict[str, Tensor]:
    """The fields that are present, by name."""
    fields = {name: getattr(paths, name) for name in (*_FIELDS, *OPTIONAL_FIELDS)}
    return {name: field for name, field in fields.items() if field is not None}


def map_paths(function: Callable[..., Tensor], *batches: Paths) -> Paths:
    """Applies `function` to each field of these batches, which must have the same fields."""
    names = tensors_of(batches[0])
    return Paths(**{name: function(*(getattr(it, name) for it in batches)) for name in names})


def _wideband_factors(paths: Paths, gain: Tensor, system: System) -> Factors:
    """The factors of spherical or squinted waves, with a column for each path and squint node."""

    def phases(end: End, direction: Tensor, distance: Tensor | None) -> Tensor:
        parameters = wave_parameters(end, direction, distance, system.wavelength)
        return wavefront(end, distance is not None, direction).phase(parameters).mT

    # `H` holds the conjugate of the BS's steering vector, whose direction has the other sign.
    ud = phases(system.ud, paths.ud, paths.ud_range)
    bs = phases(system.bs, -paths.bs, paths.bs_range)
    at_first_antennas = frequency_ratios(system, ud)[:, None] * (ud[:, :1] + bs[:, :1])
    gain = gain * phasor(-at_first_antennas)
    ratio, basis = band_nodes(system, ud, 10 * torch.finfo(ud.dtype).eps)
    if basis is None:
        ud, bs = (phasor(ratio[:, None, None] * phase[:, None]) for phase in (ud, -bs))
        return Factors(ud, gain, bs, doppler=paths.doppler)
    ud, bs = (phasor(phase[:, None, :, :, None] * ratio).flatten(3) for phase in (ud, -bs))
    doppler = None if paths.doppler is None else paths.doppler.repeat_interleave(len(ratio), 1)
    return Factors(ud, (gain[..., None] * basis.T[:, None]).flatten(2), bs, doppler=doppler)


def _assign(paths: Paths, name: str, value: Tensor | None) -> None:
    """Sets one field, and keeps all of them in one precision: the higher of the two.

    Lightning casts a dataclass by assigning to the fields of a copy, and skips complex tensors.
    """
    if name not in (names := (*_FIELDS, *OPTIONAL_FIELDS)):
        raise FrozenInstanceError(f"cannot assign to {name!r}; Paths has {', '.join(names)}")
    fields: dict[str, Any] = tensors_of(paths) | {name: value}
    checked = Paths(**fields)
    if value is None:
        vars(paths).pop(name, None)
        vars(paths).update(vars(checked))
        return
    if value.is_floating_point() and value.element_size() < 4:
        raise TypeError(
            f"{name} needs single or double precision, got {value.dtype}; in Lightning, choose a "
            "mixed precision such as 'bf16-mixed', which leaves the batch as it is"
        )
    fields["gain"] = checked.gain.to(torch.promote_types(paths.dtype, value.dtype))
    vars(paths).update(vars(Paths(**fields)))


Paths.__setattr__ = _assign  # type: ignore[method-assign, assignment]
default_collate_fn_map[Paths] = lambda batches, collate_fn_map: Paths.cat(batches)
torch.serialization.add_safe_globals([Paths])
