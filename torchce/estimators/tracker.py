"""Following a link from frame to frame on a few symbols."""

import math
from dataclasses import dataclass, fields, replace

import torch
from torch import Tensor

from torchce.channel.factors import Channel
from torchce.channel.paths import Paths, map_paths
from torchce.channel.steering import phasor, wrap
from torchce.checks import check_integer
from torchce.estimators.adaptive import AdaptiveEstimator
from torchce.estimators.estimate import Estimate
from torchce.linalg.constants import on_device
from torchce.radio import focus
from torchce.radio.air import Air
from torchce.radio.phase_shifters import straight_through
from torchce.radio.plan import Plan, PlanCode
from torchce.radio.state import Part, hold
from torchce.receivers.grouping import Count, widened
from torchce.receivers.joint.receiver import MAX_PATHS, JointReceiver
from torchce.system import End, System

# What the beams of the UD and of the BS keep of their amplitude away from the known paths.
_EXPLORATION = 0.2, 0.1
# A beam covers a circle of so many resolutions round each path, and so shows its angles too.
_RADIUS = 0.3
# The BS's beams lean towards so many paths at most, and it remembers so many that have faded.
_MOST_TARGETS, _MOST_FADED = 32, 16
# Two paths within so many resolutions along every axis are taken for the same one.
_SAME = 0.4


@dataclass(frozen=True)
class TrackerEstimate(Estimate):
    """An `Estimate` of one frame, with all that the tracker carries to the next.

    Attributes:
        channel: The paths of this frame.
        faded: The paths that were lost most recently, which the next frame tries again.
        message: The feedback to the UD, booleans `[B, 96]`, of which `feedback_bits` were sent.
    """

    channel: Paths
    faded: Paths
    message: Tensor

    def detach(self) -> "TrackerEstimate":
        """As the next `previous`, this keeps that frame's gradients from reaching earlier ones."""
        return replace(self, channel=self.channel.detach(), faded=self.faded.detach())


