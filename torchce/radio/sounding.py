"""One round's training design: what is radiated, and how it is combined."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchce.channel.pilot_grid import on_pilots
from torchce.checks import as_samples, check_number, check_shape
from torchce.linalg.regularised import in_double, inverse_root, loaded
from torchce.random_numbers import Draw
from torchce.system import System


@dataclass(frozen=True)
class Sounding:
    """What both ends know of one round of training.

    It is the linear map `Y[k, m] = W[m]^H H[k] X[m]` from a channel to its samples without noise.

    Attributes:
        block: The radiated symbols `F S`, `[B or 1, slots or 1, transmit antennas, symbols]`.
        combiner: `W`, `[B or 1, slots, receive antennas, streams]`.
        uplink: Whether the UD transmits, so that the channel is `H^T`.
        subcarriers: The indices of those that carry pilots, if not all; `Air` sets them from its
            system. The samples of the others are zero.
        start: When its first symbol is sent, in seconds; `Air` sets it from its clock. With
            `None` it follows the round before it at once, and the first round starts at 0.

    Examples:
        >>> import torch, torchce
        >>> sounding = torchce.Sounding(block=torch.ones(8, 1), combiner=torch.ones(5, 4, 2))
        >>> samples = sounding.apply(torch.ones(1, 16, 4, 8))  # 4 UD and 8 BS antennas
        >>> samples.shape, sounding.adjoint(samples).shape
        (torch.Size([1, 16, 5, 2, 1]), torch.Size([1, 16, 4, 8]))
    """

    block: Tensor
    combiner: Tensor
    uplink: bool = False
    subcarriers: Sequence[int] | None = None
    start: float | None = None

    def apply(self, channel: Tensor) -> Tensor:
        """The samples with no noise, `W[m]^H H[k] X[m]`, and with `H[k]^T` in the uplink.

        Args:
            channel: Dense, `[B, K, N_UD, N_BS]`.

        Returns:
            `[B, K, slots, streams, symbols]`.
        """
        channel = as_samples("channel", channel)
        listening, sending = self.combiner.shape[-2], self.block.shape[-2]
        ud, bs = (sending, listening) if self.uplink else (listening, sending)
        sizes = {"subcarriers": None, "ud_antennas": ud, "bs_antennas": bs}
        check_shape("channel", channel, batch=self._links, **sizes)
        block, combiner = self._matrices(channel)
        arriving = torch.einsum("bkrt,bmto->bkmro", channel.mT if self.uplink else channel, block)
        samples = torch.einsum("bmrs,bkmro->bkmso", combiner.conj(), arriving)
        return on_pilots(samples, self.subcarriers)

    def adjoint(self, samples: Tensor) -> Tensor:
        """The adjoint of `apply`: `sum_m W[m] Y[k, m] X[m]^H`, transposed in the uplink.

        Args:
            samples: `[B, K, slots, streams, symbols]`.

        Returns:
            `[B, K, N_UD, N_BS]`.
        """
        samples = as_samples("samples", samples)
        block, combiner = self._matrices(samples)
        sizes = {"slots": block.shape[1], "streams": combiner.shape[3], "symbols": block.shape[3]}
        check_shape("samples", samples, batch=self._links, subcarriers=None, **sizes)
        arriving = torch.einsum("bmrs,bkmso->bkmro", combiner, on_pilots(samples, self.subcarriers))
        channel = torch.einsum("bkmro,bmto->bkrt", arriving, block.conj())
        return channel.mT if self.uplink else channel

    @property
    def _links(self) -> int | None:
        """The links that this sounding is for; `None` if it serves any number."""
        links = max(len(_four_axes(each)) for each in (self.block, self.combiner))
        return None if links == 1 else links

    def _matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """Block and combiner with an entry for each slot, in the precision of `like`."""
        block, combiner = (_four_axes(each).to(like) for each in (self.block, self.combiner))
        slots = max(block.shape[1], combiner.shape[1])
        return block.expand(-1, slots, -1, -1), combiner.expand(-1, slots, -1, -1)


def checked_sounding(sounding: Sounding, system: System, draw: Draw) -> Sounding:
    """The sounding with all four axes, in the batch's precision, if the hardware has its sizes."""
    if not isinstance(sounding, Sounding):
        raise TypeError(f"a sounding must be a Sounding, got {type(sounding).__name__}")
    listener, sender = ("bs", "ud") if sounding.uplink else ("ud", "bs")
    block, combiner = (
        _four_axes(as_samples(name, getattr(sounding, name))) for name in ("block", "combiner")
    )
    slots = max(block.shape[1], combiner.shape[1])
    for name, matrix, end, columns in (
        ("block", block, sender, "symbols"),
        ("combiner", combiner, listener, "streams"),
    ):
        axes = {
            "batch": 1 if len(matrix) == 1 else draw.batch,
            "slots": 1 if matrix.shape[1] == 1 else slots,
            f"{end}_antennas": getattr(system, end).antennas,
            columns: None,
        }
        check_shape(name, matrix, **axes)
        if not matrix.numel():
            raise ValueError(f"{name} is empty: it has shape {list(matrix.shape)}")
    if combiner.shape[3] > (chains := getattr(system, listener).rf_chains):
        raise ValueError(
            f"the combiner has {combiner.shape[3]} streams, but the {listener.upper()} has "
            f"{chains} RF chains"
        )
    block, combiner = (it.to(draw.device, draw.dtype).resolve_conj() for it in (block, combiner))
    pilots = system.pilot_subcarriers
    if sounding.subcarriers is not None and list(sounding.subcarriers) != list(system.pilots):
        raise ValueError(
            "the sounding's subcarriers are not the system's pilot_subcarriers; leave them out, "
            "or pass the system that it was made for"
        )
    start = None if sounding.start is None else check_number("a sounding's start", sounding.start)
    combiner = combiner.expand(-1, slots, -1, -1)
    return Sounding(block, combiner, bool(sounding.uplink), pilots, start)


