"""The open loop on arrays whose antennas have errors of gain and phase, which it learns."""

from dataclasses import replace

import torch
from torch import Tensor

from torchce.channel.factors import Channel
from torchce.channel.impairments import ImpairedPaths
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


class CalibratedNOMP(NOMP):
    """`NOMP` with a complex gain for each antenna, `u` at the UD and `b` at the BS.

    Between such arrays the paths' channel `H[k]` becomes `diag(u) H[k] diag(b)`, so

        y[k, m] = (conj(u) * W[m])^H H[k] (b * x[m]) + noise

    The receiver is told that these were the beams, and fits ideal paths as ever. Wrong gains leave
    a residual in the samples, so pilots alone can teach them. Pilots cannot tell a gain that all
    antennas share from the paths' gains, nor a phase slope across an array from a shift of all
    directions; neither changes the channel.

    Args:
        system: The link.
        overhead: Training symbols; `system.overhead` by default.
        max_paths: The most paths that it counts. Keep it low while the gains learn, because spare
            paths are spent on the antennas' errors and hide them.
        threshold: A multiple of the receiver's default threshold.
        learnable: Whether the gains are parameters. The beams stay fixed.
        seed: Seeds the beams, which all links share.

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
    ) -> None:
        super().__init__(
            system, overhead=overhead, max_paths=max_paths, threshold=threshold, seed=seed
        )
        self.learnable = bool(learnable)
        self.ud_gains = AntennaGains(system.ud.antennas, learnable=learnable)
        self.bs_gains = AntennaGains(system.bs.antennas, learnable=learnable)

    def forward(
        self,
        channel: Channel,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: Count | None = None,
    ) -> Estimate:
        """Sounds a batch of channels and estimates them, with the arguments of `NOMP.forward`.

        Returns:
            An `Estimate` whose `channel` is paths between arrays with these gains, in the form
            that `impair` returns.
        """
        air = Air(channel, self.system, snr_db, generator)
        samples = air.sound(self.beams())
        ud, bs, sent = self.ud_gains().to(samples), self.bs_gains().to(samples), air.soundings[0]
        as_ideal = replace(
            sent, block=bs[:, None] * sent.block, combiner=ud.conj()[:, None] * sent.combiner
        )
        found = self.receiver.search(
            samples, air.noise_power, as_ideal, num_paths, synchronised=air.synchronised
        )
        links = len(samples)
        impaired = ImpairedPaths(found.paths, ud.expand(links, -1), bs.expand(links, -1))
        return Estimate.from_air(air, impaired, failed=found.failed)
