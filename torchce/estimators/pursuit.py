"""Orthogonal matching pursuit with one support for a group of subcarriers."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchce.estimators.dictionary import Dictionary, power
from torchce.estimators.shortlist import Shortlist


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


def worthwhile_energy(atoms: int, subcarriers: int) -> float:
    """The energy that an atom must take from the residual to be kept, in noise powers.

    Its gains add one noise power of error on each subcarrier, so it has to explain twice that.
    It must also beat the best of all atoms on noise alone, whose energy is gamma distributed.
    """
    tail = math.log(atoms)
    return max(2.0 * subcarriers, subcarriers + math.sqrt(2 * (subcarriers - 1) * tail) + tail)


def pursue(
    dictionary: Dictionary, link: Tensor, samples: Tensor, threshold: Tensor, limit: Tensor
) -> Support:
    """Picks atoms one by one, and keeps the residual orthogonal to them by Gram-Schmidt.

    Args:
        dictionary: The atoms.
        link: The link that each pursuit belongs to, `[P]`.
        samples: Whitened, `[P, subcarriers, samples]`.
        threshold: A pursuit ends at the first atom that takes no more energy than this, `[P]`.
        limit: The most atoms of each pursuit, `[P]`.
    """
    problems, subcarriers, length = samples.shape
    width = max(int(limit.max()), 1)
    eps = torch.finfo(samples.dtype).eps
    ud, bs = link.new_zeros(2, problems, width)
    mask = torch.zeros_like(ud, dtype=torch.bool)
    triangle = samples.new_zeros(width, problems, width)
    projection = samples.new_zeros(width, problems, subcarriers)

    # A unit peak keeps the fourth powers of the subspace iteration within range.
    scale = torch.view_as_real(samples).abs().amax((1, 2, 3))
    scale = scale.where(scale > 0, 1)
    residual = (samples / scale[:, None, None]).contiguous()
    rounding = (30 * eps) ** 2 * power(residual).sum((1, 2))
    threshold = threshold / scale / scale + rounding

    shortlist = Shortlist(dictionary, link, residual)
    basis = samples.new_empty(problems, width, length)
    live, active = torch.arange(problems, device=link.device), limit > 0
    for step in range(width):
        ud[live, step], bs[live, step] = picked = shortlist.best(residual, active)
        atom = dictionary.atoms(shortlist.link, *(index[:, None] for index in picked))
        overlap = (atom.conj().resolve_conj() @ basis[:, :step].mT).conj().resolve_conj()
        novel = atom - overlap @ basis[:, :step]
        energy = power(novel).sum((1, 2))
        active = active & (energy > 100 * eps * power(atom).sum((1, 2)))
        norm = energy.sqrt().where(active, 1)
        unit = novel * (active / norm)[:, None, None]
        taken = unit.conj().resolve_conj() @ residual.mT
        active = active & (power(taken).sum((1, 2)) > threshold[live])

        basis[:, step] = unit[:, 0]
        residual.addcmul_(taken.mT, unit, value=-1)
        mask[live, step] = active
        triangle[step, live, : step + 1] = torch.cat([overlap[:, 0], norm[:, None]], 1)
        projection[step, live] = taken[:, 0]

        active = active & (limit[live] > step + 1)
        remaining = active.nonzero()[:, 0]
        if not len(remaining):
            break
        # Dropping finished pursuits copies the others, so it waits until there are enough.
        if len(remaining) <= 0.8 * len(live):
            shortlist.keep(remaining)
            live, active, residual = live[remaining], active[remaining], residual[remaining]
            basis[: len(live), : step + 1] = basis[remaining, : step + 1]
            basis = basis[: len(live)]

    used = max(int(mask.sum(1).max()), 1)
    mask = mask[:, :used]
    identity = torch.eye(used, dtype=samples.dtype, device=samples.device)
    upper = triangle[:used, :, :used].permute(1, 2, 0).where(mask[:, None], identity)
    known = projection[:used].transpose(0, 1).where(mask[..., None], 0)
    gain = torch.linalg.solve_triangular(upper, known, upper=True) * scale[:, None, None]
    return Support(ud[:, :used] * mask, bs[:, :used] * mask, mask, gain)
