"""The choice of the closed loop's parts, as plain values that configs and checkpoints can hold."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

from torch import nn

from torchce.checks import check_choice, check_integer, check_positive
from torchce.estimators.reordered import Reordered
from torchce.radio.combiners import DEFAULT_SLOTS, random_combiner, selection_combiner
from torchce.radio.feedback import AngleFeedback
from torchce.radio.patches import PATCH_PHASES, PatchLayout, patch_combiner
from torchce.radio.pilots import Pilots, RandomPilots, orthogonal_pilots
from torchce.radio.precoders import MultiBeamPrecoder, Precoder, RandomPrecoder
from torchce.random_numbers import seeded_draw
from torchce.receivers.esprit.needs import downlink_problem, uplink_problem
from torchce.receivers.esprit.receivers import DownlinkESPRIT, UplinkESPRIT
from torchce.receivers.esprit.shift_invariance import SOLVERS
from torchce.receivers.esprit.unitary import SUBSPACES
from torchce.receivers.full_aperture.receiver import FullApertureReceiver
from torchce.receivers.pairing import Pairing
from torchce.receivers.path_count import COUNTS
from torchce.receivers.threshold import Threshold
from torchce.system import End, System

LEARNABLE = (
    "downlink_precoder",
    "downlink_pilots",
    "ud_combiner",
    "threshold",
    "uplink_precoder",
    "uplink_pilots",
    "bs_combiner",
)
PARTS = (*LEARNABLE, "ud_receiver", "feedback", "bs_receiver", "pairing")
_ESPRIT_ONLY = ("count", "subspace", "solver", "unitary", "patch", "patch_phases")


def most_paths(parts: Iterable[nn.Module]) -> float:
    """The most paths that ESPRIT can identify among a loop's parts; infinity if it is not there."""
    receivers = (part.receiver if isinstance(part, Reordered) else part for part in parts)
    esprit = (part for part in receivers if isinstance(part, DownlinkESPRIT | UplinkESPRIT))
    return min((part.problem.most_paths for part in esprit), default=math.inf)


def check_paths(parts: Iterable[nn.Module], name: str, count: int) -> None:
    """Refuses a number of paths that one of a loop's parts cannot identify or pair."""
    for part in parts:
        if isinstance(part, Reordered):
            check_paths([part.receiver], name, count)
        elif isinstance(part, DownlinkESPRIT | UplinkESPRIT):
            part.problem.check_paths(name, count)
        elif isinstance(part, Pairing):
            part.check_paths(name, count)


