"""The open loop on the joint receiver."""

import torch
from torch import Tensor, nn

from torchce.channel.factors import Channel
from torchce.checks import check_integer
from torchce.estimators.estimate import Estimate
from torchce.radio.air import Air
from torchce.radio.beams import RandomBeams
from torchce.radio.combs import check_tx_beams
from torchce.receivers.grouping import Count
from torchce.receivers.joint.receiver import MAX_PATHS, JointReceiver, path_cap
from torchce.system import System, check_system


class NOMP(nn.Module):
    """Newtonised OMP on one downlink broadcast with random beams at both ends.

    In symbol `m` the BS sends `x[m]` and the UD combines with `W[m]`, both of quantised random
    phases. The UD then fits whole paths to all of its samples with the `JointReceiver`:

        y[k, m] = W[m]^H (H[k] x[m] + n[k, m])

    The pursuit is that of Mamandipoor, Ramasamy and Madhow (IEEE Trans. Signal Processing, 2016).
    Nothing is fed back, so it is the UD that has the estimate, as with `OMP` and `SWOMP`.

    Args:
        system: The link.
        overhead: Training symbols; `system.overhead` by default.
        tx_beams: How many transmit beams share the subcarriers and the power of each symbol. More
            beams give more spatial measurements, which channels of many paths need.
        max_paths: The most paths that it estimates. If it is not given, each beam allows 96.
        threshold: A multiple of the receiver's default threshold.
        learnable: Whether the phases of both ends are parameters.
        seed: Seeds those phases, which all links share.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=2, generator=rng)
        >>> estimate = torchce.NOMP(system, overhead=16)(paths, snr_db=20.0, generator=rng)
        >>> torchce.nmse(estimate.channel, paths, system) < 0.01
        tensor([True, True])
    """

    def __init__(
        self,
        system: System,
        *,
        overhead: int | None = None,
        tx_beams: int = 1,
        max_paths: int = MAX_PATHS,
        threshold: float = 1.0,
        learnable: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        check_system(system)
        self.tx_beams = check_tx_beams(tx_beams, system)
        max_paths = path_cap(max_paths, self.tx_beams)
        self.receiver = JointReceiver(system, max_paths=max_paths, threshold=threshold)
        self.system, self.learnable = system, bool(learnable)
        self.max_paths, self.threshold = self.receiver.max_paths, self.receiver.threshold
        self.overhead = system.overhead if overhead is None else check_integer("overhead", overhead)
        self.seed = check_integer("seed", seed, 0, 2**60)
        self.beams = RandomBeams(
            system,
            self.overhead,
            uplink=False,
            tx_beams=self.tx_beams,
            learnable=learnable,
            seed=self.seed,
        )

    def forward(
        self,
        channel: Channel,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: Count | None = None,
    ) -> Estimate:
        """Sounds a batch of channels and estimates them as `Paths`.

        Args:
            channel: `Paths`, or a dense `[B, K, N_UD, N_BS]`. It sets device and precision.
            snr_db: A number or `[B]`; `inf` for no noise.
            generator: The source of the noise.
            num_paths: The number of paths, a number or `[B]`, if the receiver is to know it.

        Returns:
            An `Estimate` whose `channel` is `Paths`.
        """
        air = Air(channel, self.system, snr_db, generator)
        air.sound(self.beams())
        found = self.receiver.search(
            air.samples, air.noise_power, air.soundings, num_paths, synchronised=air.synchronised
        )
        return Estimate.from_air(air, found.paths, failed=found.failed)
