"""Newtonised OMP: passes that scan the residual, add paths, refit them all and drop the spare."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.linalg.regularised import energy
from torchce.receivers.grouping import widened
from torchce.receivers.joint.model import Measurements
from torchce.receivers.joint.refinement import fit_gains, refit
from torchce.receivers.joint.scan import Scan
from torchce.receivers.joint.selection import find_candidates, prune

# The first pass is for strong paths, which a coarse grid finds. The second is for weak ones, and
# is the last on a sparse link. Any further pass is on a rich link, whose refits cost far more than
# its scans, so it takes more peaks and fewer steps.
_STRONG = Scan(delays=4, peaks=2, oversampling=1, newton_steps=2, share=1 / 5)
_WEAK = Scan(delays=3, peaks=2, oversampling=4 / 3, newton_steps=1, share=1 / 3)
_RICH = Scan(delays=4, peaks=4, oversampling=4 / 3, newton_steps=2, share=1 / 2)
_EARLY_STEPS, _LATER_STEPS, _CLOSING_STEPS = 5, 2, 8
# A path stays while it explains this share of the threshold, so that none comes and goes for ever.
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

    def joined(self, other: "Atoms") -> "Atoms":
        """These, and then the `other` ones."""
        frequencies = torch.cat([self.frequencies, other.frequencies], 1)
        return Atoms(frequencies, torch.cat([self.mask, other.mask], 1))


class _Unfinished(NamedTuple):
    """The links that are still being searched.

    Attributes:
        links: Their places in the batch.
        measured: Their samples.
        atoms: Their paths so far.
        min_count: How many paths each must have.
        max_count: How many it may have.
        residual: What the paths leave of the samples.
    """

    links: Tensor
    measured: Measurements
    atoms: Atoms
    min_count: Tensor
    max_count: Tensor
    residual: Tensor

    def only(self, chosen: Tensor) -> "_Unfinished | None":
        """The links for which `chosen` is true, or `None` if there is none."""
        at = chosen.nonzero()[:, 0]
        if len(at) in (0, len(chosen)):
            return self if len(at) else None
        atoms = Atoms(self.atoms.frequencies[at], self.atoms.mask[at])
        rest = (each[at] for each in (self.min_count, self.max_count, self.residual))
        return _Unfinished(self.links[at], self.measured[at], atoms, *rest)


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
            start: Paths that are known already, if any. They stand for the first pass.
            count: The number of paths of each link, `[B]`, if it is told.

        Returns:
            The paths, and the candidates that each link's last pass left out, the best first.
        """
        like = measured.noise_power
        links = torch.arange(len(measured), device=like.device)
        min_count = torch.zeros_like(links) if count is None else count
        max_count = torch.full_like(links, self.max_paths) if count is None else count + _SPARE
        width = int(max_count.max())
        found, left_out = _no_atoms(like, width), _no_atoms(like, _MOST_LEFT_OUT)
        everything = _Unfinished(
            links, measured, _no_atoms(like, 0), min_count, max_count, measured.samples
        )

        if start is None:
            first = self._refit_and_prune(self._extend(everything, _STRONG)[0], _EARLY_STEPS)
        else:
            first = self._refit_and_prune(everything._replace(atoms=start), _EARLY_STEPS)
        _store(found, links, first.atoms)

        state: _Unfinished | None = first
        scan, steps = replace(_WEAK, delays=self.delays), _EARLY_STEPS
        for _ in range(2 * width):
            if state is None:
                break
            state = self._pass(state, scan, steps, found, left_out)
            scan, steps = _RICH, _LATER_STEPS

        closing = everything._replace(atoms=found, max_count=max_count if count is None else count)
        atoms = self._refit_and_prune(closing, _CLOSING_STEPS).atoms
        if count is not None:
            atoms = Atoms(refit(measured, *atoms, _CLOSING_STEPS), atoms.mask)
        return atoms, left_out.packed()

    def _pass(
        self, state: _Unfinished, scan: Scan, steps: int, found: Atoms, left_out: Atoms
    ) -> _Unfinished | None:
        """One pass, noted in `found` and `left_out`. Returns the links that are worth another."""
        extended, rejected = self._extend(state, scan)
        _store(left_out, state.links, rejected.packed())
        grown = extended.only(extended.atoms.mask.sum(1) > state.atoms.mask.sum(1))
        if grown is None:
            return None
        refitted = self._refit_and_prune(grown, steps)
        _store(found, refitted.links, refitted.atoms)
        count, noise_power = refitted.atoms.mask.sum(1), refitted.measured.noise_power
        gained = (energy(grown.residual, 2) - energy(refitted.residual, 2)) / noise_power
        # Refitting alone takes about a noise power a path off the residual, and is no progress.
        progress = gained > self.threshold / 2 + count
        has_room, too_few = count < refitted.max_count, count < refitted.min_count
        return refitted.only((progress & has_room) | too_few)

    def _extend(self, state: _Unfinished, scan: Scan) -> tuple[_Unfinished, Atoms]:
        """Adds the candidates that are accepted or needed. Returns the others too."""
        candidates, accepted, distinct = find_candidates(
            state.measured, state.residual, scan, self.threshold
        )
        missing = state.min_count - state.atoms.mask.sum(1)
        accepted |= torch.arange(accepted.shape[1], device=missing.device) < missing[:, None]
        extended = state._replace(atoms=state.atoms.joined(Atoms(candidates, accepted)))
        return extended, Atoms(candidates, distinct & ~accepted)

    def _refit_and_prune(self, state: _Unfinished, steps: int) -> _Unfinished:
        """Refits all paths, and drops the spare ones."""
        measured, (frequencies, mask) = state.measured, state.atoms.packed()
        fit = fit_gains(measured, refit(measured, frequencies, mask, steps), mask)
        threshold = _KEEP * self.threshold * measured.noise_power
        atoms = Atoms(fit.frequencies, prune(fit, threshold, state.min_count, state.max_count))
        if not torch.equal(atoms.mask, mask):
            atoms = atoms.packed()
            fit = fit_gains(measured, *atoms)
        return state._replace(atoms=atoms, residual=fit.residual)


def _no_atoms(like: Tensor, width: int) -> Atoms:
    frequencies = like.new_zeros(len(like), width, 5)
    return Atoms(frequencies, torch.zeros_like(frequencies[..., 0], dtype=torch.bool))


def _store(into: Atoms, links: Tensor, atoms: Atoms) -> None:
    for whole, part in zip(into, atoms, strict=True):
        whole[links] = widened(part, whole.shape[1])
