"""The evenly spaced subcarriers that ESPRIT finds delays on."""

import itertools

import torch
from torch import Tensor

from torchce.channel.pilot_grid import comb_step, widest_step
from torchce.receivers.interpolation import Interpolation
from torchce.system import System

# A hole is filled in only if that is all but exact, and amplifies the noise at most fourfold.
_NOISE = 1e-9
_WORST_ERROR = 4 * _NOISE


def even_subcarriers(system: System) -> range:
    """The most subcarriers that are evenly spaced, and are pilots or holes that can be filled."""
    if system.subcarriers == 1:
        raise ValueError(
            "ESPRIT at the BS finds delays, so it needs more than subcarriers=1; the full "
            "aperture, NOMP and AdaptiveEstimator take a narrowband link"
        )
    pilots = system.pilots
    run = max(*_filled_runs(system), *_sounded_runs(system), key=len)
    span, band = len(run) * run.step, pilots[-1] - pilots[0] + 1
    # The delays of a short run would be too coarse to carry the estimate across the band.
    if len(run) < 2 or span < band / 4:
        raise ValueError(
            "ESPRIT needs evenly spaced pilot_subcarriers over a quarter of their band, but the "
            f"longest such run spans {span} of {band} subcarriers; the full aperture, NOMP and "
            "AdaptiveEstimator take any set"
        )
    return run


def _filled_runs(system: System) -> list[range]:
    """The comb that holds all pilots, cut at each hole that is too wide to fill."""
    pilots, step = system.pilots, comb_step(system)
    holes = _holes(range(pilots[0], pilots[-1], step), system)
    if len(holes):
        holes = holes[Interpolation(system, holes, _NOISE).error > _WORST_ERROR]
    cuts = [pilots[0] - step, *holes.tolist(), pilots[-1] + step]
    return [range(before + step, after, step) for before, after in itertools.pairwise(cuts)]


def _sounded_runs(system: System) -> list[range]:
    """The stretches of pilots with one step, as on either side of a comb that shifts at DC."""
    runs = [range(0)]
    for step, group in itertools.groupby(itertools.pairwise(system.pilots), lambda p: p[1] - p[0]):
        pairs = list(group)
        if step <= widest_step(system):
            runs.append(range(pairs[0][0], pairs[-1][1] + 1, step))
    return runs


class EvenBand:
    """Takes samples `[..., K]` to those on `even_subcarriers`, which it keeps as `.subcarriers`."""

    def __init__(self, system: System) -> None:
        self.subcarriers = even_subcarriers(system)
        self._holes = _holes(self.subcarriers, system)
        self._fill = Interpolation(system, self._holes, _NOISE) if len(self._holes) else None

    def __call__(self, samples: Tensor) -> Tensor:
        if self._fill is not None:
            samples = samples.index_copy(-1, self._holes.to(samples.device), self._fill(samples))
        return samples[..., self.subcarriers.start : self.subcarriers.stop : self.subcarriers.step]


def _holes(subcarriers: range, system: System) -> Tensor:
    missing = sorted(set(subcarriers) - set(system.pilots))
    return torch.tensor(missing, dtype=torch.int64, device="cpu")
