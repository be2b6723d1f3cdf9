"""NOMP on imperfect arrays, whose antenna errors and mutual coupling it learns."""

from dataclasses import replace

import torch
from torch import Tensor

from torchce.channel.coupling import coupling_matrix
from torchce.channel.factors import Channel
from torchce.channel.impairments import ImpairedPaths
from torchce.checks import check_boolean
from torchce.estimators.estimate import Estimate
from torchce.estimators.nomp import NOMP
from torchce.radio.air import Air
from torchce.radio.state import Part, hold
from torchce.receivers.grouping import Count
from torchce.receivers.joint.receiver import MAX_PATHS
from torchce.system import System


class AntennaGains(Part):
    """Each antenna's complex gain `exp(log_amplitude + j phase)`, which starts at 1."""

    log_amplitude: Tensor
    phase: Tensor

    def __init__(self, antennas: int, *, learnable: bool = False) -> None:
        super().__init__()
        hold(self, "log_amplitude", torch.zeros(antennas, device="cpu"), learnable)
        hold(self, "phase", torch.zeros(antennas, device="cpu"), learnable)

    def forward(self) -> Tensor:
        return torch.complex(self.log_amplitude, self.phase).exp()


class MutualCoupling(Part):
    """An array's coupling matrix, from a mutual impedance for each offset between two antennas.

    It assumes identical antennas with mirror symmetry, but nothing else about them. The impedances
    start at 0, where there is no coupling.
    """

    impedance: Tensor

    def __init__(self, array: tuple[int, int], *, learnable: bool = False) -> None:
        super().__init__()
        start = torch.zeros(array[::-1], dtype=torch.complex64, device="cpu")
        hold(self, "impedance", start, learnable)

    def forward(self) -> Tensor:
        # Fields fall with the distance, so the parameters are the impedances times the distance in
        # antenna spacings. Then they are all of one size, and one learning rate suits them.
        rows, columns = (torch.arange(n).to(self.impedance) for n in self.impedance.shape[:2])
        distance = torch.hypot(rows[:, None], columns).clamp_min(1)
        matrix = coupling_matrix(torch.view_as_complex(self.impedance) / distance)
        # The paths' gains take up any scale. This one keeps the noise power as the receiver has it.
        return matrix * (len(matrix) ** 0.5 / torch.linalg.matrix_norm(matrix))


class CalibratedNOMP(NOMP):
    """`NOMP` with a model of each array: a complex gain for each antenna, and optionally coupling.

    With the gains `u` and `b` and the coupling matrices `C`, the UD's array is `U = diag(u) C_UD`
    and the BS's is `B = C_BS diag(b)`. The channel `H[k]` between ideal arrays becomes `U H[k] B`:

        y[k, m] = (U^H W[m])^H H[k] (B x[m]) + noise

    The receiver takes these for its beams, and fits ideal paths as usual. A wrong model leaves a
    residual in the samples, so the pilots alone can teach it. They cannot tell a gain that all
    antennas share from the paths' gains, nor a phase slope across an array from a shift of all
    directions, but neither changes the estimated channel.

    Args:
        system: The link.
        overhead: Training symbols; `system.overhead` by default.
        max_paths: The most paths that it estimates. Keep it low while it learns, because spare
            paths are spent on the arrays' errors and hide them.
        threshold: A multiple of the receiver's default threshold.
        learnable: Whether the arrays' models are parameters. The beams stay fixed.
        seed: Seeds the beams, which all links share.
        coupling: Whether it models mutual coupling too.

    Examples:
        >>> import torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 2), subcarriers=16)
        >>> scheme = torchce.CalibratedNOMP(system, max_paths=4, learnable=True)
        >>> scheme.ud_gains().shape, scheme.bs_gains().shape
        (torch.Size([8]), torch.Size([16]))
    """

    def __init__(
        self,
        system: System,
        *,
        overhead: int | None = None,
        max_paths: int = MAX_PATHS,
        threshold: float = 1.0,
        learnable: bool = False,
        seed: int = 0,
        coupling: bool = False,
    ) -> None:
        super().__init__(
            system, overhead=overhead, max_paths=max_paths, threshold=threshold, seed=seed
        )
        self.learnable = bool(learnable)
        self.ud_gains = AntennaGains(system.ud.antennas, learnable=learnable)
        self.bs_gains = AntennaGains(system.bs.antennas, learnable=learnable)
        check_boolean("coupling", coupling)
        self.coupling = coupling
        if coupling:
            self.ud_coupling = MutualCoupling(system.ud.array, learnable=learnable)
            self.bs_coupling = MutualCoupling(system.bs.array, learnable=learnable)

    def forward(
        self,
        channel: Channel,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: Count | None = None,
    ) -> Estimate:
        """Sounds a batch of channels and estimates them, with the arguments of `NOMP.forward`.

        Returns:
            An `Estimate` whose `channel` is paths between the modelled arrays, in the form that
            `impair` returns.
        """
        air = Air(channel, self.system, snr_db, generator)
        samples = air.sound(self.beams())
        ud, bs, sent = self.ud_gains().to(samples), self.bs_gains().to(samples), air.soundings[0]
        block, combiner = bs[:, None] * sent.block, ud.conj()[:, None] * sent.combiner
        coupling = None
        if self.coupling:
            coupling = self.ud_coupling().to(samples), self.bs_coupling().to(samples)
            block, combiner = coupling[1] @ block, coupling[0].mH @ combiner
        as_ideal = replace(sent, block=block, combiner=combiner)
        found = self.receiver.search(
            samples, air.noise_power, as_ideal, num_paths, synchronised=air.synchronised
        )
        ud, bs = (gains.expand(len(samples), -1) for gains in (ud, bs))
        impaired = ImpairedPaths(found.paths, ud, bs, coupling=coupling)
        return Estimate.from_air(air, impaired, failed=found.failed)
