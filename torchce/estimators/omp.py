"""The paper's two compressed-sensing baselines (Section VI)."""

from torchce.estimators.open_loop import OpenLoopEstimator
from torchce.system import System


class OMP(OpenLoopEstimator):
    """Orthogonal matching pursuit on a grid of directions, each subcarrier on its own.

    It takes the atom that correlates best with the whitened residual and refits all gains, until
    an atom explains no more than the best one would by chance.

    Args:
        system: The link.
        overhead: Training symbols, all in the downlink; `system.overhead` by default.
        oversampling: Grid points for each antenna, along each axis of both arrays.
        max_atoms: The most atoms on a subcarrier; by default a quarter of its samples.
        subcarriers: Estimate only so many, evenly spaced. The metrics then score those alone.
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

    It takes the atom with the largest sum over subcarriers of absolute correlation with the
    whitened residual, until an atom would add more noise than it removes error.

    Args:
        system: The link.
        overhead: Training symbols, all in the downlink; `system.overhead` by default.
        oversampling: Grid points for each antenna, along each axis of both arrays.
        max_atoms: The most atoms; by default a quarter of the samples of a subcarrier.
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
