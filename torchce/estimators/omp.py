"""The paper's two compressed-sensing baselines (Section VI)."""

from torchce.estimators.open_loop import OpenLoopEstimator
from torchce.system import System


class OMP(OpenLoopEstimator):
    """Orthogonal matching pursuit on a grid of directions, each subcarrier on its own.

    This is the frequency-domain scheme of Venugopal, Alkhateeb, González-Prelcic and Heath (IEEE J.
    Selected Areas in Communications, 2017). With the responses `A` on each end's grid and a sparse
    `G[k]`, it fits

        y[k, m] = W[m]^H (A_UD G[k] A_BS^H x[m] + n[k, m])

    It takes the atom that correlates best with the whitened residual and refits all gains, until
    an atom explains no more than the best one would by chance.

    Args:
        system: The link.
        overhead: Training symbols, all in the downlink; `system.overhead` by default.
        oversampling: Grid points for each antenna, along each axis of both arrays.
        max_atoms: The most atoms on a subcarrier; by default a quarter of its samples.
        subcarriers: Estimate only so many, evenly spaced. The metrics then score those alone.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=1, generator=rng)
        >>> estimate = torchce.OMP(system, overhead=16)(paths, snr_db=20.0, generator=rng)
        >>> torchce.nmse(estimate.channel, paths, system) < 0.2
        tensor([True, True])
    """

    shared_support = False

    def __init__(
        self,
        system: System,
        *,
        overhead: int | None = None,
        oversampling: int = 2,
        max_atoms: int | None = None,
        subcarriers: int | None = None,
    ) -> None:
        super().__init__(system, overhead, oversampling, max_atoms, subcarriers)


class SWOMP(OpenLoopEstimator):
    """Simultaneous weighted OMP: one support for all subcarriers, with a gain on each.

    This is the scheme of Rodríguez-Fernández, González-Prelcic, Venugopal and Heath (IEEE Trans.
    Wireless Communications, 2018). With the responses `A` on each end's grid, it fits

        y[k, m] = W[m]^H (A_UD G[k] A_BS^H x[m] + n[k, m]),  with one support for all G[k]

    It takes the atom with the largest sum over subcarriers of absolute correlation with the
    whitened residual, until an atom would add more noise than it removes error.

    Args:
        system: The link.
        overhead: Training symbols, all in the downlink; `system.overhead` by default.
        oversampling: Grid points for each antenna, along each axis of both arrays.
        max_atoms: The most atoms; by default a quarter of the samples of a subcarrier.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=1, generator=rng)
        >>> estimate = torchce.SWOMP(system, overhead=16)(paths, snr_db=20.0, generator=rng)
        >>> torchce.nmse(estimate.channel, paths, system) < 0.2
        tensor([True, True])
    """

    shared_support = True

    def __init__(
        self,
        system: System,
        *,
        overhead: int | None = None,
        oversampling: int = 2,
        max_atoms: int | None = None,
    ) -> None:
        super().__init__(system, overhead, oversampling, max_atoms)
