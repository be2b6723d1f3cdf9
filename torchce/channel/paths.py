"""A batch of sparse channels, held as the parameters of their paths (Section II-A)."""

from collections.abc import Iterable
from dataclasses import FrozenInstanceError, dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils.data._utils.collate import default_collate_fn_map

from torchce.channel.factors import Factors
from torchce.channel.steering import (
    angles_to_direction,
    array_response,
    direction_to_angles,
    vandermonde,
)
from torchce.checks import check_finite, check_shape
from torchce.system import System

_FIELDS = ("gain", "delay", "ud", "bs", "mask")


@dataclass(frozen=True, eq=False, init=False)
class Paths:
    """A batch of sparse channels, held as the parameters of their paths.

    As in Section II-A of Liao et al. (IEEE Trans. Communications, 2019), subcarrier `k` of `K` in a
    band `f_s` has the downlink channel

        H[k] = sum_l gain_l a_UD(ud_l) a_BS(bs_l)^H exp(-2j pi k f_s delay_l / K)

    The array responses have unit modulus. The uplink channel is the transpose. Precision and
    device follow `gain`. A `Paths` is also a data set of its links, which a `DataLoader` batches
    and Lightning moves and casts; `torch.save` and `torch.load` take it as they take a tensor.

    Attributes:
        gain: Complex, `[B, L]`.
        delay: In seconds, `[B, L]`.
        ud: The direction `(mu, nu)` at the UD, `[B, L, 2]`: pi times its cosines to the array's
            axes, whatever the spacing. The phase step between antennas is `2 spacing (mu, nu)`.
        bs: The same at the BS.
        mask: Boolean `[B, L]`, true for the paths that exist; all of them by default. What
            stands under a false entry is ignored, NaN too.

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

    def __init__(
        self, gain: Tensor, delay: Tensor, ud: Tensor, bs: Tensor, mask: Tensor | None = None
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
        for name, value in (("delay", delay), ("ud", ud), ("bs", bs)):
            if value.is_complex():
                raise TypeError(f"{name} must be real, got {value.dtype}")
            object.__setattr__(self, name, value.to(gain.device, gain.dtype.to_real()))
        object.__setattr__(self, "gain", gain)
        object.__setattr__(self, "mask", mask.to(gain.device))

    @staticmethod
    def from_angles(
        gain: Tensor, delay: Tensor, ud: Tensor, bs: Tensor, mask: Tensor | None = None
    ) -> "Paths":
        """Paths whose `ud` and `bs` are given as (azimuth, elevation) in radians, `[B, L, 2]`."""
        check_shape("ud", ud, batch=None, paths=None, azimuth_elevation=2)
        check_shape("bs", bs, batch=None, paths=None, azimuth_elevation=2)
        return Paths(gain, delay, angles_to_direction(ud), angles_to_direction(bs), mask)

    @staticmethod
    def cat(batches: Iterable["Paths"]) -> "Paths":
        """The links of several batches in one, padded with masked paths to the widest of them.

        The result has the highest of their precisions.
        """
        batches = list(batches)
        if not batches:
            raise ValueError("batches must hold at least one Paths, got none")
        for batch in batches:
            if not isinstance(batch, Paths):
                raise TypeError(f"batches must hold only Paths, got {type(batch).__name__}")
        width = max(batch.gain.shape[1] for batch in batches)

        def padded(field: Tensor) -> Tensor:
            blank = field.new_zeros(len(field), width - field.shape[1], *field.shape[2:])
            return torch.cat([field, blank], 1)

        fields = zip(*(batch._tensors() for batch in batches), strict=True)
        return Paths(*(torch.cat([padded(part) for part in field]) for field in fields))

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
        fields = [field[links] for field in self._tensors()]
        return Paths(*(field[None] for field in fields)) if fields[0].ndim == 1 else Paths(*fields)

    def to(self, *args: Any, **kwargs: Any) -> "Paths":
        """On another device or in another precision, with the arguments of `Tensor.to`.

        A real dtype stands for the complex one of the same precision.
        """
        target = self.delay.new_empty(0).to(*args, **kwargs)
        non_blocking = kwargs.get("non_blocking", False)
        gain, *rest = (
            field.to(target.device, non_blocking=non_blocking) for field in self._tensors()
        )
        return Paths(gain.to(torch.promote_types(target.dtype, torch.complex64)), *rest)

    def pin_memory(self) -> "Paths":
        """A copy in page-locked memory, as `DataLoader(pin_memory=True)` asks for."""
        return Paths(*(field.pin_memory() for field in self._tensors()))

    def cleared(self) -> "Paths":
        """The same channel with zeros under the mask. Refuses NaN or infinity in a path."""
        gain, delay = (field.where(self.mask, 0) for field in (self.gain, self.delay))
        ud, bs = (field.where(self.mask[..., None], 0) for field in (self.ud, self.bs))
        check_finite(gain=gain, delay=delay, ud=ud, bs=bs)
        return Paths(gain, delay, ud, bs, self.mask)

    def factors(self, system: System, dtype: torch.dtype | None = None) -> Factors:
        """The array responses and the gain of each path on each subcarrier."""
        paths = self.to(dtype or self.dtype).cleared()
        turn = vandermonde(system.phase_slope * paths.delay, system.subcarriers)
        return Factors(
            array_response(paths.ud, system.ud)[:, None],
            paths.gain[:, None] * turn,
            array_response(paths.bs, system.bs)[:, None],
        )

    def frequency_response(self, system: System) -> Tensor:
        """The dense channel `[B, K, N_UD, N_BS]`: 21 MB a link at the paper's size."""
        return self.factors(system).dense()

    def _tensors(self) -> list[Tensor]:
        return [getattr(self, name) for name in _FIELDS]


def _assign(paths: Paths, name: str, value: Tensor) -> None:
    """Sets one field, and keeps all of them in one precision: the higher of the two.

    Lightning casts a dataclass by assigning to the fields of a copy, and skips complex tensors.
    """
    if name not in _FIELDS:
        raise FrozenInstanceError(f"cannot assign to {name!r}; Paths has {', '.join(_FIELDS)}")
    fields = dict(zip(_FIELDS, paths._tensors(), strict=True)) | {name: value}
    checked = Paths(**fields)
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
