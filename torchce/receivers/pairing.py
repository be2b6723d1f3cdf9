"""Maximum-likelihood pairing of the UD's and the BS's estimates, and the gains (Section V)."""

from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torchce.channel.paths import Paths
from torchce.channel.pilot_grid import on_pilots
from torchce.channel.steering import array_response, vandermonde
from torchce.linalg.regularised import (
    abs_square,
    identity_like,
    in_double,
    loaded,
    real_diagonal,
    solve,
)
from torchce.receivers.arrivals import Arrivals, Observation
from torchce.receivers.grouping import Count, by_count, count_mask, widened
from torchce.receivers.permutations import best_permutation
from torchce.system import System


class _NormalEquations(NamedTuple):
    """The parts from which the normal equations of every pairing follow.

    Attributes:
        bs_gram: The Gram matrix of the BS's paths over outputs and subcarriers, `[B, L, L]`.
        ud_gram: The Gram matrix of the UD's directions over the pilot symbols, `[B, L, L]`.
        match: The correlation of the samples with the BS's path `l` and the UD's direction `j`,
            `[B, L, L]`.
        noise_power: `[B]`.
    """

    bs_gram: Tensor
    ud_gram: Tensor
    match: Tensor
    noise_power: Tensor

    def first(self, count: int) -> Self:
        """The equations for the first `count` paths and directions only."""
        return self._replace(
            bs_gram=self.bs_gram[:, :count, :count],
            ud_gram=self.ud_gram[:, :count, :count],
            match=self.match[:, :count, :count],
        )


