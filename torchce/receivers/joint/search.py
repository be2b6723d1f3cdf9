"""Newtonised OMP: passes that scan the residual, add paths, refit them all and drop the spare."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.linalg.regularised import energy
from torchce.receivers.grouping import widened
from torchce.receivers.joint.aliases import best_aliases
from torchce.receivers.joint.fit import Fit, fit_gains
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.misfit import slot_weights
from torchce.receivers.joint.refinement import refit
from torchce.receivers.joint.scan import Scan
from torchce.receivers.joint.selection import find_candidates, prune
from torchce.receivers.joint.support import Support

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
# New weights of the slots are worth a refit if one differs from its last by this factor.
_REWEIGH = 1.2


class _Unfinished(NamedTuple):
    """The links that are still being searched.

    Attributes:
        links: Their places in the batch.
        measured: Their samples.
        support: Their paths so far.
        min_count: How many paths each must have.
        max_count: How many it may have.
        residual: What the paths leave of the samples.
    """

    links: Tensor
    measured: Measurements
    support: Support
    min_count: Tensor
    max_count: Tensor
    residual: Tensor

    def only(self, chosen: Tensor) -> "_Unfinished | None":
        """The links for which `chosen` is true, or `None` if there is none."""
        at = chosen.nonzero()[:, 0]
        if len(at) in (0, len(chosen)):
            return self if len(at) else None
        support = Support(self.support.parameters[at], self.support.mask[at])
        rest = (each[at] for each in (self.min_count, self.max_count, self.residual))
        return _Unfinished(self.links[at], self.measured[at], support, *rest)


class Solution(NamedTuple):
    """What a search has found so far.

    Attributes:
        support: The paths.
        weights: What the misfit calls for in each slot, `[B, slots]`.
        phases: Those of the symbols, `[B, symbols]`, if the oscillators drift.
    """

    support: Support
    weights: Tensor
    phases: Tensor | None

    def store(self, state: _Unfinished) -> None:
        """Notes where some of the links stand."""
        _store(self.support, state.links, state.support)
        self.weights[state.links] = state.measured.weights
        if self.phases is not None and state.measured.model.phases is not None:
            self.phases[state.links] = state.measured.model.phases

    def applied(self, measured: Measurements) -> Measurements:
        """The measurements with these weights and phases."""
        if not torch.equal(self.weights, measured.weights):
            measured = measured.reweighted(self.weights)
        return measured.with_phases(self.phases)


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
        self, measured: Measurements, start: Support | None, count: Tensor | None
    ) -> tuple[Solution, Support]:
        """Finds each link's paths. Links leave the batch as they finish.

        Args:
            measured: The samples.
            start: Paths that are known already, if any. They stand for the first pass.
            count: The number of paths of each link, `[B]`, if it is told.

        Returns:
            The paths, and the candidates that each link's last pass left out, the best first.
        """
        links = torch.arange(len(measured), device=measured.samples.device)
        min_count = torch.zeros_like(links) if count is None else count
        max_count = torch.full_like(links, self.max_paths) if count is None else count + _SPARE
        width = int(max_count.max())
        phases = None if measured.model.phases is None else measured.model.phases.clone()
        found = Solution(_no_support(measured, width), measured.weights.clone(), phases)
        left_out = _no_support(measured, _MOST_LEFT_OUT)
        everything = _Unfinished(
            links, measured, _no_support(measured, 0), min_count, max_count, measured.samples
        )

        few = measured.has_few_outputs
        if start is None:
            first = self._refit_and_prune(self._extend(everything, _STRONG)[0], _EARLY_STEPS)
        else:
            # On few outputs, a path that is still missing would drag the known ones away.
            steps = 1 if few else _EARLY_STEPS
            first = self._refit_and_prune(everything._replace(support=start), steps)
        found.store(first)

        state: _Unfinished | None = first
        scan, steps = replace(_WEAK, delays=self.delays), _EARLY_STEPS
        for _ in range(2 * width):
            if state is None:
                break
            state = self._pass(state, scan, steps, found, left_out)
            scan, steps = _RICH, _EARLY_STEPS if few else _LATER_STEPS

        closing = everything._replace(
            measured=found.applied(measured),
            support=found.support,
            max_count=max_count if count is None else count,
        )
        closed = self._refit_and_prune(closing, _CLOSING_STEPS)
        (parameters, mask), measured = closed.support, closed.measured
        phases = measured.model.phases
        if count is not None:
            parameters, phases = refit(measured, parameters, mask, _CLOSING_STEPS)
        return Solution(Support(parameters, mask), measured.weights, phases), left_out.packed()

    def _pass(
        self, state: _Unfinished, scan: Scan, steps: int, found: Solution, left_out: Support
    ) -> _Unfinished | None:
        """One pass, noted in `found` and `left_out`. Returns the links that are worth another."""
        extended, rejected = self._extend(state, scan)
        _store(left_out, state.links, rejected.packed())
        grown = extended.only(extended.support.mask.sum(1) > state.support.mask.sum(1))
        if grown is None:
            return None
        refitted = self._refit_and_prune(grown, steps)
        found.store(refitted)
        count, noise_power = refitted.support.mask.sum(1), refitted.measured.noise_power
        change = (refitted.measured.weights / grown.measured.weights).square()
        before = (grown.measured.model.for_outputs(change) * energy(grown.residual)).sum(1)
        gained = (before - energy(refitted.residual, 2)) / noise_power
        # Refitting alone takes about a noise power a path off the residual, and is no progress.
        progress = gained > self.threshold / 2 + count
        has_room, too_few = count < refitted.max_count, count < refitted.min_count
        return refitted.only((progress & has_room) | too_few)

    def _extend(self, state: _Unfinished, scan: Scan) -> tuple[_Unfinished, Support]:
        """Adds the candidates that are accepted or needed. Returns the others too."""
        candidates, accepted, distinct = find_candidates(
            state.measured, state.residual, state.support, scan, self.threshold
        )
        missing = state.min_count - state.support.mask.sum(1)
        accepted |= torch.arange(accepted.shape[1], device=missing.device) < missing[:, None]
        extended = state._replace(support=state.support.joined(Support(candidates, accepted)))
        return extended, Support(candidates, distinct & ~accepted)

    def _refit_and_prune(self, state: _Unfinished, steps: int) -> _Unfinished:
        """Refits all paths, and drops the spare ones."""
        parameters, mask = state.support.packed()
        measured, fit = _robust_fit(state.measured, parameters, mask, steps)
        threshold = _KEEP * self.threshold * measured.noise_power
        support = Support(fit.parameters, prune(fit, threshold, state.min_count, state.max_count))
        if not torch.equal(support.mask, mask):
            support = support.packed()
            fit = fit_gains(measured, *support)
        return state._replace(measured=measured, support=support, residual=fit.residual)


def _robust_fit(
    measured: Measurements, parameters: Tensor, mask: Tensor, steps: int
) -> tuple[Measurements, Fit]:
    """Refits the paths, and again on the links that then call for other weights or aliases."""
    parameters, phases = refit(measured, parameters, mask, steps)
    measured = measured.with_phases(phases)
    fit = fit_gains(measured, parameters, mask)
    weights, parameters = slot_weights(measured, fit), best_aliases(measured, fit)
    reweigh = ((weights / measured.weights).log().abs() > math.log(_REWEIGH)).any(1)
    links = (reweigh | (parameters != fit.parameters).flatten(1).any(1)).nonzero()[:, 0]
    if not len(links):
        return measured, fit
    measured = measured.reweighted(weights.where(reweigh[:, None], measured.weights))
    parameters[links], new_phases = refit(measured[links], parameters[links], mask[links], steps)
    if phases is not None and new_phases is not None:
        phases[links] = new_phases
    return measured, fit_gains(measured, parameters, mask)


def _no_support(measured: Measurements, width: int) -> Support:
    parameters = measured.noise_power.new_zeros(len(measured), width, measured.signal.size)
    return Support(parameters, parameters.new_zeros(parameters.shape[:2], dtype=torch.bool))


def _store(into: Support, links: Tensor, support: Support) -> None:
    for whole, part in zip(into, support, strict=True):
        whole[links] = widened(part, whole.shape[1])
