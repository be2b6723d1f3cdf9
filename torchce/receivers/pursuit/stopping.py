"""When a pursuit has taken enough atoms."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor


@dataclass(frozen=True)
class StoppingRule:
    """A pursuit ends at the first atom that takes too little energy from the residual.

    The measure is the residual's power for each degree of freedom left. It includes the leakage
    that no atom explains yet, which misleads a pursuit just as noise does.

    Attributes:
        margin: The energy that an atom must take, in units of that power.
        whole_paths: Within so many first atoms the residual may still hold whole paths, so no
            more than twice the noise power of it is counted.
        noise_power: `[P]`, one for each pursuit.
        limit: The most atoms, `[P]`.
    """

    margin: float
    whole_paths: int
    noise_power: Tensor
    limit: Tensor

    def __getitem__(self, pursuits: Tensor | slice) -> "StoppingRule":
        return replace(self, noise_power=self.noise_power[pursuits], limit=self.limit[pursuits])

    def threshold(self, residual_power: Tensor, atoms: int) -> Tensor:
        """The energy that the next atom must exceed, after so many `atoms`."""
        if atoms < self.whole_paths:
            residual_power = torch.minimum(residual_power, 2 * self.noise_power)
        return self.margin * residual_power


def worthwhile_margin(atoms: int, subcarriers: int) -> float:
    """The least energy, in noise powers, of an atom worth keeping out of a dictionary of `atoms`.

    Its gains add one noise power of error on each subcarrier, so it has to take twice that. It
    must also beat the best of all atoms on noise alone, whose energy is gamma distributed.
    """
    tail = math.log(atoms)
    return max(2.0 * subcarriers, subcarriers + math.sqrt(2 * (subcarriers - 1) * tail) + tail)
