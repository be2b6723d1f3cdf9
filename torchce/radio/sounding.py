"""One round of training: the pilots that are transmitted, and how they are combined."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchce.channel.pilot_grid import on_pilots
from torchce.checks import as_samples, check_integer, check_number, check_shape, check_size
from torchce.linalg.regularised import in_double, inverse_root, loaded
from torchce.radio.combs import check_tx_beams, split_into_combs
from torchce.random_numbers import Draw
from torchce.system import System

_MOST_MATRIX_ENTRIES = 2**26


@dataclass(frozen=True)
class Sounding:
    """The pilots and combiners of one round of training, which both ends know.

    It is the linear map `Y[k, m] = W[m]^H H[k] X[m]` from a channel to its samples without noise,
    on subcarrier `k` and in slot `m`. With several transmit beams in a symbol, `X[m]` is that of
    the beam whose comb holds subcarrier `k`.

    Attributes:
        block: The precoded pilot matrix `X = F S`, `[B or 1, slots or 1, transmit antennas,
            symbols]`. A fifth, last axis holds several beams for each symbol; see `combs`.
        combiner: `W`, `[B or 1, slots, receive antennas, streams]`.
        uplink: Whether the UD transmits, so that the channel is `H^T`.
        subcarriers: The indices of the pilot subcarriers, or `None` for all. `Air` sets them from
            its system. The samples of the other subcarriers are zero.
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

    @property
    def tx_beams(self) -> int:
        """How many transmit beams share the subcarriers of each symbol."""
        return self.block.shape[4] if self.block.ndim == 5 else 1

    def combs(self, subcarriers: int) -> tuple["Sounding", ...]:
        """A sounding of one beam for each of the `tx_beams`, with its comb as its `subcarriers`.

        The beams take turns along the pilots, so on a full grid beam `c` has the subcarriers `c`,
        `c + tx_beams` and so on. A gap in the pilots leaves a hole in a comb, but no shift.

        Args:
            subcarriers: `K`, the number of subcarriers in the whole grid.

        Examples:
            >>> import torch, torchce
            >>> sounding = torchce.Sounding(torch.ones(1, 5, 8, 1, 2), torch.ones(4, 2))
            >>> [comb.subcarriers for comb in sounding.combs(8)]
            [(0, 2, 4, 6), (1, 3, 5, 7)]
        """
        grid = range(check_integer("subcarriers", subcarriers))
        pilots = grid if self.subcarriers is None else self.subcarriers
        blocks = self.block.unbind(4) if self.block.ndim == 5 else (self.block,)
        return tuple(
            replace(self, block=block, subcarriers=comb)
            for block, comb in zip(blocks, split_into_combs(pilots, len(blocks)), strict=True)
        )

    def apply(self, channel: Tensor) -> Tensor:
        """The samples with no noise, `W[m]^H H[k] X[m]`, and with `H[k]^T` in the uplink.

        Args:
            channel: Dense, `[B, K, N_UD, N_BS]`.

        Returns:
            `[B, K, slots, streams, symbols]`.
        """
        channel = as_samples("channel", channel)
        receiving, transmitting = self.combiner.shape[-2], _four_axes(self.block).shape[2]
        ud, bs = (transmitting, receiving) if self.uplink else (receiving, transmitting)
        sizes = {"subcarriers": None, "ud_antennas": ud, "bs_antennas": bs}
        check_shape("channel", channel, batch=self._links, **sizes)
        if self.block.ndim == 5:
            return reduce(torch.add, (comb.apply(channel) for comb in self.combs(channel.shape[1])))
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
        samples = self._checked_samples(samples)
        if self.block.ndim == 5:
            combs = self.combs(samples.shape[1])
            return reduce(torch.add, (comb.adjoint(samples) for comb in combs))
        block, combiner = self._matrices(samples)
        arriving = torch.einsum("bmrs,bkmso->bkmro", combiner, on_pilots(samples, self.subcarriers))
        channel = torch.einsum("bkmro,bmto->bkrt", arriving, block.conj())
        return channel.mT if self.uplink else channel

    def matrix(self) -> Tensor:
        """The whitened measurement matrix `A`, which is the same on all of its pilot subcarriers.

            whiten(Y)[k] = A H[k].flatten() + n[k]

        The noise `n` is white, and has the noise power of one antenna. `H[k]` is `[N_UD, N_BS]` in
        the uplink too. With several transmit beams, each of the `combs` has a matrix of its own.
        The matrix may hold 2^26 numbers; `apply` and `adjoint` have no such limit.

        Returns:
            `[B or 1, slots * streams * symbols, N_UD * N_BS]`.

        Examples:
            >>> import torch, torchce
            >>> rng = torch.Generator().manual_seed(0)
            >>> block, combiner, channel = (
            ...     torch.randn(shape, generator=rng, dtype=torch.complex128)
            ...     for shape in [(5, 8, 1), (5, 4, 2), (1, 16, 4, 8)]
            ... )
            >>> sounding = torchce.Sounding(block, combiner)
            >>> matrix, white = sounding.matrix(), sounding.whiten(sounding.apply(channel))
            >>> matrix.shape, torch.allclose(white, channel.flatten(2) @ matrix.mT)
            (torch.Size([1, 10, 32]), True)
        """
        if self.tx_beams > 1:
            raise ValueError(
                f"a sounding with tx_beams={self.tx_beams} has a measurement matrix for each comb; "
                "call matrix() on each of sounding.combs(subcarriers)"
            )
        dtype = torch.promote_types(self.block.dtype, self.combiner.dtype)
        block, combiner = self._matrices(as_samples("block", self.block.to(dtype)))
        (_, slots, transmitting, symbols), (receiving, streams) = block.shape, combiner.shape[2:]
        check_size(
            "the measurement matrix",
            _MOST_MATRIX_ENTRIES,
            links=self._links or 1,
            outputs=slots * streams * symbols,
            antenna_pairs=receiving * transmitting,
        )
        order = "bmsotr" if self.uplink else "bmsort"
        matrix = torch.einsum(f"bmsr,bmto->{order}", whitener(combiner) @ combiner.mH, block)
        return matrix.flatten(4).flatten(1, 3)

    def whiten(self, samples: Tensor) -> Tensor:
        """The samples with white noise, in the order of the rows of `matrix`.

        Args:
            samples: `[B, K, slots, streams, symbols]`.

        Returns:
            `[B, K, slots * streams * symbols]`, with zeros off the pilots.
        """
        samples = on_pilots(self._checked_samples(samples), self.subcarriers)
        _, combiner = self._matrices(samples)
        return torch.einsum("bmis,bkmso->bkmio", whitener(combiner), samples).flatten(2)

    def _checked_samples(self, samples: Tensor) -> Tensor:
        samples = as_samples("samples", samples)
        block, combiner = _four_axes(self.block), _four_axes(self.combiner)
        slots = max(block.shape[1], combiner.shape[1])
        sizes = {"slots": slots, "streams": combiner.shape[3], "symbols": block.shape[3]}
        check_shape("samples", samples, batch=self._links, subcarriers=None, **sizes)
        return samples

    @property
    def _links(self) -> int | None:
        """The number of links that this sounding is for; `None` if it serves any number."""
        links = max(len(_four_axes(each)) for each in (self.block, self.combiner))
        return None if links == 1 else links

    def _matrices(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """The first beam's pilots and the combiner of each slot, in the precision of `like`."""
        block = self.block[..., 0] if self.block.ndim == 5 else self.block
        block, combiner = (_four_axes(each).to(like) for each in (block, self.combiner))
        slots = max(block.shape[1], combiner.shape[1])
        return block.expand(-1, slots, -1, -1), combiner.expand(-1, slots, -1, -1)


def checked_sounding(sounding: Sounding, system: System, draw: Draw) -> Sounding:
    """The sounding in the batch's precision, if the hardware has its sizes.

    Its matrices have all four axes. The pilot matrix has a fifth only if there are several beams.
    """
    if not isinstance(sounding, Sounding):
        raise TypeError(f"a sounding must be a Sounding, got {type(sounding).__name__}")
    receiver, transmitter = ("bs", "ud") if sounding.uplink else ("ud", "bs")
    block, combiner = (
        _four_axes(as_samples(name, getattr(sounding, name))) for name in ("block", "combiner")
    )
    block = block.squeeze(4) if block.ndim == 5 else block
    slots = max(block.shape[1], combiner.shape[1])
    for name, matrix, end, last_axes in (
        ("block", block, transmitter, ["symbols", "tx_beams"] if block.ndim > 4 else ["symbols"]),
        ("combiner", combiner, receiver, ["streams"]),
    ):
        axes = {
            "batch": 1 if len(matrix) == 1 else draw.batch,
            "slots": 1 if matrix.shape[1] == 1 else slots,
            f"{end}_antennas": getattr(system, end).antennas,
            **dict.fromkeys(last_axes),
        }
        check_shape(name, matrix, **axes)
        if not matrix.numel():
            raise ValueError(f"{name} is empty: it has shape {list(matrix.shape)}")
    if combiner.shape[3] > (chains := getattr(system, receiver).rf_chains):
        raise ValueError(
            f"the combiner has {combiner.shape[3]} streams, but the {receiver.upper()} has "
            f"{chains} RF chains"
        )
    if block.ndim == 5:
        check_tx_beams(block.shape[4], system, uplink=sounding.uplink)
    block, combiner = (it.to(draw.device, draw.dtype).resolve_conj() for it in (block, combiner))
    check_subcarriers(sounding, system)
    start = None if sounding.start is None else check_number("a sounding's start", sounding.start)
    combiner = combiner.expand(-1, slots, -1, -1)
    return Sounding(block, combiner, bool(sounding.uplink), system.pilot_subcarriers, start)


def check_subcarriers(sounding: Sounding, system: System) -> None:
    """Refuses a sounding on other subcarriers than the system's pilots, such as a single comb."""
    if sounding.subcarriers is not None and list(sounding.subcarriers) != list(system.pilots):
        raise ValueError(
            "the sounding's subcarriers are not the system's pilot_subcarriers; leave them out, "
            "or pass the system that it was made for"
        )


def check_one_beam(sounding: Sounding, receiver: str) -> None:
    """Refuses several transmit beams in a symbol, for a `receiver` that cannot take them."""
    if sounding.tx_beams > 1:
        raise ValueError(
            f"{receiver} takes one transmit beam in each symbol, but the sounding has "
            f"tx_beams={sounding.tx_beams}; JointReceiver takes several"
        )


def count_symbols(soundings: Sequence[Sounding], system: System) -> int:
    """The pilot overhead: each downlink symbol once, and each uplink symbol for every user."""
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
    """Scales each `[antennas, symbols]` pilot matrix so that `|F S|_F^2 = tx_power * symbols`.

    A fifth axis holds beams. Each is scaled on its own, as it has its subcarriers to itself.
    """
    if block.ndim == 5:
        return torch.stack([apply_power_rule(beam, tx_power) for beam in block.unbind(4)], 4)
    pairs = torch.view_as_real(block.resolve_conj())
    peak = pairs.detach().abs().amax((-3, -2, -1), keepdim=True)
    # A power of two changes no digit, and keeps the squares within range.
    pairs = pairs / torch.exp2(peak.where(peak > 0, 1).log2().floor())
    power = pairs.square().sum((-3, -2, -1))[..., None, None]
    scale = (tx_power * block.shape[-1] / power.where(power > 0, 1)).sqrt()
    return torch.view_as_complex(pairs) * scale


def noise_factor(combiner: Tensor) -> Tensor:
    """The lower Cholesky factor of `W^H W` in each slot, `[..., streams, streams]`.

    Diagonal loading at the level of rounding allows a combiner with dependent outputs.
    """
    precise = in_double(combiner)
    return torch.linalg.cholesky_ex(loaded(precise.mH @ precise, 1e-14)).L.to(combiner.dtype)


def whitener(combiner: Tensor) -> Tensor:
    """`T` for each slot, `[..., streams, streams]`, such that the noise in `T W^H n` is white.

    Directions that `W^H W` resolves no better than the combiner's precision are damped, not
    amplified.
    """
    precise = in_double(combiner)
    loading = max(torch.finfo(combiner.dtype).eps, 1e-14)
    return inverse_root(precise.mH @ precise, loading).to(combiner.dtype)


def _four_axes(matrix: Tensor) -> Tensor:
    return matrix[(None,) * (4 - matrix.ndim)]