class Pairing(nn.Module):
    """Pairs the BS's paths with the fed-back directions so as to fit the uplink samples best.

    For any pairing, the matrix of the normal equations is the entrywise product of two `L x L` Gram
    matrices. One belongs to the BS's paths and the other to the UD's directions. So the search over
    pairings never touches the samples. The gradient is that of the chosen permutation.

    Args:
        system: The link.
        shrink: Whether the gains have a Gaussian prior, whose power is estimated from the samples.
            This keeps the gains of closely spaced paths bounded. Without it, they are the paper's
            least-squares estimates.
    """

    def __init__(self, system: System, *, shrink: bool = False) -> None:
        super().__init__()
        self.system, self.shrink = system, shrink

    def forward(
        self, observation: Observation, block: Tensor, ud: Tensor, bs: Arrivals, num_paths: Count
    ) -> Paths:
        """The estimated channel.

        Args:
            observation: What the BS received in the uplink.
            block: The pilot matrix that the UD transmitted, `[B, antennas, symbols]`.
            ud: The fed-back directions, `[B, L, 2]`.
            bs: The directions and delays that the BS estimated.
            num_paths: How many directions each link fed back.
        """
        if bs.delay is None:
            raise ValueError("the BS's receiver must estimate delays, but its Arrivals has none")
        system, width = self.system, ud.shape[1]
        directions, delay = widened(bs.directions, width), widened(bs.delay, width)
        delay_response = vandermonde(system.phase_slope * delay, system.subcarriers)
        delay_response = on_pilots(delay_response, system.pilot_subcarriers)
        outputs = observation.outputs
        by_delay = (delay_response.mH.resolve_conj() @ outputs.flatten(1, 2).mT).mT
        by_delay = by_delay.unflatten(1, outputs.shape[1:3])
        by_delay, matrix = observation.whitened(by_delay)
        bs_response = (array_response(-directions, system.bs).mT.contiguous() @ matrix.mT).mT
        ud_response = block.mT @ array_response(ud, system.ud)
        matched = (by_delay * bs_response.conj()[:, :, None]).sum(1)
        bs_response, delay_response, ud_response, matched = map(
            in_double, (bs_response, delay_response, ud_response, matched)
        )
        equations = _NormalEquations(
            bs_gram=(bs_response.mH @ bs_response) * (delay_response.mH @ delay_response),
            ud_gram=ud_response.mH @ ud_response,
            match=matched.mT @ ud_response.conj(),
            noise_power=observation.noise_power,
        )
        with torch.no_grad():
            unpaired = torch.arange(width, device=ud.device).expand(len(ud), width)
            order = by_count(self._order, num_paths, unpaired, *equations)
        no_gain = outputs.new_zeros(len(ud), width)
        gain = by_count(self._gains, num_paths, no_gain, order, *equations)
        paired = ud.take_along_dim(order[..., None], 1)
        return Paths(gain, delay, paired, directions, count_mask(num_paths, ud))

    def check_paths(self, name: str, count: int) -> None:
        """Refuses several paths if the uplink pilots cannot tell the UD's directions apart."""
        for setting in ("uplink_symbols", "ud_rf_chains"):
            if count > 1 and self.system.ud.antennas > 1 and getattr(self.system, setting) == 1:
                raise ValueError(
                    f"{setting}=1 cannot pair {name}={count} paths, because every pairing fits the "
                    f"uplink equally well; use {setting} of at least 2, or {name}=1; NOMP and "
                    "AdaptiveEstimator have no such need"
                )

    def _order(self, count: int, *parts: Tensor) -> Tensor:
        """The UD's direction for each of the BS's `count` paths, `[B, count]`."""
        equations = _NormalEquations(*parts).first(count)

        def explained(orders: Tensor) -> Tensor:
            return _explained_energy(*self._equations(orders, equations))

        # Zero forcing separates the BS's paths, so each can be matched to a direction on its own.
        separated = solve(loaded(equations.bs_gram, 1e-3), equations.match).abs().square()
        bs_energy = real_diagonal(equations.bs_gram)
        ud_energy = real_diagonal(loaded(equations.ud_gram, 1e-12))
        return best_permutation(explained, separated * bs_energy[:, :, None] / ud_energy[:, None])

    def _gains(self, count: int, order: Tensor, *parts: Tensor) -> Tensor:
        """The gains under the chosen `order`, `[B, count]`."""
        equations = _NormalEquations(*parts).first(count)
        gram, right = self._equations(order[:, None, :count], equations)
        return solve(gram[..., 0], right)[..., 0]

    def _equations(self, orders: Tensor, equations: _NormalEquations) -> tuple[Tensor, Tensor]:
        """The gains' normal equations for `orders [B, J, L]`: `[B, L, L, J]`, `[B, L, J]`."""
        bs_gram, ud_gram, match, noise = equations
        # Each order permutes the rows and the columns of the UD's Gram matrix.
        count, orders = orders.shape[-1], orders.mT.contiguous()
        entries = orders[:, :, None] * count + orders[:, None]
        permuted = ud_gram.flatten(1).gather(1, entries.flatten(1)).view(entries.shape)
        gram, right = bs_gram[..., None] * permuted, match.gather(2, orders)
        energy = gram.diagonal(dim1=1, dim2=2).real
        prior = torch.zeros_like(energy[..., 0])
        if self.shrink:
            power = right.abs().square().sum(1) / energy.square().sum(-1).clamp_min(1e-100)
            prior = noise[:, None] / (power + 1e-100)
        # Nearly dependent paths amplify the samples' rounding errors, hence the diagonal loading.
        trace = (energy.sum(-1) + count * prior).detach()
        loading = max(100 * torch.finfo(noise.dtype).eps ** 2, 1e-14) * trace.where(trace > 0, 1)
        return gram + identity_like(bs_gram)[..., None] * (prior + loading)[:, None, None], right


def _explained_energy(gram: Tensor, right: Tensor) -> Tensor:
    """`right^H gram^-1 right` for `[B, L, L, J]` and `[B, L, J]`, as `[B, J]`.

    Gaussian elimination over all `J` pairings at once is much quicker than a solver's loop.
    """
    total = torch.zeros_like(right.real[:, 0])
    while right.shape[1]:
        inverse_pivot = gram[:, :1, 0].real.reciprocal()
        total = total + abs_square(right[:, 0]) * inverse_pivot[:, 0]
        factor = gram[:, 1:, 0] * -inverse_pivot
        right = torch.addcmul(right[:, 1:], factor, right[:, :1])
        gram = torch.addcmul(gram[:, 1:, 1:], factor[:, :, None], gram[:, :1, 1:])
    return total
