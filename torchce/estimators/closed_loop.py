"""The closed loop: downlink, feedback, uplink, pairing (Sections II, III and V)."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torchce.channel.factors import Channel
from torchce.channel.paths import Paths
from torchce.channel.relaxed import RelaxedPaths
from torchce.checks import check_choice, check_integer
from torchce.estimators.design import PARTS, Design, check_paths, most_paths
from torchce.estimators.estimate import Estimate
from torchce.radio.air import Air
from torchce.radio.feedback import AngleFeedback
from torchce.radio.sounding import Sounding
from torchce.radio.transceiver import combiner_matrix, precoded_block
from torchce.random_numbers import Draw
from torchce.receivers.arrivals import Arrivals, Observation
from torchce.receivers.count_network import count_logits, other_count
from torchce.receivers.grouping import Count, check_count
from torchce.receivers.recordings import as_block, as_directions, as_observation
from torchce.receivers.threshold import runner_up
from torchce.system import System


@dataclass(frozen=True)
class ClosedLoopEstimate(Estimate):
    """An `Estimate` with the intermediate results of the closed loop.

    Attributes:
        channel: The paired paths.
        downlink: What the UD found.
        feedback: Its directions as the BS decoded them, `[B, L, 2]`.
        uplink: What the BS found.
    """

    channel: Paths
    downlink: Arrivals
    feedback: Tensor
    uplink: Arrivals


class ClosedLoopEstimator(nn.Module):
    """The UD finds directions in the downlink and feeds them back; the BS finds the rest.

    This is the scheme of Liao et al. (IEEE Trans. Communications, 2019). In slot `m` one end
    transmits the pilot matrix `X` and the other combines with `W[m]`:

        Y_d[k, m] = W_UD[m]^H (H[k] X_d + N[k, m]),  Y_u[k, m] = W_BS[m]^H (H[k]^T X_u + N[k, m])

    1. The UD estimates the number of paths and their directions from `Y_d` (Section II).
    2. It feeds these back, quantised, and steers `X_u` at them (Section III-B).
    3. The BS finds its own directions and the delays in `Y_u` (Section III-A).
    4. The BS pairs the two lists and fits the gains (Section V). With a column of `A_j` for each
       path of the pairing `j`, it minimises `|y_u - A_j gain|^2` over `j` and `gain`.

    Args:
        system: The link.
        design: Which built-in parts to use and to learn; the paper's fixed design by default.
        parts: Modules of your own in place of `downlink_precoder`, `downlink_pilots`,
            `ud_combiner`, `ud_receiver`, `threshold`, `feedback`, `uplink_precoder`,
            `uplink_pilots`, `bs_combiner`, `bs_receiver` or `pairing`. A `path_count` is a network
            that chooses the number of paths from the UD's samples, in place of the threshold.

    Attributes:
        system: As given.
        design: As given.
        own_parts: The names of the parts that were given.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=2, generator=rng)
        >>> estimate = torchce.ClosedLoopEstimator(system)(paths, snr_db=30.0, generator=rng)
        >>> estimate.downlink.num_paths
        tensor([2, 2])
        >>> torchce.nmse(estimate.channel, paths, system) < 0.01
        tensor([True, True])
    """

    downlink_precoder: nn.Module
    downlink_pilots: nn.Module
    ud_combiner: nn.Module
    ud_receiver: nn.Module
    feedback: nn.Module
    uplink_precoder: nn.Module
    uplink_pilots: nn.Module
    bs_combiner: nn.Module
    bs_receiver: nn.Module
    pairing: nn.Module

    def __init__(self, system: System, design: Design | None = None, **parts: nn.Module) -> None:
        super().__init__()
        self.system, self.design = system, Design() if design is None else design
        _check_type("system", system, System)
        _check_type("design", self.design, Design)
        for name, part in parts.items():
            check_choice("the name of a part", name, (*PARTS, "path_count"))
            _check_type(name, part, nn.Module)
        self.own_parts = tuple(parts)
        for name, part in self.design.parts(system, parts).items():
            self.add_module(name, part)
        self.path_count = parts.get("path_count")

    @classmethod
    def full_aperture(cls, system: System, slots: int = 22, **parts: nn.Module) -> Self:
        """The loop whose combiners use every antenna and RF chain, for `slots` each way."""
        design = Design(receiver="full_aperture", slots=check_integer("slots", slots))
        return cls(system, design, **parts)

    @property
    def overhead(self) -> int:
        """Training symbols: one downlink broadcast, and an uplink for each of `system.users`."""
        with torch.no_grad():
            downlink = len(self.ud_combiner()) * self.system.downlink_symbols
            uplink = len(self.bs_combiner()) * self.system.uplink_symbols
        return downlink + self.system.users * uplink

    @property
    def max_paths(self) -> int:
        """`system.max_paths`, or the most that ESPRIT can identify on this link if that is less."""
        return int(min(self.system.max_paths, most_paths(self.children())))

    def forward(
        self,
        channel: Channel,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: Count | None = None,
    ) -> ClosedLoopEstimate:
        """Sends pilots in both directions and estimates the channel.

        Args:
            channel: `Paths`, or a dense `[B, K, N_UD, N_BS]`. It sets device and precision.
            snr_db: A number or `[B]`; `inf` for no noise.
            generator: The source of the noise and of the random designs.
            num_paths: The number of paths, an integer or `[B]`, if the receivers know it.

        Returns:
            An `Estimate` whose `channel` is `Paths`, with what each end found.
        """
        air = Air(channel, self.system, snr_db, generator)
        same_noise = air.draw.clone().generator
        estimate = self._rounds(air, self._checked(num_paths, air.draw))
        # The model order has no gradient. What chose it learns from a second pass with another one.
        evidence, logits = estimate.downlink.evidence, estimate.downlink.count_logits
        if logits is not None and logits.requires_grad:
            count, probability = other_count(logits, estimate.num_paths, air.draw)
        elif evidence is not None and evidence.requires_grad:
            count, probability = runner_up(evidence, estimate.num_paths)
        else:
            return estimate
        with torch.no_grad():
            neighbour = self._rounds(Air(channel, self.system, snr_db, same_noise), count).channel
        return replace(estimate, channel=RelaxedPaths(estimate.channel, neighbour, probability))

    def _rounds(self, air: Air, num_paths: Count | None) -> ClosedLoopEstimate:
        def observe(sounding: Sounding) -> Observation:
            return Observation(air.sound(sounding), sounding.combiner[0], air.noise_power)

        at_ud = self._receive_at_ud(observe(self._downlink(air.draw)), num_paths)
        count = at_ud.num_paths if num_paths is None else num_paths
        fed_back = self._feed_back(air, at_ud)
        observation = observe(self._uplink(air.draw, fed_back, at_ud.mask))
        at_bs = self.bs_receiver(observation, count)
        paths = self.pairing(observation, air.soundings[1].block[:, 0], fed_back, at_bs, count)
        return ClosedLoopEstimate.from_air(
            air, paths, downlink=at_ud, feedback=fed_back, uplink=at_bs
        )

    def _receive_at_ud(self, observation: Observation, num_paths: Count | None) -> Arrivals:
        if num_paths is not None or self.path_count is None:
            return self.ud_receiver(observation, num_paths)
        logits = count_logits(self.path_count, observation)
        check_paths(self.children(), "path_count's largest count", logits.shape[1] - 1)
        return replace(self.ud_receiver(observation, logits.argmax(1)), count_logits=logits)

    def _feed_back(self, air: Air, at_ud: Arrivals) -> Tensor:
        """The directions that the BS decodes. Only `AngleFeedback` has a finite count of bits."""
        decoded = self.feedback(at_ud.directions)
        message = decoded
        if isinstance(self.feedback, AngleFeedback) and self.feedback.bits is not None:
            message = self.feedback.encode(at_ud.directions)
        air.feed_back(message, at_ud.mask)
        return decoded * at_ud.mask[..., None]

    def receive_downlink(
        self,
        samples: Tensor | np.ndarray,
        noise_power: float | Tensor | np.ndarray,
        num_paths: Count | None = None,
    ) -> Arrivals:
        """Runs the UD's receiver on recorded samples.

        Args:
            samples: Descrambled, `[B, K, slots, streams, symbols]`, in any unit.
            noise_power: At each antenna, in the square of that unit; a number or `[B]`.
            num_paths: The number of paths, if the receiver knows it.

        Returns:
            The directions at the UD, before they are quantised for the feedback.
        """
        system = self.system
        observation, draw = as_observation(
            samples, noise_power, self.ud_combiner, system, uplink=False
        )
        return self._receive_at_ud(observation, self._checked(num_paths, draw))

    def receive_uplink(
        self,
        samples: Tensor | np.ndarray,
        noise_power: float | Tensor | np.ndarray,
        directions: Tensor | np.ndarray,
        block: Tensor | np.ndarray,
        num_paths: Count | None = None,
    ) -> Paths:
        """Runs the BS's receiver and the pairing on recorded samples.

        Args:
            samples: Descrambled, `[B, K, slots, streams, symbols]`, in any unit.
            noise_power: At each antenna, in the square of that unit; a number or `[B]`.
            directions: What the UD fed back, `[B, L, 2]` as `(mu, nu)`.
            block: The pilot matrix that the UD transmitted, `[B or 1, N_UD, symbols]`.
            num_paths: How many of each link's directions are paths; all by default.

        Returns:
            The paired paths. Their gains are in the unit of `samples` over that of `block`.
        """
        observation, draw = as_observation(
            samples, noise_power, self.bs_combiner, self.system, uplink=True
        )
        fed_back, count = as_directions(directions, num_paths, draw)
        self._checked(count, draw)
        at_bs = self.bs_receiver(observation, count)
        return self.pairing(observation, as_block(block, self.system, draw), fed_back, at_bs, count)

    def _downlink(self, draw: Draw) -> Sounding:
        system = self.system
        cells = replace(draw, batch=math.ceil(draw.batch / system.users))
        analog, pilots = self.downlink_precoder(cells), self.downlink_pilots(cells)
        block = precoded_block(analog, pilots, system, cells, uplink=False)
        block = block.repeat_interleave(system.users, 0)[: draw.batch]
        combiner = combiner_matrix(self.ud_combiner(), system, draw, uplink=False)
        return Sounding(block[:, None], combiner[None])

    def _uplink(self, draw: Draw, directions: Tensor, mask: Tensor) -> Sounding:
        analog, pilots = self.uplink_precoder(draw, directions, mask), self.uplink_pilots(draw)
        block = precoded_block(analog, pilots, self.system, draw, uplink=True)
        combiner = combiner_matrix(self.bs_combiner(), self.system, draw, uplink=True)
        return Sounding(block[:, None], combiner[None], uplink=True)

    def _checked(self, num_paths: Count | None, draw: Draw) -> Count | None:
        if num_paths is None:
            return None
        count, most = check_count(num_paths, draw.batch, draw.device)
        check_paths(self.children(), "num_paths", most)
        return count


def _check_type(name: str, value: object, kind: type) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__}, got {type(value).__name__}")