def count_symbols(soundings: Sequence[Sounding], system: System) -> int:
    """The overhead: each downlink symbol once, and each uplink symbol for every user."""
    return sum(
        each.combiner.shape[1] * each.block.shape[3] * (system.users if each.uplink else 1)
        for each in soundings
    )


def symbol_times(soundings: Sequence[Sounding], system: System) -> list[Tensor]:
    """When each round's symbols are sent, in seconds: `[slots, symbols]` doubles on the CPU.

    Slot follows slot. In an uplink the `system.users` take turns, symbol by symbol.
    """
    times = []
    for start, stride, slots, symbols in _schedule(soundings, system):
        number = torch.arange(slots * symbols, dtype=torch.float64, device="cpu")
        times.append(start + stride * number.view(slots, symbols))
    return times


def training_time(soundings: Sequence[Sounding], system: System) -> float:
    """When the last symbol ends, in seconds."""
    rounds = _schedule(soundings, system)
    return max((start + stride * slots * n for start, stride, slots, n in rounds), default=0.0)


def _schedule(
    soundings: Sequence[Sounding], system: System
) -> Iterator[tuple[float, float, int, int]]:
    """Each round's start, the seconds between its symbols, its slots and the symbols of a slot."""
    end = 0.0
    for each in soundings:
        block, combiner = _four_axes(each.block), _four_axes(each.combiner)
        slots, symbols = max(block.shape[1], combiner.shape[1]), block.shape[3]
        start = end if each.start is None else each.start
        stride = system.symbol_time * (system.users if each.uplink else 1)
        end = start + stride * slots * symbols
        yield start, stride, slots, symbols


def apply_power_rule(block: Tensor, tx_power: float) -> Tensor:
    """Scales each `[antennas, symbols]` block so that `|F S|_F^2 = tx_power * symbols`."""
    pairs = torch.view_as_real(block.resolve_conj())
    peak = pairs.detach().abs().amax((-3, -2, -1), keepdim=True)
    # A power of two changes no digit, and keeps the squares within range.
    pairs = pairs / torch.exp2(peak.where(peak > 0, 1).log2().floor())
    power = pairs.square().sum((-3, -2, -1))[..., None, None]
    scale = (tx_power * block.shape[-1] / power.where(power > 0, 1)).sqrt()
    return torch.view_as_complex(pairs) * scale


def noise_factor(combiner: Tensor) -> Tensor:
    """The lower Cholesky factor of `W^H W` in each slot, `[..., streams, streams]`.

    A load at the level of rounding lets a combiner with dependent outputs through.
    """
    precise = in_double(combiner)
    return torch.linalg.cholesky_ex(loaded(precise.mH @ precise, 1e-14)).L.to(combiner.dtype)


def whitener(combiner: Tensor) -> Tensor:
    """`T` for each slot, `[..., streams, streams]`, such that the noise in `T W^H n` is white.

    Directions that `W^H W` resolves no better than the combiner's precision are damped, not
    amplified.
    """
    precise = in_double(combiner)
    load = max(torch.finfo(combiner.dtype).eps, 1e-14)
    return inverse_root(precise.mH @ precise, load).to(combiner.dtype)


def _four_axes(matrix: Tensor) -> Tensor:
    return matrix[(None,) * (4 - matrix.ndim)]
