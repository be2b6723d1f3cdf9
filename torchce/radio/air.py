"""The simulator that stands between every scheme and the true channel."""

import math
import warnings
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchce.channel.factors import Channel, Factored, Factors, factorise
from torchce.channel.paths import Paths
from torchce.channel.speed_limit import warn_of_speed
from torchce.checks import check_finite, check_integer, check_size
from torchce.hardware import Hardware
from torchce.radio.front_end import FrontEnd
from torchce.radio.propagation import noise_power_at, sound
from torchce.radio.sounding import (
    Sounding,
    apply_power_rule,
    checked_sounding,
    count_symbols,
    symbol_times,
    training_time,
)
from torchce.random_numbers import Draw
from torchce.system import System, check_system


class Air:
    """Sends a scheme's pilots through the channel, round by round, and returns only the samples.

    In slot `m` the transmitter sends the pilot matrix `X[m]` and the receiver combines with `W[m]`:

        Y[k, m] = W[m]^H (H[k] X[m] + N[k, m])

    The uplink has `H[k]^T`. The noise is fresh in every slot. `Y[k]` is zero unless `k` is among
    `system.pilot_subcarriers`. Each pilot matrix is first scaled so that every pilot subcarrier
    carries `system.tx_power` in a symbol, and no scheme gains by sending more. Nothing checks that
    phase shifters could make a matrix, so build yours from `PhaseShifterNetwork`.

    A clock runs over all rounds. Each symbol meets the channel of its own time, and then the
    imperfections of `system.hardware`.

    Args:
        channel: `Paths`, or a dense `[B, K, N_UD, N_BS]`. It sets device and precision.
        system: The link.
        snr_db: A number or `[B]`; `inf` for no noise.
        generator: The source of the noise.

    Attributes:
        system: As given.
        synchronised: Whether delays count from the start of the cyclic prefix, as those of `Paths`
            do. A dense channel may have any timing.
        noise_power: The noise variance at each antenna, `[B]`. Both ends know it.
        draw: The links' `batch`, `dtype` and `device`, and the seeded `normal(*shape)`,
            `uniform(*shape)` and `phase(*shape)`, which return `[batch, *shape]`.
        soundings: Each round so far, with its pilots at the power that was transmitted.
        samples: What each of those rounds received.
        feedback_bits: The bits that each link has fed back so far, `[B]`.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=2, generator=rng)
        >>> air = torchce.Air(paths, system, snr_db=10.0, generator=rng)
        >>> block, combiner = air.draw.normal(5, 16, 3), air.draw.normal(5, 16, 4)
        >>> air.downlink(block, combiner).shape  # 5 slots of 3 symbols, on 4 streams
        torch.Size([2, 16, 5, 4, 3])
        >>> air.symbols
        15
    """

    def __init__(
        self,
        channel: Channel | Factors,
        system: System,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
    ) -> None:
        check_system(system)
        # Only activation checkpointing runs a scheme inside a backward pass.
        if generator is not None and torch._C._current_graph_task_id() != -1:
            warnings.warn(
                "activation checkpointing restores only the global generator. Unless this one is "
                "seeded inside the checkpointed function, the noise is drawn anew and the gradient "
                "is wrong; seed it there, or pass generator=None",
                stacklevel=2,
            )
        _check_factors_fit(channel, system)
        factors = channel if isinstance(channel, Factors) else factorise(channel, system)
        batch = check_integer("the number of links", len(factors.gain))
        warn_of_speed(factors, system)
        self.system = system
        self.synchronised = isinstance(channel, Factored | Factors)
        self.draw = Draw(batch, factors.gain.dtype, factors.gain.device, generator)
        noise_power = noise_power_at(snr_db, self.draw)
        self.noise_power = noise_power.clone()
        self.soundings: tuple[Sounding, ...] = ()
        self.samples: tuple[Tensor, ...] = ()
        self.feedback_bits = torch.zeros_like(noise_power, dtype=torch.int64)
        self.__time = 0.0
        front_end = None if system.hardware == Hardware() else FrontEnd(system, self.draw)
        self.__propagate = partial(
            sound, factors, noise_power=noise_power, draw=self.draw, front_end=front_end
        )

    @property
    def time(self) -> float:
        """The seconds since the first symbol, which all rounds and all feedback have taken."""
        return self.__time

    @property
    def symbols(self) -> int:
        """The pilot overhead so far. A downlink symbol counts once, an uplink one for each user."""
        return count_symbols(self.soundings, self.system)

    def downlink(self, block: Tensor, combiner: Tensor) -> Tensor:
        """One round in which the BS transmits and the UD receives.

        Leading axes of size 1, or left out, are shared by all links or slots.

        Args:
            block: `X`, `[B, slots, N_BS, symbols]`, at any scale. With all of these axes and a
                fifth, each symbol has several beams: at most one for each RF chain of the BS.
            combiner: `W`, `[B, slots, N_UD, streams]`, with at most one stream for each RF chain.

        Returns:
            The samples, `[B, K, slots, streams, symbols]`.
        """
        return self.sound(Sounding(block, combiner))

    def uplink(self, block: Tensor, combiner: Tensor) -> Tensor:
        """One round in which the UD transmits and the BS receives; otherwise as `downlink`."""
        return self.sound(Sounding(block, combiner, uplink=True))

    def sound(self, sounding: Sounding) -> Tensor:
        """One round in the direction that `sounding` names; otherwise as `downlink`."""
        given = checked_sounding(sounding, self.system, self.draw)
        _, slots, _, streams = given.combiner.shape
        check_size(
            "a round's samples",
            links=self.draw.batch,
            slots=slots,
            streams=streams,
            symbols=given.block.shape[3],
            subcarriers=self.system.subcarriers,
        )
        check_finite(block=given.block, combiner=given.combiner)
        block = apply_power_rule(given.block, self.system.tx_power)
        transmitted = replace(given, block=block, start=self.__time)
        samples = self.__propagate(transmitted, times=symbol_times([transmitted], self.system)[0])
        self.__time = training_time([transmitted], self.system)
        self.soundings += (transmitted,)
        self.samples += (samples,)
        return samples

    def feed_back(self, message: Tensor, mask: Tensor | None = None) -> Tensor:
        """Carries a message to the other end without error, and counts its bits.

        Each call takes `system.feedback_delay` seconds. Before the first round it takes none,
        since the clock starts with the first symbol.

        Args:
            message: `[B, ...]`. Each boolean counts as one bit. A message of any other dtype is
                unquantised, and makes `feedback_bits` infinite.
            mask: Which entries are sent, with the leading axes of `message`; all by default.

        Returns:
            What arrives: the message, with zeros where nothing was sent.
        """
        batch = self.draw.batch
        if not isinstance(message, Tensor) or message.shape[:1] != (batch,):
            got = list(message.shape) if isinstance(message, Tensor) else type(message).__name__
            raise ValueError(f"message must be a tensor of shape [batch={batch}, ...], got {got}")
        mask = torch.ones_like(message, dtype=torch.bool) if mask is None else mask
        if mask.dtype != torch.bool or mask.shape != message.shape[: mask.ndim]:
            raise ValueError(
                f"mask must be boolean with the leading axes of message, {list(message.shape)}, "
                f"got {mask.dtype} {list(mask.shape)}"
            )
        sent = mask.reshape(*mask.shape, *[1] * (message.ndim - mask.ndim)).expand_as(message)
        cost = sent[..., None].flatten(1).sum(1)
        if message.dtype != torch.bool:
            cost = torch.where(cost > 0, math.inf, 0.0)
        self.feedback_bits = self.feedback_bits + cost
        if self.soundings:
            self.__time += self.system.feedback_delay
        return message.masked_fill(~sent, 0)


def _check_factors_fit(channel: object, system: System) -> None:
    paths = getattr(channel, "paths", channel)
    if isinstance(paths, Paths):
        links, count = paths.gain.shape
        rows = system.ud.antennas + system.bs.antennas + system.subcarriers
        check_size("the paths' responses", links=links, paths=count, antennas_and_subcarriers=rows)
