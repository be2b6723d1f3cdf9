"""Orthogonal matching pursuit with one support for a group of subcarriers."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.linalg.precision import full_precision
from torchce.receivers.pursuit.dictionary import Dictionary
from torchce.receivers.pursuit.shortlist import Shortlist
from torchce.receivers.pursuit.stopping import StoppingRule


class Support(NamedTuple):
    """The atoms of `P` pursuits, in the order that they were picked.

    Attributes:
        ud: Grid points at the UD, `[P, I]`.
        bs: Grid points at the BS, `[P, I]`.
        mask: Which of them exist, `[P, I]`.
        gain: Their least-squares gains, `[P, I, subcarriers]`.
    """

    ud: Tensor
    bs: Tensor
    mask: Tensor
    gain: Tensor


@full_precision()
def pursue(dictionary: Dictionary, link: Tensor, samples: Tensor, rule: StoppingRule) -> Support:
    """Picks atoms one by one, and keeps the residual orthogonal to them by Gram-Schmidt.

    Args:
        dictionary: The atoms.
        link: The link that each pursuit belongs to, `[P]`.
        samples: Whitened, `[P, subcarriers, samples]`.
        rule: When each pursuit ends.
    """
    problems, subcarriers, length = samples.shape
    width = max(int(rule.limit.max()), 1)
    eps = torch.finfo(samples.dtype).eps
    ud, bs = link.new_zeros(2, problems, width)
    mask = torch.zeros_like(ud, dtype=torch.bool)
    triangle = samples.new_zeros(width, problems, width)
    projection = samples.new_zeros(width, problems, subcarriers)

    # A unit peak keeps the fourth powers of the subspace iteration within range.
    scale = torch.view_as_real(samples).abs().amax((1, 2, 3))
    scale = scale.where(scale > 0, 1)
    residual = (samples / scale[:, None, None]).contiguous()
    rule = replace(rule, noise_power=rule.noise_power / scale / scale)
    rounding = (30 * eps) ** 2 * _energy(residual)

    shortlist = Shortlist(dictionary, link, residual)
    basis = samples.new_empty(problems, width, length)
    live, active = torch.arange(problems, device=link.device), rule.limit > 0
    for step in range(width):
        ud[live, step], bs[live, step] = picked = shortlist.best(residual, active)
        atom = dictionary.atoms(shortlist.link, *(index[:, None] for index in picked))
        overlap = (atom.conj().resolve_conj() @ basis[:, :step].mT).conj().resolve_conj()
        novel = atom - overlap @ basis[:, :step]
        energy = _energy(novel)
        active = active & (energy > 100 * eps * _energy(atom))
        norm = energy.sqrt().where(active, 1)
        unit = novel * (active / norm)[:, None, None]
        taken = unit.conj().resolve_conj() @ residual.mT
        residual_power = _energy(residual) / (subcarriers * (length - step))
        active = active & (_energy(taken) > rule.threshold(residual_power, step) + rounding[live])

        basis[:, step] = unit[:, 0]
        residual.addcmul_(taken.mT, unit, value=-1)
        mask[live, step] = active
        triangle[step, live, : step + 1] = torch.cat([overlap[:, 0], norm[:, None]], 1)
        projection[step, live] = taken[:, 0]

        active = active & (rule.limit > step + 1)
        remaining = active.nonzero()[:, 0]
        if not len(remaining):
            break
        # Dropping finished pursuits copies the others, so it waits until there are enough.
        if len(remaining) <= 0.8 * len(live):
            shortlist.keep(remaining)
            live, active = live[remaining], active[remaining]
            rule, residual = rule[remaining], residual[remaining]
            basis[: len(live), : step + 1] = basis[remaining, : step + 1]
            basis = basis[: len(live)]

    used = max(int(mask.sum(1).max()), 1)
    mask = mask[:, :used]
    identity = torch.eye(used, dtype=samples.dtype, device=samples.device)
    upper = triangle[:used, :, :used].permute(1, 2, 0).where(mask[:, None], identity)
    known = projection[:used].transpose(0, 1).where(mask[..., None], 0)
    gain = torch.linalg.solve_triangular(upper, known, upper=True) * scale[:, None, None]
    return Support(ud[:, :used] * mask, bs[:, :used] * mask, mask, gain)


def _energy(values: Tensor) -> Tensor:
    return torch.view_as_real(values).square().sum((1, 2, 3))
