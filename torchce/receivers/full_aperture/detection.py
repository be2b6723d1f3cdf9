"""Finding paths one at a time, on a grid of directions and delays."""

import math

import torch
from scipy.special import gammainccinv
from torch import Tensor

from torchce.channel.pilot_grid import comb_step, delay_bins
from torchce.channel.steering import grid_sizes, vandermonde
from torchce.receivers.full_aperture.refinement import PathModel
from torchce.system import System

# Grid points for each antenna along an axis, and for each sample of delay.
_OVERSAMPLING = 2
# Directions are searched only at the delays that hold the most energy.
_SHORTLIST = 12
_STEPS_AFTER_DETECTION = 3
# Rows in one padded FFT. Most of its bins are dropped, and all rows' would not stay in the cache.
_ROWS = 16
# The symbols are matched to the directions in at most so many pieces, for the same reason.
_PIECES = 4
# The default threshold: at most this chance that noise alone adds a path.
_FALSE_ALARMS = 0.02


def chance_level(system: System, array: tuple[int, int], symbols: int) -> float:
    """The detection threshold, in noise powers, that noise alone seldom exceeds on the grid.

    On noise alone, each grid point's energy over the `symbols` is gamma distributed.
    """
    directions = math.prod(grid_sizes(array, _OVERSAMPLING))
    hypotheses = directions * len(delay_bins(system, _OVERSAMPLING))
    return float(gammainccinv(symbols, _FALSE_ALARMS / hypotheses))


def above_rounding(threshold: Tensor, outputs: Tensor) -> Tensor:
    """`threshold [B]`, raised so that the rounding error of a fit is not detected as a path."""
    energy = torch.linalg.vector_norm(torch.view_as_real(outputs.detach()).flatten(1), dim=1)
    return torch.maximum(threshold, max(torch.finfo(energy.dtype).eps, 1e-10) * energy.square())


def _delay_oversampling(system: System) -> int:
    """It is higher for sparse pilots, whose side lobes could exceed a peak between two bins."""
    if system.pilot_subcarriers is None:
        return _OVERSAMPLING
    pilots, step = system.pilots, comb_step(system)
    filled = len(pilots) / len(range(pilots[0], pilots[-1] + 1, step))
    return _OVERSAMPLING if filled > 0.5 else 4 * _OVERSAMPLING


