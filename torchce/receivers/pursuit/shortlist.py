"""The search for a pursuit's next atom, without a pass over the whole dictionary at each step."""

import math

import torch
from torch import Tensor

from torchce.linalg.regularised import abs_square, orthonormal_rows
from torchce.receivers.pursuit.chunks import chunk_size
from torchce.receivers.pursuit.dictionary import Dictionary

# Directions kept at each end. Their pairs hold the leakage of several paths.
_DIRECTIONS = 48
# A dictionary of at most so many atoms is scanned whole at every step.
_SMALL = 2**16
# Leading singular vectors that stand for a residual of many subcarriers.
_RANK = 4
# Atoms that are then scored on all subcarriers.
_FINALISTS = 32
# Scores that a scan holds at once.
_SCORES = 2**20


class Shortlist:
    """The best directions at each end for each of `P` residuals, and the best atom among them.

    A scan of the whole dictionary keeps the directions with the highest scores, and notes the
    highest score that it left out. Later steps look only at pairs of the kept directions, until
    none beats that score; then the dictionary is scanned again.

    Args:
        dictionary: The atoms.
        link: The link that each residual belongs to, `[P]`.
        residual: `[P, subcarriers, samples]`.
    """

    def __init__(self, dictionary: Dictionary, link: Tensor, residual: Tensor) -> None:
        self.dictionary, self.link = dictionary, link
        self._state = self._scan(link, residual)
        self._fresh = True

    def keep(self, problems: Tensor) -> None:
        """Drops all residuals but these."""
        self.link = self.link[problems]
        self._state = {name: value[problems] for name, value in self._state.items()}

    def best(self, residual: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
        """The grid points at the UD and the BS, each `[P]`, of the atom that correlates best.

        Over several subcarriers, that is the largest sum of absolute correlations. Only the
        `active` residuals are worth a new scan.
        """
        state = self._state
        score = _score(state, residual)
        stale = (active & (score.amax(1) < state["left_out"])).nonzero()[:, 0]
        if len(stale) and not self._fresh:
            renewed = self._scan(self.link[stale], residual[stale])
            for name, value in renewed.items():
                state[name][stale] = value
            score[stale] = _score(renewed, residual[stale])
        self._fresh = False

        joint = residual.shape[1] > 1
        top = score.topk(min(_FINALISTS, score.shape[1]) if joint else 1).indices
        width = state["bs_index"].shape[1]
        ud, bs = state["ud_index"].gather(1, top // width), state["bs_index"].gather(1, top % width)
        if joint:
            atoms = self.dictionary.atoms(self.link, ud, bs)
            summed = abs_square(atoms.conj().resolve_conj() @ residual.mT).sqrt_().sum(2)
            exact = summed * state["weight"].gather(1, top).sqrt()
            winner = exact.argmax(1, keepdim=True)
            ud, bs = ud.gather(1, winner), bs.gather(1, winner)
        return ud[:, 0], bs[:, 0]

    def _scan(self, link: Tensor, residual: Tensor) -> dict[str, Tensor]:
        dictionary, state = self.dictionary, {}
        if residual.shape[1] > _RANK:
            state["mixer"] = _leading_mixer(residual)
            residual = state["mixer"] @ residual
        size = dictionary.weight[0].numel()
        chunk = chunk_size(_SCORES, size, link.device)
        peaks = []
        for links, vectors in zip(link.split(chunk), residual.split(chunk), strict=True):
            score = dictionary.scan(links, vectors)
            peaks.append((score.amax(2), score.amax(1)))
        ud_peak, bs_peak = (torch.cat(each) for each in zip(*peaks, strict=True))
        (ud, ud_left_out), (bs, bs_left_out) = _split(ud_peak), _split(bs_peak)
        left_out = torch.maximum(ud_left_out, bs_left_out)

        link = link[:, None]
        return state | {
            "ud_index": ud,
            "bs_index": bs,
            "ud": dictionary.ud[link, ud],
            "bs": dictionary.bs[link, bs],
            "weight": dictionary.weight[link[..., None], ud[..., None], bs[:, None]].flatten(1),
            "left_out": left_out if size > _SMALL else torch.full_like(left_out, math.inf),
        }


def _split(peak: Tensor) -> tuple[Tensor, Tensor]:
    """The directions with the highest peaks, and the highest peak among the others."""
    kept = peak.topk(min(_DIRECTIONS, peak.shape[1])).indices
    return kept, peak.scatter(1, kept, 0).amax(1)


def _score(state: dict[str, Tensor], residual: Tensor) -> Tensor:
    """`Dictionary.scan` on the kept directions alone, `[P, pairs]`."""
    vectors = state["mixer"] @ residual if "mixer" in state else residual
    ud, bs = state["ud"], state["bs"]
    problems, _, streams, symbols = ud.shape
    vectors = vectors.conj().resolve_conj().view(problems, -1, 1, streams, symbols)
    matched = vectors[..., 0, :] * ud[:, None, :, 0]
    for stream in range(1, streams):
        matched.addcmul_(vectors[..., stream, :], ud[:, None, :, stream])
    energy = abs_square(matched.flatten(1, 2) @ bs.mT)
    return energy.view(problems, vectors.shape[1], -1).sum(1) * state["weight"]


def _leading_mixer(residual: Tensor) -> Tensor:
    """Orthonormal rows `[P, rank, K]` that keep most of the residual, by subspace iteration."""
    start = torch.arange(_RANK, device=residual.device) * residual.shape[1] // _RANK
    mixed = residual[:, start]
    for _ in range(3):
        mixer = orthonormal_rows(mixed @ residual.mH)
        mixed = mixer @ residual
    return mixer
