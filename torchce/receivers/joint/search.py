"""Newtonised OMP: passes that scan the residual, add paths, refit them all and drop the spare."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.receivers.grouping import widened
from torchce.receivers.joint.model import Measurements, energy
from torchce.receivers.joint.refinement import fit_gains, refit
from torchce.receivers.joint.scan import Scan
from torchce.receivers.joint.selection import find_candidates, prune

# The first pass is for strong paths, which a coarse grid finds. The second is for weak ones, and
# is the last on a sparse link. Any further pass is on a rich link, whose refits cost far more than
# its scans, so it takes more peaks and fewer steps.
_STRONG = Scan(delays=4, peaks=2, oversampling=1, climbs=2)
_WEAK = Scan(delays=3, peaks=2, oversampling=4 / 3, climbs=1)
_RICH = Scan(delays=4, peaks=4, oversampling=4 / 3, climbs=2)
_EARLY_STEPS, _LATER_STEPS, _CLOSING_STEPS = 5, 2, 8
# A path stays while it is worth this share of the threshold, so that none comes and goes for ever.
_KEEP = 0.8
# Paths beyond a told count that may be held for a while, so that the best can be kept.
_SPARE = 4
_MOST_LEFT_OUT = 8


class Atoms(NamedTuple):
    """Frequencies `[B, L, 5]`, and which of them exist, `[B, L]`."""

    frequencies: Tensor
    mask: Tensor

    def packed(self) -> "Atoms":
        """With those that exist first, and no wider than it has to be."""
        width = max(int(self.mask.sum(1).max()), 1)
        order = self.mask.logical_not().byte().argsort(dim=1, stable=True)[:, :width]
        frequencies = self.frequencies.take_along_dim(order[..., None], 1)
        return Atoms(frequencies, self.mask.gather(1, order))

    def of(self, links: Tensor) -> "Atoms":
        """Some of the links."""
        return Atoms(self.frequencies[links], self.mask[links])


@dataclass(frozen=True)
class Search:
    """The settings of one search.

    Attributes:
        threshold: The energy that a path must explain, in noise powers.
        max_paths: The most paths of a link.
        delays: At how many the second pass looks for weak paths.
    """

    threshold: float
    max_paths: int
    delays: int

    @torch.no_grad()
    def run(
        self, measured: Measurements, start: Atoms | None, count: Tensor | None
    ) -> tuple[Atoms, Atoms]:
        """Finds each link's paths. Links leave the batch as they finish.

        Args:
            measured: The samples.
            start: Paths that are known already, if any.
            count: The number of paths of each link, `[B]`, if it is told.

        Returns:
            The paths, and the candidates that each link's last pass left out, the best first.
        """
        everything, batch, noise_power = measured, len(measured), measured.noise_power
        links = torch.arange(batch, device=noise_power.device)
        fewest = torch.zeros_like(links) if count is None else count
        most = torch.full_like(links, self.max_paths) if count is None else count + _SPARE
        width = int(most.max())
        weak = replace(_WEAK, delays=self.delays)
        scans = [_STRONG, weak] if start is None else [weak]
        found, left_out = _blank(noise_power, width), _blank(noise_power, _MOST_LEFT_OUT)

        atoms, residual = _blank(noise_power, 0), measured.samples
        if start is not None:
            atoms, residual = self._settle(measured, start.packed(), _EARLY_STEPS, fewest, most)
            _store(found, links, atoms)
        cost = energy(residual, 2)
        for number in range(width + len(scans)):
            scan, steps = (
                (scans[number], _EARLY_STEPS) if number < len(scans) else (_RICH, _LATER_STEPS)
            )
            candidates, accepted, distinct = find_candidates(
                measured, residual, scan, self.threshold
            )
            held = atoms.mask.sum(1, keepdim=True)
            place = held + torch.arange(accepted.shape[1], device=held.device)
            accepted = accepted | (place < fewest[links, None])
            _store(left_out, links, Atoms(candidates, distinct & ~accepted).packed())
            atoms = Atoms(
                *(torch.cat(it, 1) for it in zip(atoms, (candidates, accepted), strict=True))
            )
            # A link in which the first pass finds nothing may still have a weak path.
            going = (accepted.any(1) | (number + 1 < len(scans))).nonzero()[:, 0]
            if not len(going):
                break
            measured, links, cost, atoms = (
                measured[going],
                links[going],
                cost[going],
                atoms.of(going),
            )

            atoms, residual = self._settle(
                measured, atoms.packed(), steps, fewest[links], most[links]
            )
            _store(found, links, atoms)
            held, earlier, cost = atoms.mask.sum(1), cost, energy(residual, 2)
            # Refitting alone takes about a noise power a path off the cost, and is no progress.
            progress = earlier - cost > (self.threshold / 2 + held) * measured.noise_power
            open_ = (progress & (held < most[links])) | (held < fewest[links])
            going = (open_ | (number + 1 < len(scans))).nonzero()[:, 0]
            if not len(going):
                break
            measured, links, cost, atoms = (
                measured[going],
                links[going],
                cost[going],
                atoms.of(going),
            )
            residual = residual[going]

        most = most if count is None else count
        closed, _ = self._settle(everything, found.packed(), _CLOSING_STEPS, fewest, most)
        if count is not None:
            closed = Atoms(refit(everything, *closed, _CLOSING_STEPS), closed.mask)
        return closed, left_out.packed()

    def _settle(
        self, measured: Measurements, atoms: Atoms, steps: int, fewest: Tensor, most: Tensor
    ) -> tuple[Atoms, Tensor]:
        """Refits the paths and drops the spare ones. Returns the rest, and their residual."""
        fit = fit_gains(measured, refit(measured, *atoms, steps), atoms.mask)
        mask = prune(fit, _KEEP * self.threshold * measured.noise_power, fewest, most)
        if torch.equal(mask, atoms.mask):
            return Atoms(fit.frequencies, mask), fit.residual
        kept = Atoms(fit.frequencies, mask).packed()
        return kept, fit_gains(measured, *kept).residual


def _blank(like: Tensor, width: int) -> Atoms:
    frequencies = like.new_zeros(len(like), width, 5)
    return Atoms(frequencies, torch.zeros_like(frequencies[..., 0], dtype=torch.bool))


def _store(into: Atoms, links: Tensor, atoms: Atoms) -> None:
    for whole, part in zip(into, atoms, strict=True):
        whole[links] = widened(part, whole.shape[1])