class Grid:
    """The hypotheses: directions with their unit-norm responses, and delays."""

    def __init__(self, model: PathModel, system: System) -> None:
        real, device = model.matrix.real.dtype, model.matrix.device
        sizes = grid_sizes(model.array, _OVERSAMPLING)
        axes = [2 * math.pi * torch.fft.fftfreq(n, dtype=real, device=device) for n in sizes]
        self.directions = torch.cartesian_prod(*axes)
        aperture = model.matrix.conj().unflatten(1, model.array[::-1]).mT
        responses = torch.fft.fft2(aperture, sizes).flatten(1)
        norms = torch.view_as_real(responses).square().sum((0, 2)).sqrt()
        self.matched = responses / (norms + 1e-4 * norms.max()).clamp_min(1e-30)

        oversampling = _delay_oversampling(system)
        bins, self.length = delay_bins(system, oversampling), oversampling * system.subcarriers
        self.shortlist = min(_SHORTLIST * oversampling // _OVERSAMPLING, len(bins))
        step = -2 * math.pi / self.length
        self.omegas = step * torch.arange(bins.start, bins.stop, dtype=real, device=device)
        # Makes the earliest delay an FFT's first bin.
        self.shift = (
            vandermonde(-self.omegas[:1], system.subcarriers).mT / len(system.pilots) ** 0.5
        )

    def over_delays(self, delay_responses: Tensor) -> Tensor:
        """`[B, rows, K]` matched to each delay with unit norm, `[B, delays, rows]`."""
        batch, rows, _ = delay_responses.shape
        spectrum = delay_responses.new_empty(batch, len(self.omegas), rows)
        padded = delay_responses.new_zeros(batch, min(rows, _ROWS), self.length)
        for part, place in zip(
            delay_responses.split(_ROWS, 1), spectrum.split(_ROWS, 2), strict=True
        ):
            shifted = padded[:, : part.shape[1]]
            torch.mul(part, self.shift, out=shifted[..., : part.shape[2]])
            place.copy_(torch.fft.ifft(shifted, norm="forward")[..., : len(self.omegas)].mT)
        return spectrum

    def peak(self, residual: Tensor) -> tuple[Tensor, Tensor]:
        """The best hypothesis `[B, 3]` in `residual [B, delays, M * symbols]`, and its energy."""
        profile = torch.linalg.vector_norm(torch.view_as_real(residual).flatten(2), dim=-1)
        norms, delays = profile.topk(self.shortlist)
        links = torch.arange(len(residual), device=residual.device)
        energy, direction = torch.zeros_like(norms), torch.zeros_like(delays)
        energy[:, 0], direction[:, 0] = self._best_direction(residual[links, delays[:, 0]])
        # No direction holds more than all the energy at its delay, which rules most delays out.
        contenders = norms.square() > energy[:, :1]
        contenders[:, 0].fill_(False)
        link, place = contenders.nonzero().unbind(1)
        scanned = self._best_direction(residual[link, delays[link, place]])
        energy[link, place], direction[link, place] = scanned
        energy, best = energy.max(1)
        omega = self.omegas[delays[links, best], None]
        return torch.cat([self.directions[direction[links, best]], omega], 1), energy

    def _best_direction(self, samples: Tensor) -> tuple[Tensor, Tensor]:
        """The most energy that a direction takes from `samples [S, M * symbols]`, and its index."""
        by_symbol = samples.unflatten(1, (len(self.matched), -1)).permute(2, 0, 1)
        by_symbol = by_symbol.clone(memory_format=torch.contiguous_format)
        squares = samples.real.new_zeros(len(samples), len(self.directions), 2)
        for symbols in by_symbol.tensor_split(min(len(by_symbol), _PIECES)):
            parts = torch.view_as_real(symbols @ self.matched)
            if len(parts) == 1:
                squares.addcmul_(parts[0], parts[0])
            else:
                squares += parts.square_().sum(0)
        return (squares[..., 0] + squares[..., 1]).max(1)


@torch.no_grad()
def detect(
    model: PathModel, grid: Grid, outputs: Tensor, noise: Tensor, thresholds: Tensor
) -> tuple[Tensor, Tensor]:
    """Adds the residual's strongest path and refits all, until one is under its threshold.

    Args:
        model: The model of a path's outputs.
        grid: The directions and delays to search.
        outputs: Whitened, `[B, M, symbols, K]`.
        noise: Its power, `[B]`.
        thresholds: The energy that each candidate has to exceed, `[B, L]`.

    Returns:
        The frequencies `[B, L, 3]`, and the energy of each candidate that was tried, `[B, L]`.
    """
    frequencies = thresholds.new_zeros(*thresholds.shape, 3)
    energies = torch.zeros_like(thresholds)
    links, found = torch.arange(len(outputs), device=outputs.device), frequencies[:, :0]
    residual = grid.over_delays(outputs.flatten(1, 2))
    profiles, signatures = residual[..., :0].clone(), residual[:, :0].clone()
    for count in range(thresholds.shape[1]):
        if count:
            # One product in place gives back the last fit and takes away the new one.
            last_profiles, last_signatures = profiles, signatures
            space, delay_responses = model.atoms(found)
            amplitudes = model.amplitudes(outputs, noise, space, delay_responses)
            profiles = grid.over_delays(delay_responses)
            signatures = (space[..., None] * amplitudes[:, :, None]).flatten(2)
            residual.baddbmm_(
                torch.cat([last_profiles, -profiles], 2),
                torch.cat([last_signatures, signatures], 1),
            )
        candidate, energy = grid.peak(residual)
        energies[links, count] = energy
        found = torch.cat([found, candidate[:, None]], 1)
        active = (energy > thresholds[links, count]).nonzero()[:, 0]
        if len(active) == 0:
            break
        if len(active) < len(links):
            links, found, outputs, noise = (each[active] for each in (links, found, outputs, noise))
            residual, profiles, signatures = residual[active], profiles[active], signatures[active]
        for _ in range(_STEPS_AFTER_DETECTION):
            found = model.step(outputs, noise, found)
        frequencies[links, : count + 1] = found
    return frequencies, energies