@dataclass(frozen=True, kw_only=True)
class Design:
    """Selects the built-in parts of a closed loop, and which of them are trainable.

    The defaults give the scheme of Liao et al. (IEEE Trans. Communications, 2019). `count`,
    `subspace`, `solver`, `unitary`, `patch` and `patch_phases` apply to `receiver="esprit"` only.

    Attributes:
        receiver: `"esprit"`, with the antenna-selecting combiners of the paper's Algorithm 1, or
            `"full_aperture"`, with random combiners on all antennas.
        slots: The number of slots in each direction, for `"full_aperture"` only. The default is 22.
            With ESPRIT it follows from the size of the sub-arrays.
        count: The model-order estimator: `"paper"`, or `"centred"`, which removes the phase slope
            of half the delay spread before it averages subcarriers.
        subspace: How the signal subspace is found: by the `"fast"` iteration, or the exact `"svd"`.
        solver: How the shift-invariance equations are solved: by total least squares, `"tls"`, or
            by least squares, `"ls"`.
        unitary: The unitary matrix of Algorithm 1, `"hadamard"` or `"dft"`. The default is Hadamard
            if a matrix of that size exists.
        pilots: `"random"`, which are drawn for each link, or `"orthogonal"`. The default is random
            with ESPRIT, and orthogonal with the full aperture.
        uplink_precoder: `"multi_beam"`, which steers along the fed-back directions, or `"random"`,
            which ignores them.
        threshold: A factor on the receiver's default detection threshold.
        learn: The trainable parts: any of `downlink_precoder`, `downlink_pilots`, `ud_combiner`,
            `threshold`, `uplink_precoder`, `uplink_pilots` and `bs_combiner`. Each starts from its
            fixed design. A part that is otherwise random starts from one random draw.
        seed: The seed of those draws, and of the full aperture's combiners.
        patch: Each element of the virtual array is the sum of `patch` by `patch` antennas, or of
            fewer if the array has no room for that. 1 gives Algorithm 1. With a larger patch, a
            trainable combiner learns one set of phases that all patches share, so the virtual array
            stays shift invariant.
        patch_phases: The initial phases within a patch: `"equal"`, which points it at the
            boresight, or `"random"`.

    Examples:
        >>> import torchce
        >>> design = torchce.Design(receiver="full_aperture", slots=8, learn=["ud_combiner"])
        >>> estimator = torchce.ClosedLoopEstimator(torchce.System(), design)
        >>> estimator.overhead
        48
        >>> {name.partition(".")[0] for name, _ in estimator.named_parameters()}
        {'ud_combiner'}
    """

    receiver: str = "esprit"
    slots: int | None = None
    count: str = "paper"
    subspace: str = "fast"
    solver: str = "tls"
    unitary: str | None = None
    pilots: str | None = None
    uplink_precoder: str = "multi_beam"
    threshold: float = 1.0
    learn: Sequence[str] = ()
    seed: int = 0
    patch: int = 1
    patch_phases: str = "equal"

    def __post_init__(self) -> None:
        check_choice("receiver", self.receiver, ("esprit", "full_aperture"))
        check_choice("count", self.count, COUNTS)
        check_choice("subspace", self.subspace, SUBSPACES)
        check_choice("solver", self.solver, SOLVERS)
        check_choice("pilots", self.pilots or "random", ("random", "orthogonal"))
        check_choice("uplink_precoder", self.uplink_precoder, ("multi_beam", "random"))
        object.__setattr__(self, "threshold", check_positive("threshold", self.threshold))
        object.__setattr__(self, "seed", check_integer("seed", self.seed, 0, 2**60))
        object.__setattr__(self, "patch", check_integer("patch", self.patch))
        check_choice("patch_phases", self.patch_phases, PATCH_PHASES)
        if self.slots is not None:
            object.__setattr__(self, "slots", check_integer("slots", self.slots))
        learn = (self.learn,) if isinstance(self.learn, str) else tuple(self.learn)
        object.__setattr__(self, "learn", learn)
        for name in learn:
            check_choice("each entry of learn", name, LEARNABLE)
        foreign = ("slots",) if self._esprit else _ESPRIT_ONLY
        for name in foreign:
            if getattr(self, name) != getattr(Design, name):
                raise ValueError(
                    f"{name}={getattr(self, name)!r} has no meaning for "
                    f"receiver={self.receiver!r}; leave it out"
                )
        if self.patch == 1 and self.patch_phases != Design.patch_phases:
            raise ValueError(f"patch_phases={self.patch_phases!r} needs a patch of at least 2")

    def parts(self, system: System, own: dict[str, nn.Module]) -> dict[str, nn.Module]:
        """Every part of the loop, with those in `own` in place of the built-in ones."""
        if "ud_receiver" in own and ("threshold" in own or "threshold" in self.learn):
            raise ValueError("a ud_receiver of your own holds its own threshold; give only one")
        system = self._fitted(system, own)
        learns = "threshold" in self.learn
        threshold = own.get("threshold", Threshold(self.threshold, learnable=learns))
        builders = {
            "downlink_precoder": lambda name: self._random_precoder(name, system, system.bs),
            "downlink_pilots": lambda name: self._pilots(
                name, system.bs, system.ud, system.downlink_symbols
            ),
            "ud_combiner": lambda name: self._combiner(name, system, system.ud),
            "ud_receiver": lambda _: self._ud_receiver(system, threshold),
            "feedback": lambda _: AngleFeedback(system.feedback_bits, system.ud.axes),
            "uplink_precoder": lambda name: self._uplink_precoder(name, system),
            "uplink_pilots": lambda name: self._pilots(
                name, system.ud, system.bs, system.uplink_symbols
            ),
            "bs_combiner": lambda name: self._combiner(name, system, system.bs),
            "bs_receiver": lambda _: self._bs_receiver(system),
            "pairing": lambda _: Pairing(system, shrink=not self._esprit),
        }
        parts = {
            name: own[name] if name in own else build(name) for name, build in builders.items()
        }
        if self.patch > 1:
            parts |= self._patch_receivers(system, parts, own)
        check_paths(parts.values(), "max_paths", system.max_paths)
        return parts

    @property
    def _esprit(self) -> bool:
        return self.receiver == "esprit"

    def _fitted(self, system: System, own: dict[str, nn.Module]) -> System:
        """The system with a default `max_paths` lowered to what ESPRIT can identify on it."""
        if not self._esprit or "ud_receiver" in own or system.max_paths != System.max_paths:
            return system
        ends = [downlink_problem] if "bs_receiver" in own else [downlink_problem, uplink_problem]
        most = min(problem(system).most_paths for problem in ends)
        return replace(system, max_paths=min(system.max_paths, most))

    def _seed(self, name: str) -> int:
        return self.seed * len(LEARNABLE) + LEARNABLE.index(name)

    def _random_precoder(self, name: str, system: System, end: End) -> nn.Module:
        if name in self.learn:
            return Precoder(end, system.phase_bits, learnable=True, seed=self._seed(name))
        return RandomPrecoder(end, system.phase_bits)

    def _uplink_precoder(self, name: str, system: System) -> nn.Module:
        if self.uplink_precoder == "random":
            return self._random_precoder(name, system, system.ud)
        return MultiBeamPrecoder(system.ud, system.phase_bits, learnable=name in self.learn)

    def _pilots(self, name: str, transmitter: End, receiver: End, symbols: int) -> nn.Module:
        if self.pilots == "orthogonal" or (self.pilots is None and not self._esprit):
            return orthogonal_pilots(transmitter.rf_chains, symbols, learnable=name in self.learn)
        # One stream would give every path the same signature, and no pairing could tell them apart.
        random = RandomPilots(transmitter.rf_chains, max(receiver.streams, 2), symbols)
        if name in self.learn:
            return Pilots(random(seeded_draw(self._seed(name)))[0], learnable=True)
        return random

    def _combiner(self, name: str, system: System, end: End) -> nn.Module:
        bits, learns = system.phase_bits, name in self.learn
        if self.patch > 1:
            return patch_combiner(
                PatchLayout(end, self.patch),
                bits,
                phases=self.patch_phases,
                unitary=self.unitary,
                learnable=learns,
                seed=self._seed(name),
            )
        if self._esprit:
            return selection_combiner(end, bits, unitary=self.unitary, learnable=learns)
        slots = self.slots or DEFAULT_SLOTS
        return random_combiner(end, bits, slots, learnable=learns, seed=self._seed(name))

    def _patch_receivers(
        self, system: System, parts: dict[str, nn.Module], own: dict[str, nn.Module]
    ) -> dict[str, nn.Module]:
        """ESPRIT behind a patch combiner gets the outputs in the order of the sub-array."""
        layouts = {name: PatchLayout(getattr(system, name), self.patch) for name in ("ud", "bs")}
        if all(layout.shape == (1, 1) for layout in layouts.values()):
            raise ValueError(
                f"patch={self.patch} has no room, because each sub-array fills its array; make "
                "ud_sub_array or bs_sub_array smaller"
            )
        return {
            f"{name}_receiver": Reordered(parts[f"{name}_receiver"], layout.outputs)
            for name, layout in layouts.items()
            if f"{name}_combiner" not in own and f"{name}_receiver" not in own
        }

    def _ud_receiver(self, system: System, threshold: nn.Module) -> nn.Module:
        if not self._esprit:
            return FullApertureReceiver(system, threshold=threshold)
        return DownlinkESPRIT(
            system,
            count=self.count,
            threshold=threshold,
            subspace=self.subspace,
            solver=self.solver,
        )

    def _bs_receiver(self, system: System) -> nn.Module:
        if self._esprit:
            return UplinkESPRIT(system, subspace=self.subspace, solver=self.solver)
        return FullApertureReceiver(system, uplink=True)
