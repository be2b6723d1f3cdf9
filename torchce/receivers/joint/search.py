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
from torchce.receivers.joint.refinement import Refit, refit
from torchce.receivers.joint.scan import Scan, delay_stands_out
from torchce.receivers.joint.selection import find_candidates, prune
from torchce.receivers.joint.support import Support

# The first pass is for strong paths, which a coarse grid finds. The second is for weak ones, and
# is the last on a sparse link. Any further pass is on a rich link, whose refits cost far more than
# its scans, so it takes more peaks and a single step. Many outputs tell still more peaks apart.
_STRONG = Scan(delays=4, peaks=2, oversampling=1, newton_steps=1, share=1 / 5)
_WEAK = Scan(delays=3, peaks=2, oversampling=4 / 3, newton_steps=1, share=1 / 3)
_RICH = Scan(delays=3, peaks=10, oversampling=4 / 3, newton_steps=1, share=2 / 5, most=20)
_RICHER = replace(_RICH, delays=5, peaks=12, share=1 / 2, most=32)
_EARLY_STEPS, _LATER_STEPS, _CLOSING_STEPS = 5, 1, 6
# The refits of up to so many paths are cheap, and get the steps of the first passes.
_FEW_PATHS = 12
# If even a link's weakest path has so many times the threshold, one near the threshold is unlikely.
_FAR_ABOVE = 100
# A path stays while it explains this share of the threshold, so that none comes and goes for ever.
_KEEP = 0.8
# Paths beyond a known count that may be held for a while, so that the best can be kept.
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
        weakest: The energy of each link's weakest path, in noise powers.
        settled: Whether the last refit converged, and no path was dropped after it.
    """

    links: Tensor
    measured: Measurements
    support: Support
    min_count: Tensor
    max_count: Tensor
    residual: Tensor
    weakest: Tensor
    settled: Tensor

    def only(self, chosen: Tensor) -> "_Unfinished | None":
        """The links for which `chosen` is true, or `None` if there is none."""
        at = chosen.nonzero()[:, 0]
        if len(at) in (0, len(chosen)):
            return self if len(at) else None
        support = Support(self.support.parameters[at], self.support.mask[at])
        rest = (each[at] for each in self[3:])
        return _Unfinished(self.links[at], self.measured[at], support, *rest)


class Solution(NamedTuple):
    """What a search has found so far.

    Attributes:
        support: The paths.
        weights: What the misfit calls for in each slot, `[B, slots]`.
        phases: Those of the symbols, `[B, symbols]`, if the oscillators drift.
        settled: Whether these need no closing refit, `[B]`.
    """

    support: Support
    weights: Tensor
    phases: Tensor | None
    settled: Tensor

    def store(self, state: _Unfinished) -> None:
        """Notes where some of the links stand."""
        _store(self.support, state.links, state.support)
        self.weights[state.links], self.settled[state.links] = state.measured.weights, state.settled
        if self.phases is not None and state.measured.model.phases is not None:
            self.phases[state.links] = state.measured.model.phases

    def applied(self, measured: Measurements) -> Measurements:
        """The measurements with these weights and phases."""
        if not torch.equal(self.weights, measured.weights):
            measured = measured.reweighted(self.weights.clone())
        return measured.with_phases(None if self.phases is None else self.phases.clone())


@dataclass(frozen=True)
class Search:
    """The settings of one search.

    Attributes:
        threshold: The energy that a path must explain, in noise powers.
        max_paths: The most paths of a link.
        delays: At how many the second pass looks for weak paths.
        always_scans: Whether it does so even on links that are unlikely to have any.
    """

    threshold: float
    max_paths: int
    delays: int
    always_scans: bool

    @torch.no_grad()
    def run(
        self, measured: Measurements, start: Support | None, count: Tensor | None
    ) -> tuple[Solution, Support]:
        """Finds each link's paths. Links leave the batch as they finish.

        Args:
            measured: The samples.
            start: Paths that are known already, if any. They stand for the first pass.
            count: The number of paths of each link, `[B]`, if it is known.

        Returns:
            The paths, and the candidates that each link's last pass left out, the best first.
        """
        links = torch.arange(len(measured), device=measured.samples.device)
        min_count = torch.zeros_like(links) if count is None else count
        max_count = torch.full_like(links, self.max_paths) if count is None else count + _SPARE
        width = int(max_count.max())
        phases = None if measured.model.phases is None else measured.model.phases.clone()
        never, nothing = torch.zeros_like(links, dtype=torch.bool), torch.zeros_like(measured.unit)
        found = Solution(
            _no_support(measured, width), measured.weights.clone(), phases, never.clone()
        )
        left_out = _no_support(measured, _MOST_LEFT_OUT)
        everything = _Unfinished(
            links,
            measured,
            _no_support(measured, 0),
            min_count,
            max_count,
            measured.samples,
            nothing,
            never,
        )

        few = measured.has_few_outputs
        if start is None:
            first = self._refit_and_prune(self._extend(everything, _STRONG)[0], _EARLY_STEPS)
        elif few:
            # On few outputs, a path that is still missing would drag the known ones away.
            first = self._refit_and_prune(everything._replace(support=start), 1)
        else:
            # Those of the known paths that the samples do not show are not worth a refit.
            shown = self._pruned(everything, fit_gains(measured, *start))
            first = self._refit_and_prune(everything._replace(support=shown), _EARLY_STEPS)
        found.store(first)

        state = first if self.always_scans or few else first.only(self._may_have_more(first))
        scan = replace(_WEAK, delays=self.delays)
        for _ in range(2 * width):
            if state is None:
                break
            state = self._pass(state, scan, found, left_out)
            scan = _RICHER if measured.has_many_outputs else _RICH

        closing = everything._replace(
            measured=found.applied(measured),
            support=found.support.packed(),
            max_count=max_count if count is None else count,
        )
        unsettled = closing if count is not None else closing.only(~found.settled)
        if unsettled is not None:
            closed = self._refit_and_prune(unsettled, _CLOSING_STEPS)
            found.store(closed if count is None else self._refit_and_prune(closed, _CLOSING_STEPS))
        return found._replace(support=found.support.packed()), left_out.packed()

    def _may_have_more(self, state: _Unfinished) -> Tensor:
        """Whether a scan for weak paths is worth its time, `[B]`."""
        count = state.support.mask.sum(1)
        likely = (state.weakest < _FAR_ABOVE * self.threshold) | (
            count < state.min_count.clamp_min(1)
        )
        return likely | delay_stands_out(state.measured, state.residual)

    def _pass(
        self, state: _Unfinished, scan: Scan, found: Solution, left_out: Support
    ) -> _Unfinished | None:
        """One pass, noted in `found` and `left_out`. Returns the links that are worth another."""
        extended, rejected = self._extend(state, scan)
        _store(left_out, state.links, rejected.packed())
        grown = extended.only(extended.support.mask.sum(1) > state.support.mask.sum(1))
        if grown is None:
            return None
        is_cheap = (grown.support.mask.sum(1) <= _FEW_PATHS) | grown.measured.has_few_outputs
        refitted = self._refit_and_prune(grown, torch.where(is_cheap, _EARLY_STEPS, _LATER_STEPS))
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

    def _pruned(self, state: _Unfinished, fit: Fit) -> Support:
        threshold = _KEEP * self.threshold * state.measured.noise_power
        return Support(fit.parameters, prune(fit, threshold, state.min_count, state.max_count))

    def _refit_and_prune(self, state: _Unfinished, steps: int | Tensor) -> _Unfinished:
        """Refits all paths, and drops the spare ones."""
        steps = torch.zeros_like(state.links) + steps
        measured, fit, converged = _robust_fit(state.measured, *state.support.packed(), steps)
        parameters, mask = self._pruned(state, fit)
        # The dropped paths explain so little that the residual need not be computed again.
        return state._replace(
            measured=measured,
            support=Support(parameters, mask).packed(),
            residual=fit.residual,
            weakest=fit.energy.where(mask, torch.inf).amin(1) / measured.noise_power,
            settled=converged & (mask == fit.mask).all(1),
        )


def _robust_fit(measured: Measurements, parameters: Tensor, mask: Tensor, steps: Tensor) -> Refit:
    """Refits the paths, and again on the links that then call for other weights or aliases."""
    first = refit(measured, parameters, mask, steps)
    measured, fit, converged = first
    weights, parameters = slot_weights(measured, fit), best_aliases(measured, fit)
    reweigh = ((weights / measured.weights).log().abs() > math.log(_REWEIGH)).any(1)
    links = (reweigh | (parameters != fit.parameters).flatten(1).any(1)).nonzero()[:, 0]
    if not len(links):
        return first
    measured, mask = (
        measured.reweighted(weights.where(reweigh[:, None], measured.weights)),
        fit.mask,
    )
    again = refit(measured[links], parameters[links], mask[links], steps[links])
    parameters[links], mask[links] = again.fit.parameters, again.fit.mask
    if measured.model.phases is not None and again.measured.model.phases is not None:
        measured.model.phases[links] = again.measured.model.phases
    return Refit(
        measured, fit_gains(measured, parameters, mask), converged.index_fill(0, links, False)
    )


def _no_support(measured: Measurements, width: int) -> Support:
    parameters = measured.noise_power.new_zeros(len(measured), width, measured.signal.size)
    return Support(parameters, parameters.new_zeros(parameters.shape[:2], dtype=torch.bool))


def _store(into: Support, links: Tensor, support: Support) -> None:
    for whole, part in zip(into, support, strict=True):
        whole[links] = widened(part, whole.shape[1])
