"""The adaptive loop: a round that searches, a message, and a round that focuses."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.channel.factors import Channel
from torchce.channel.paths import Paths, map_paths
from torchce.checks import check_integer, check_positive
from torchce.estimators.estimate import Estimate
from torchce.linalg.constants import on_device
from torchce.radio import focus
from torchce.radio.air import Air
from torchce.radio.beams import RandomBeams
from torchce.radio.combs import check_tx_beams
from torchce.radio.plan import Plan, PlanCode
from torchce.radio.state import Part, hold
from torchce.receivers.grouping import Count
from torchce.receivers.joint.receiver import MAX_PATHS, JointReceiver, SearchResult, path_cap
from torchce.system import End, System, check_system

# A first round that finds this many paths has seen enough to know that the link is rich.
_RICH = 32
# The paths explain the samples if the residual is within so many standard deviations of noise.
_LIKE_NOISE = 2.5
# They explain most of them within so many, or if they leave under this share of the signal.
_NEAR_NOISE, _LITTLE_LEFT = 8, 0.05
# How far a focused beam points off its target, in resolutions. Gain and angles are then about
# equally well seen.
_OFFSET = 0.4


@dataclass(frozen=True)
class AdaptiveEstimate(Estimate):
    """An `Estimate`, with what was found on the way.

    Attributes:
        channel: The paths that fit both rounds.
        first_round: Those of the first round alone. A loss on them trains that round's beams.
        message: The feedback to the UD, booleans `[B, 96]`, of which `feedback_bits` were sent.
    """

    channel: Paths
    first_round: Paths
    message: Tensor


class _Decision(NamedTuple):
    """What the BS makes of the first round.

    Attributes:
        plan: What both ends steer at.
        known: The paths by strength and then the probes, from which the final fit starts.
        leaning: Which of those the BS's unfocused beams lean towards, `[B, L]`.
    """

    plan: Plan
    known: Paths
    leaning: Tensor


class AdaptiveEstimator(Part):
    """Two uplink rounds, of which the second depends on what the first found.

    In symbol `m` the UD sends `x[m]` and the BS combines with `W[m]`:

        y[k, m] = W[m]^H (H[k]^T x[m] + n[k, m])

    1. The first round has random beams at both ends, and the BS runs the `JointReceiver` on it.
    2. If its paths explain the samples, it names their directions at the UD in at most 96 bits,
       with the best peaks that fell short of the threshold. Both ends steer at each of these.
    3. If they explain only most, the UD's beams stay random and the BS's lean towards the paths.
       If they leave much and there is one transmit beam, both stay random, as in an open loop.
    4. The BS fits paths to both rounds, and searches them for more.

    The fit finds the UD's angles itself, so the coarse bits set no floor under the error. Unlike
    in the loop of Liao et al. (2019), the UD sends every symbol: `system.users` share the overhead
    between them.

    Args:
        system: The link. Its `feedback_bits` and `max_paths` do not apply.
        overhead: Training symbols of all users together; `system.overhead` by default.
        tx_beams: How many transmit beams share the subcarriers and the power of each symbol. More
            beams give more spatial measurements, which channels of many paths need.
        search_share: The first round's share of them. A focused symbol tells thousands of times
            more of a known path, but what the search misses makes up the mean error.
        sector_deg: If the paths are known to lie within this of both boresights, the first round's
            beams stay there.
        max_paths: The most paths that it estimates. If it is not given, each beam allows 96.
        threshold: A multiple of the receiver's default threshold.
        learnable: Whether the first round's phases, and how far the second round's beams point
            off their targets, are parameters.
        seed: Seeds the random beams, which all links share.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=2, generator=rng)
        >>> estimate = torchce.AdaptiveEstimator(system, overhead=24)(paths, 20.0, rng)
        >>> torchce.nmse(estimate.channel, paths, system) < 0.01
        tensor([True, True])
        >>> len(estimate.soundings), estimate.message.shape
        (2, torch.Size([2, 96]))
    """

    offsets: Tensor

    def __init__(
        self,
        system: System,
        *,
        overhead: int | None = None,
        tx_beams: int = 1,
        search_share: float = 0.72,
        sector_deg: float | None = None,
        max_paths: int = MAX_PATHS,
        threshold: float = 1.0,
        learnable: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_system(system)
        self.tx_beams = check_tx_beams(tx_beams, system, uplink=True)
        max_paths = path_cap(max_paths, self.tx_beams)
        self.receiver = JointReceiver(system, max_paths=max_paths, threshold=threshold, delays=2)
        self.system, self.learnable = system, bool(learnable)
        self.max_paths, self.threshold = self.receiver.max_paths, self.receiver.threshold
        self.seed = check_integer("seed", seed, 0, 2**60)
        overhead = system.overhead if overhead is None else check_integer("overhead", overhead)
        symbols = overhead // system.users
        if symbols < 2:
            raise ValueError(
                f"overhead={overhead} leaves the adaptive loop no two rounds for each of "
                f"{system.users} user(s); give at least {2 * system.users}, or use NOMP"
            )
        self.overhead = symbols * system.users
        self.search_share = check_positive("search_share", search_share)
        if search_share >= 1:
            raise ValueError(f"search_share must be between 0 and 1, got {search_share!r}")
        self.sector_deg = None if sector_deg is None else check_positive("sector_deg", sector_deg)
        first = min(max(round(search_share * symbols), 1), symbols - 1)
        self._symbols = symbols - first
        self.first_beams = RandomBeams(
            system,
            first,
            uplink=True,
            tx_beams=self.tx_beams,
            sector_deg=sector_deg,
            learnable=learnable,
            seed=2 * self.seed,
        )
        self.spare_beams = RandomBeams(
            system, self._symbols, uplink=True, tx_beams=self.tx_beams, seed=2 * self.seed + 1
        )
        # Several beams resolve more paths, and the second round gains by leaning towards them all.
        most = min(self.max_paths, _RICH if self.tx_beams == 1 else 2 * _RICH)
        self.first_receiver = JointReceiver(system, max_paths=most, threshold=threshold, delays=7)
        self.first_receiver.plans_a_round = True
        # The logarithm of the offset at the UD and at the BS.
        hold(self, "offsets", torch.full((2,), math.log(_OFFSET), device="cpu"), learnable)
        self._code = PlanCode(system)

    def forward(
        self,
        channel: Channel,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: Count | None = None,
    ) -> AdaptiveEstimate:
        """Sounds a batch of channels and estimates them as `Paths`.

        Args:
            channel: `Paths`, or a dense `[B, K, N_UD, N_BS]`. It sets device and precision.
            snr_db: A number or `[B]`; `inf` for no noise.
            generator: The source of the noise.
            num_paths: The number of paths, a number or `[B]`, if the final fit is to know it.

        Returns:
            The paths that fit both rounds, with the first round's and the message.
        """
        air = Air(channel, self.system, snr_db, generator)
        air.sound(self.first_beams())
        found = self.first_receiver.search(
            air.samples, air.noise_power, air.soundings, synchronised=air.synchronised
        )
        decision = self._decide(found)
        message = air.feed_back(*self._code.encode(decision.plan))
        air.uplink(self._ud_block(message, air.draw.dtype), self._bs_combiner(decision))
        final = self.receiver.search(
            air.samples,
            air.noise_power,
            air.soundings,
            num_paths,
            decision.known,
            synchronised=air.synchronised,
        )
        return AdaptiveEstimate.from_air(
            air, final.paths, failed=final.failed, first_round=found.paths, message=message
        )

    def _decide(self, found: SearchResult) -> _Decision:
        code, count, left = self._code, found.paths.num_paths, found.unexplained
        # Focusing on a path magnifies its unknown neighbours too, and those would spoil the fit.
        explained = (left < _LIKE_NOISE * found.noise_std) & (count < _RICH)
        paths = count.clamp_max(code.max_paths).where(explained, 0)
        # Probes get what the paths leave of the message and of the symbols.
        room = torch.minimum(code.max_fine_targets - paths, self._symbols - focus.VISITS * paths)
        probes = found.candidates.num_paths.minimum(room.clamp(0, code.max_probes))
        probes = probes.where(explained, 0)

        # With one beam a symbol, a rich link's first fit holds too many false paths to be of use.
        near_noise = left < _NEAR_NOISE * found.noise_std
        mostly_explained = near_noise | (left < _LITTLE_LEFT * found.explained)
        trusted = count if self.tx_beams > 1 else count.where(mostly_explained, 0)
        known = _targets(found, trusted, probes)
        leaning = known.mask & ~explained[:, None]
        plan = Plan(paths, probes, focus.waves_of(known, self.system)[0])
        return _Decision(plan, known, leaning)

    def _ud_block(self, message: Tensor, dtype: torch.dtype) -> Tensor:
        """What the UD sends in the second round. It knows the message, and nothing else."""
        system, ud = self.system, self.system.ud
        plan, cell = self._code.decode(message, dtype.to_real())
        schedule = focus.make_schedule(plan, self._symbols, ud, system)
        # A path may lie anywhere in its cell, so wide cells get wide circles.
        radius = torch.maximum(_radius(self.offsets[0].to(cell), ud), cell / 3)
        beams = focus.offset_beams(ud, system.phase_bits, plan.waves, schedule, radius)
        random = self.spare_beams.precoder().to(beams)
        # A focused symbol has the same beam on all combs. The last axis is that of the combs.
        focused = focus.one_beam_per_target(beams, schedule)
        return focused.where(schedule.focused[..., None], random)[:, :, :, None]

    def _bs_combiner(self, decision: _Decision) -> Tensor:
        """The BS's combiners in the second round."""
        system, bs, bits = self.system, self.system.bs, self.system.phase_bits
        _, waves = focus.waves_of(decision.known, system)
        schedule = focus.make_schedule(decision.plan, self._symbols, bs, system)
        beams = focus.offset_beams(
            bs, bits, waves, schedule, _radius(self.offsets[1].to(waves), bs)
        )
        if schedule.focused.all():
            return beams
        random = self.spare_beams.combiner().to(beams)
        leaning = focus.leaning_beams(bs, bits, waves, decision.leaning, random)
        return beams.where(schedule.focused[..., None], leaning)


def _radius(offset: Tensor, end: End) -> Tensor:
    """The logarithm of an offset in resolutions, as two spatial frequencies, `[1, 2]`."""
    return offset.exp() * 2 * math.pi / on_device([end.array], offset.device)


def _targets(found: SearchResult, num_paths: Tensor, num_probes: Tensor) -> Paths:
    """So many of each link's strongest paths, and then so many of its best candidates."""
    paths, candidates = found.paths, found.candidates
    total = num_paths + num_probes
    link = torch.arange(len(total), device=total.device)[:, None]
    position = torch.arange(max(int(total.max()), 1), device=total.device).expand(len(total), -1)

    # Each target as an index into the paths followed by the candidates.
    width = paths.mask.shape[1]
    by_strength = paths.gain.abs().where(paths.mask, -1).argsort(dim=1, descending=True)
    path = by_strength.gather(1, position.clamp_max(width - 1))
    probe = (position - num_paths[:, None]).clamp(0, candidates.mask.shape[1] - 1)
    chosen = torch.where(position < num_paths[:, None], path, width + probe)

    targets = map_paths(lambda *both: torch.cat(both, 1)[link, chosen], paths, candidates)
    return replace(targets, mask=position < total[:, None])
