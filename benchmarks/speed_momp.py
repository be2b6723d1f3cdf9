"""Runs multidimensional OMP, from a checkout of WiSeCom-Lab/SMOMP-core, on the air's samples.

That package is under the GPL and no part of torchce; this file only calls it. MOMP gets every help
that we know of: whitened samples, normalised atoms, single precision, the true number of paths, and
subcarriers reduced to the span of the cyclic prefix. Only its search is timed.
"""

import importlib
import sys
import time

import numpy as np
import torch

import torchce
from torchce.channel.steering import vandermonde
from torchce.radio.sounding import whitener

# Grid points for each antenna and for each sample of delay: of the first guess, and of the result.
COARSE, FINE = 4, 512
# Directions of the delays' span that hold less than this share of the strongest's energy are cut.
NEGLIGIBLE = 1e-8


class Momp:
    """MOMP's search for one downlink round of `system`, whose sounding all links share."""

    def __init__(self, folder, system):
        sys.path.insert(0, str(folder))
        self.package, self.system = importlib.import_module("MOMP"), system
        tones = self._tones(self._grids(COARSE)[-1])
        energy, directions = torch.linalg.eigh(tones @ tones.mH)
        self.span = directions[:, energy > NEGLIGIBLE * energy[-1]]
        self.coarse, self.fine = self._dictionaries(COARSE), self._dictionaries(FINE)

    def estimate(self, sounding, samples, count):
        """The `Paths` of each link, and the seconds that a link took."""
        whiten = whitener(sounding.combiner[0])
        measurement = self._measurement(whiten @ sounding.combiner[0].mH, sounding.block[0])
        reduced = (whiten @ samples).movedim(1, -1) @ self.span.conj().to(samples.dtype)
        guess = self.package.proj.SMOMP_greedy_proj(
            measurement, self.fine, self.coarse, normallized=False
        )
        search = self.package.mp.OMP(
            self.package.proj.SMOMP_proj(measurement, self.fine, initial=guess),
            self.package.stop.General(maxIter=count),
        )
        start = time.perf_counter()
        found = [search(link) for link in reduced.flatten(1).numpy()]
        seconds = (time.perf_counter() - start) / len(found)
        points, gains = (torch.from_numpy(np.stack(each)) for each in zip(*found, strict=True))
        ud_nu, ud_mu, bs_nu, bs_mu, delay = (
            grid[point] for grid, point in zip(self._grids(FINE), points.unbind(-1), strict=True)
        )
        ud, bs = torch.stack([ud_mu, ud_nu], -1), torch.stack([bs_mu, bs_nu], -1)
        return torchce.Paths(gains.to(torch.complex128), delay, ud, bs), seconds

    def _measurement(self, listening, block):
        """MOMP's factors, each `[samples, axes that it acts on]`, with the vertical axis first."""
        ud, bs = self.system.ud_array[::-1], self.system.bs_array[::-1]
        if len(block) == 1:
            # Every slot hears the same block, so the two ends stay apart. MOMP is fastest so.
            factors = [listening.reshape(-1, *ud), block[0].mT.reshape(-1, *bs)]
        else:
            both = listening[:, :, None, :, None] * block.mT[:, None, :, None, :]
            factors = [both.reshape(-1, *ud, *bs)]
        return [_single(each) for each in (*factors, torch.eye(self.span.shape[1]))]

    def _grids(self, density):
        """Phase steps along the UD's and the BS's vertical and horizontal axes, then delays."""
        system = self.system
        steps = [
            2 * torch.pi * torch.fft.fftfreq(density * size, dtype=torch.float64)
            for size in (*system.ud_array[::-1], *system.bs_array[::-1])
        ]
        delays = density * round(system.max_delay * system.bandwidth) + 1
        return [*steps, torch.linspace(0, system.max_delay, delays, dtype=torch.float64)]

    def _dictionaries(self, density):
        *steps, delays = self._grids(density)
        signs = (1, 1, -1, -1)
        arrays = [
            vandermonde(sign * grid, len(grid) // density)
            for sign, grid in zip(signs, steps, strict=True)
        ]
        return [_single(each) for each in (*arrays, self.span.mH @ self._tones(delays))]

    def _tones(self, delays):
        return vandermonde(self.system.phase_slope * delays, self.system.subcarriers)


def separable(sounding, combiners=6):
    """As many symbols of the same beams, but each of a few combiners hears every pilot."""
    pilots = sounding.block[:, : sounding.block.shape[1] // combiners]
    return torchce.Sounding(pilots.transpose(1, 3), sounding.combiner[:, :combiners])


def _single(matrix):
    return matrix.to(torch.complex64).resolve_conj().contiguous().numpy()
