"""Maximum-likelihood pairing of the two ends' estimates, and the path gains (Section V)."""

import torch
from torch import Tensor, nn

from torchce.channel.paths import Paths
from torchce.channel.pilot_grid import on_pilots
from torchce.channel.steering import array_response, vandermonde
from torchce.linalg.regularised import identity_like, in_double, loaded, solve
from torchce.receivers.arrivals import Arrivals, Observation
from torchce.receivers.grouping import Count, by_count, count_mask, widened
from torchce.receivers.permutations import best_permutation
from torchce.system import System


class Pairing(nn.Module):
    """Gives each path that the BS found the fed-back direction that explains the uplink best.

    A pairing's normal equations are the entrywise product of two `L x L` Gram matrices, one for
    what the BS found and one for the UD's directions, so the search never touches the samples.
    The gradient flows through the chosen permutation.

    Args:
        system: The link.
        shrink: Whether the gains have a Gaussian prior, with a power taken from the samples. It
            keeps them bounded when paths are close. Without it they are the paper's least squares.
    """

    def __init__(self, system: System, *, shrink: bool = False) -> None:
        super().__init__()
        self.system, self.shrink = system, shrink

    def forward(
        self, observation: Observation, block: Tensor, ud: Tensor, bs: Arrivals, num_paths: Count
    ) -> Paths:
        """The estimated channel.

        Args:
            observation: The uplink's.
            block: What the UD radiated, `[B, antennas, symbols]`.
            ud: The fed-back directions, `[B, L, 2]`.
            bs: What the BS's receiver found.
            num_paths: How many directions each link fed back.
        """
        if bs.delay is None:
            raise ValueError("the BS's receiver must estimate delays, but its Arrivals has none")
        system, width = self.system, ud.shape[1]
        directions, delay = widened(bs.directions, width), widened(bs.delay, width)
        turn = vandermonde(system.phase_slope * delay, system.subcarriers)
        turn, outputs = on_pilots(turn, system.pilot_subcarriers), observation.outputs
        by_delay = (turn.mH.resolve_conj() @ outputs.flatten(1, 2).mT).mT
        by_delay = by_delay.unflatten(1, outputs.shape[1:3])
        by_delay, matrix = observation.whitened(by_delay)
        heard = (array_response(-directions, system.bs).mT.contiguous() @ matrix.mT).mT
        sent = block.mT @ array_response(ud, system.ud)
        matched = (by_delay * heard.conj()[:, :, None]).sum(1)
        heard, turn, sent, matched = map(in_double, (heard, turn, sent, matched))
        terms = (
            (heard.mH @ heard) * (turn.mH @ turn),
            sent.mH @ sent,
            matched.mT @ sent.conj(),
            observation.noise_power,
        )
        with torch.no_grad():
            unpaired = torch.arange(width, device=ud.device).expand(len(ud), width)
            order = by_count(self._order, num_paths, unpaired, *terms)
        gain = by_count(self._gains, num_paths, outputs.new_zeros(len(ud), width), order, *terms)
        paired = ud.take_along_dim(order[..., None], 1)
        return Paths(gain, delay, paired, directions, count_mask(num_paths, ud))

    def check_paths(self, name: str, count: int) -> None:
        """Refuses several paths where the uplink gives every direction of the UD one signature."""
        for setting in ("uplink_symbols", "ud_rf_chains"):
            if count > 1 and self.system.ud.antennas > 1 and getattr(self.system, setting) == 1:
                raise ValueError(
                    f"{setting}=1 cannot pair {name}={count} paths, because every pairing fits the "
                    f"uplink equally well; use {setting} of at least 2, or {name}=1; NOMP and "
                    "AdaptiveEstimator have no such need"
                )

    def _order(self, count: int, bs: Tensor, ud: Tensor, match: Tensor, noise: Tensor) -> Tensor:
        bs, ud, match = (each[:, :count, :count] for each in (bs, ud, match))

        def explained(orders: Tensor) -> Tensor:
            gains, right = self._fit(orders, bs, ud, match, noise)
            return (right.conj() * gains).real.sum(-1)

        # Undoing the overlap of the BS's paths leaves each one's signature over the symbols.
        apart = solve(loaded(bs, 1e-3), match).abs().square()
        affinity = apart * _diagonal(bs)[:, :, None] / _diagonal(loaded(ud, 1e-12))[:, None]
        return best_permutation(explained, affinity)

    def _gains(self, count: int, order: Tensor, *terms: Tensor) -> Tensor:
        bs, ud, match = (each[:, :count, :count] for each in terms[:3])
        return self._fit(order[:, None, :count], bs, ud, match, terms[3])[0][:, 0]

    def _fit(
        self, orders: Tensor, bs: Tensor, ud: Tensor, match: Tensor, noise: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The gains for each of `orders [B, J, L]`, and the right side of their equations."""
        count = orders.shape[-1]
        places = orders[..., :, None] * count + orders[..., None, :]
        gram = bs[:, None] * ud.flatten(1).gather(1, places.flatten(1)).view(places.shape)
        right = match.gather(2, orders.mT).mT
        if self.shrink:
            energy = _diagonal(gram)
            power = right.abs().square().sum(-1) / energy.square().sum(-1).clamp_min(1e-100)
            gram = gram + (noise[:, None] / (power + 1e-100))[..., None, None] * identity_like(gram)
        # Samples carry no more than their own precision, and nearly dependent paths magnify that.
        load = max(100 * torch.finfo(noise.dtype).eps ** 2, 1e-14)
        return solve(loaded(gram, load), right[..., None])[..., 0], right


def _diagonal(gram: Tensor) -> Tensor:
    return gram.diagonal(dim1=-2, dim2=-1).real