class Tracker(Part):
    """Estimates a link frame by frame, each time from the last estimate and a few uplink symbols.

    1. The BS names the UD's directions of the strongest known paths, in at most 96 bits.
    2. Both ends use new random beams that lean towards the paths they know. With
       `A` those paths' steering vectors, a random beam `w` becomes the phases of

           A (A^H A + N / 2)^-1 A^H w + exploration w

    3. The `JointReceiver` starts from the known paths and from those that faded lately. It refits
       them, drops those that have gone, and searches for new ones.

    Only directions, delays, ranges and Doppler shifts carry over, so the gains may change at will
    between frames. The random part of the beams finds new paths, and a link that was lost.

    Args:
        system: The link. Its `feedback_bits` and `max_paths` do not apply.
        overhead: Training symbols a frame, of all `system.users` together. The first frame takes
            `system.overhead`, for an `AdaptiveEstimator`.
        tx_beams: How many transmit beams share the subcarriers and the power of each symbol.
        max_paths: The most paths that it estimates. If it is not given, each beam allows 96.
        threshold: A multiple of the receiver's default threshold.
        learnable: Whether the exploration at both ends, and the first frame's beams, are
            parameters.
        seed: Seeds the first frame's beams. Those of later frames come from the generator.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=2, generator=rng)
        >>> tracker = torchce.Tracker(system, overhead=8)
        >>> estimate = tracker(paths, 20.0, rng)
        >>> estimate = tracker(paths, 20.0, rng, previous=estimate)
        >>> torchce.nmse(estimate.channel, paths, system) < 0.01
        tensor([True, True])
    """

    exploration: Tensor

    def __init__(
        self,
        system: System,
        *,
        overhead: int = 12,
        tx_beams: int = 1,
        max_paths: int = MAX_PATHS,
        threshold: float = 1.0,
        learnable: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        self.acquisition = AdaptiveEstimator(
            system,
            tx_beams=tx_beams,
            max_paths=max_paths,
            threshold=threshold,
            learnable=learnable,
            seed=seed,
        )
        self.tx_beams, max_paths = self.acquisition.tx_beams, self.acquisition.max_paths
        self.receiver = JointReceiver(system, max_paths=max_paths, threshold=threshold)
        self.system, self.learnable, self.seed = system, bool(learnable), self.acquisition.seed
        self.max_paths, self.threshold = self.receiver.max_paths, self.receiver.threshold
        self._symbols = check_integer("overhead", overhead, system.users, 2**16) // system.users
        self.overhead = self._symbols * system.users
        # Its logarithm, at the UD and at the BS.
        hold(self, "exploration", torch.tensor(_EXPLORATION, device="cpu").log(), learnable)
        self._code = PlanCode(system)

    def forward(
        self,
        channel: Channel,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: Count | None = None,
        previous: Estimate | Paths | None = None,
    ) -> TrackerEstimate:
        """Sounds one frame of a batch of independent links, and estimates them as `Paths`.

        Args:
            channel: `Paths`, or a dense `[B, K, N_UD, N_BS]`. It sets device and precision.
            snr_db: A number or `[B]`; `inf` for no noise.
            generator: The source of the noise and of the beams.
            num_paths: The number of paths, a number or `[B]`, if the receiver is to know it.
            previous: The last frame's result, or any `Paths` in its place, such as a network's
                prediction. Gradients reach them through the beams. `None` acquires the link.

        Returns:
            The paths of this frame, with what the next one needs.
        """
        if previous is None:
            first = self.acquisition(channel, snr_db, generator, num_paths)
            shared = {each.name: getattr(first, each.name) for each in fields(Estimate)}
            none = map_paths(lambda field: field[:, :0].detach(), first.channel)
            return TrackerEstimate(**shared, faded=none, message=first.message)

        air = Air(channel, self.system, snr_db, generator)
        known, start = _recalled(previous, air)
        ud, bs = focus.waves_of(known, self.system)
        named = known.num_paths.clamp_max(self._code.max_coarse_targets)
        message = air.feed_back(
            *self._code.encode(Plan(named, torch.zeros_like(named), ud.detach()))
        )
        block = self._ud_block(air, message, ud)
        targets, mask = bs[:, :_MOST_TARGETS], known.mask[:, :_MOST_TARGETS]
        air.uplink(
            block, self._beams(air, targets, mask, self.system.bs, self.system.bs_rf_chains, 1)
        )
        found = self.receiver.search(
            air.samples,
            air.noise_power,
            air.soundings,
            num_paths,
            start,
            synchronised=air.synchronised,
        )
        faded = _faded(start, found.paths, self.system)
        return TrackerEstimate.from_air(
            air, found.paths, failed=found.failed, faded=faded, message=message
        )

    def _ud_block(self, air: Air, message: Tensor, exact: Tensor) -> Tensor:
        """What the UD sends. It knows the message alone; `exact` only takes the gradient."""
        plan, _ = self._code.decode(message, exact.dtype)
        width = self._code.max_coarse_targets
        exact = widened(exact[:, :width, : plan.waves.shape[2]], width)
        targets = straight_through(plan.waves[:, :width], exact)
        mask = torch.arange(width, device=message.device) < plan.paths[:, None]
        return self._beams(air, targets, mask, self.system.ud, self.tx_beams, 0)[:, :, :, None]

    def _beams(
        self, air: Air, targets: Tensor, mask: Tensor, end: End, chains: int, side: int
    ) -> Tensor:
        """Fresh beams `[B, symbols, antennas, chains]` that lean towards three points a target."""
        angle = torch.arange(3, dtype=targets.dtype, device=targets.device) * (2 * math.pi / 3)
        circle = torch.stack([angle.cos() / end.array[0], angle.sin() / end.array[1]], -1)
        circle = torch.nn.functional.pad(2 * math.pi * _RADIUS * circle, (0, targets.shape[2] - 2))
        points, mask = (targets[:, :, None] + circle).flatten(1, 2), mask.repeat_interleave(3, 1)
        random = phasor(air.draw.phase(self._symbols, end.antennas, chains))
        exploration = self.exploration[side].exp().to(targets)
        return focus.leaning_beams(end, self.system.phase_bits, points, mask, random, exploration)


def _recalled(previous: Estimate | Paths, air: Air) -> tuple[Paths, Paths]:
    """The known paths, the strongest first, and then the same followed by the faded ones."""
    paths = previous.channel if isinstance(previous, Estimate) else previous
    if not isinstance(paths, Paths):
        raise TypeError(
            f"previous must be the tracker's last result or Paths, got {type(paths).__name__}"
        )
    if len(paths) != air.draw.batch:
        raise ValueError(f"previous has {len(paths)} links but channel has {air.draw.batch}")
    paths = paths.to(air.draw.device, air.draw.dtype).cleared()
    known = _ordered(paths, paths.gain.abs().where(paths.mask, -1))
    if not isinstance(previous, TrackerEstimate):
        return known, known
    faded = previous.faded.to(air.draw.device, air.draw.dtype)
    # `Paths.cat` gives both the same fields and width.
    both, links = Paths.cat([known, faded]), len(known)
    return known, map_paths(lambda field: torch.cat([field[:links], field[links:]], 1), both)


@torch.no_grad()
def _faded(start: Paths, found: Paths, system: System) -> Paths:
    """The first of the paths in `start` that are not among those `found`."""

    def places(paths: Paths) -> Tensor:
        ud, bs = focus.waves_of(paths, system)
        return torch.cat(
            [ud[..., :2], bs[..., :2], system.phase_slope * paths.delay[..., None]], -1
        )

    sizes = (*system.ud_array, *system.bs_array, system.subcarriers)
    spans = [2 * math.pi * _SAME / n if n > 1 else math.inf for n in sizes]
    reach = on_device(spans, start.delay.device, start.delay.dtype)
    same = (wrap(places(start)[:, :, None] - places(found)[:, None]).abs() < reach).all(-1)
    lost = start.mask & ~(same & found.mask[:, None]).any(-1)
    faded = _ordered(replace(start, mask=lost), lost.byte())
    return map_paths(lambda field: field[:, :_MOST_FADED].clone(), faded)


def _ordered(paths: Paths, key: Tensor) -> Paths:
    """Each link's paths by descending `key [B, L]`."""
    order = key.argsort(dim=1, descending=True, stable=True)
    link = torch.arange(len(paths), device=order.device)[:, None]
    return map_paths(lambda field: field[link, order], paths)
