"""The search of a residual for its strongest paths, on a grid of all their parameters."""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from torchce.channel.pilot_grid import comb_step, delay_bins
from torchce.channel.squint import frequency_ratios, squint_phase
from torchce.channel.steering import phasor
from torchce.linalg.regularised import abs_square, energy
from torchce.receivers.joint.grid import Grid, bounded_grid, sub_bands, wave_grid
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.model import joined

# Grid points for each sample of delay.
_DELAY_OVERSAMPLING = 2
# Pairs of directions that are scored at once, for each link and delay.
_TILE = 2**14
# The atoms' norms are kept for so many tiles at most.
_MOST_TILES = 8
# A path's highest side lobe has about `log(cells) / samples` of its energy. With fewer than so many
# samples for each `log(cells)`, it could beat a path between the points of a coarse grid.
_FEW_SAMPLES = 8
# The energy at a delay stands out if it is so many standard deviations above that of the noise.
_STANDS_OUT = 2.8
# About so many rows of the grid see one path.
_ROWS_OF_A_PEAK = 6
_FEWEST_OUTPUTS, _FEWEST_DIRECTIONS = 4, 24


@dataclass(frozen=True)
class Scan:
    """How closely a pass looks at the residual.

    Attributes:
        delays: Directions are searched at so many delays, those that hold the most energy.
        peaks: The pairs of directions that are kept at each of them.
        oversampling: Grid points for each antenna, along each axis of both arrays.
        newton_steps: The Gauss-Newton steps that then take each peak off the grid.
        share: Of the directions at the receiving end, the share whose pairs are scored.
        most: The peaks that are kept of all delays together, if not all.
    """

    delays: int
    peaks: int
    oversampling: float
    newton_steps: int
    share: float = 1.0
    most: int | None = None

    def find_peaks(self, measured: Measurements, residual: Tensor) -> Tensor:
        """The parameters `[B, C, n]` at which an atom matches best.

        An atom scores `|atom^H residual|^2 / |atom|^2`. The pairs of directions are scored a few
        rows at a time, so that both ends' grids are never held whole. The rows are the directions
        at the end that received the first round.
        """
        signal, system = measured.signal, measured.signal.system
        bands = sub_bands(system)
        delays = _strongest_delays(measured, residual, self.delays * bands)
        dopplers = bounded_grid(signal, signal.time)
        snapshots, ratios = _snapshots(measured, residual, delays, dopplers, bands)

        few = measured.outputs < _FEW_SAMPLES * math.log(system.ud.antennas * system.bs.antennas)
        oversampling = max(self.oversampling, 2) if few or bands > 1 else self.oversampling
        ud, bs = (wave_grid(measured, end, oversampling, ratios) for end in ("ud", "bs"))
        # With many delays to scan, the cheaper end has the rows, whichever receives.
        bs_rows = measured.model.rounds[0].uplink
        bs_rows = bs_rows if bands == 1 else len(bs.parameters) < len(ud.parameters)
        rows, columns = (bs, ud) if bs_rows else (ud, bs)
        pairs = zip(snapshots, measured.model.rounds, strict=True)
        snapshots = [each if sent.uplink == bs_rows else each.mT for each, sent in pairs]
        weights = measured.model.weights
        score, column = _best_columns(snapshots, rows, columns, self._kept(rows), weights, bands)

        # Each row keeps its best Doppler shift. A peak's neighbours would find its path again.
        score, doppler = score.unflatten(1, (delays.shape[1], -1)).max(2)
        column = column.unflatten(1, (delays.shape[1], -1)).gather(2, doppler[:, :, None])[:, :, 0]
        score, row = _local_maxima(score, column, rows, columns, self.peaks)
        waves = rows.parameters[row], columns.parameters[column.gather(2, row)]
        delays = delays[:, :, None].expand(-1, -1, row.shape[2], -1)
        found = [*(waves[::-1] if bs_rows else waves), dopplers[doppler.gather(2, row)], delays]
        peaks = torch.cat(found, -1).flatten(1, 2)
        most = self.most or 2 * self.delays * self.peaks
        if most >= peaks.shape[1]:
            return peaks
        best = score.flatten(1).topk(most).indices
        return peaks.take_along_dim(best[..., None], 1)

    def _kept(self, rows: Grid) -> int:
        """The bound tells directions apart by how a slot's outputs differ, so it needs several."""
        outputs, count = min(each.shape[2] for each in rows.outputs), len(rows.parameters)
        share = self.share if outputs >= _FEWEST_OUTPUTS else 1
        return min(max(round(share * count), _FEWEST_DIRECTIONS), count)


def delay_stands_out(measured: Measurements, residual: Tensor) -> Tensor:
    """Whether the residual has more energy at some delay than its noise explains, `[B]`."""
    profile = _delay_profile(measured, residual, _searched_delays(measured)[1])
    excess = profile.amax(1) / measured.noise_power - measured.outputs
    return excess > _STANDS_OUT * math.sqrt(measured.outputs)


def _searched_delays(measured: Measurements) -> tuple[Tensor, Tensor]:
    """The cyclic prefix and a sample on either side: as grid points `[D]`, and as `[D, n]`."""
    signal, system = measured.signal, measured.signal.system
    size, searched = (
        _DELAY_OVERSAMPLING * system.subcarriers,
        delay_bins(system, _DELAY_OVERSAMPLING),
    )
    # Under squint, the delay at the arrays' centres differs from that at their first antennas.
    across = squint_phase(system)[0] * 2 / max(system.subcarriers - 1, 1) / (2 * math.pi)
    extra = min(round(size * across), (size - len(searched)) // 2)
    bins = torch.arange(searched.start - extra, searched.stop + extra, device=measured.unit.device)
    omega = -2 * math.pi / size * bins[:, None].to(measured.unit.dtype)
    return bins, omega[:, : len(signal.band.resolution)]


def _delay_profile(measured: Measurements, residual: Tensor, delays: Tensor) -> Tensor:
    """The energy `[B, D]` at the `delays [D, n]`, from the small covariance of each comb's taps."""
    taps = measured.model.to_taps
    spectra = taps(phasor(measured.signal.band.phase(delays)))
    profile = residual.real.new_zeros(())
    for spectrum, comb in zip(taps.by_comb(spectra), taps.by_comb(residual), strict=True):
        # In real numbers, `|s^H r|^2 = (s . r)^2 + (j s . r)^2`, and no conjugate is copied.
        both = torch.view_as_real(torch.stack([spectrum, 1j * spectrum])).flatten(2)
        pairs = torch.view_as_real(comb).flatten(2)
        matched = ((both.flatten(0, 1) @ (pairs.mT @ pairs)).unflatten(1, (2, -1)) * both).sum(
            (1, 3)
        )
        profile = profile + matched / energy(spectrum)
    return profile


def _strongest_delays(measured: Measurements, residual: Tensor, count: int) -> Tensor:
    """The `count` delays that hold the most energy, as that term's parameters, `[B, D, n]`.

    They lie at least a resolution apart. Strong squint spreads a path over many delays, which can
    make it necessary to return them all.
    """
    signal, system, over = measured.signal, measured.signal.system, _DELAY_OVERSAMPLING
    if not signal.band.resolution:
        return residual.real.new_zeros(len(residual), 1, 0)
    size, (bins, omega) = over * system.subcarriers, _searched_delays(measured)
    if sub_bands(system) > 1 and count * over >= len(bins):
        return omega.expand(len(residual), -1, -1)
    # A weak path hardly shows in that energy, and is likelier within the expected delay spread. So
    # those delays get a bonus of one standard deviation of the noise's energy.
    expected = (bins >= 0) & (bins <= over * round(system.delay_spread * system.bandwidth))
    bonus = math.sqrt(measured.outputs) * measured.noise_power[:, None] * expected
    excess = (
        _delay_profile(measured, residual, omega) - measured.outputs * measured.noise_power[:, None]
    )
    # On a beam's comb the last delays are aliases of the first, where paths are far likelier.
    combs = len(measured.model.to_taps.widths)
    if combs > 1:
        aliased = bins >= size / (combs * comb_step(system)) - over
        excess = excess.where(~aliased, excess / 4)
    profile = excess + bonus
    chosen, sounded = [], system.pilots[-1] - system.pilots[0] + 1
    for _ in range(min(count, len(bins))):
        chosen.append(profile.argmax(1, keepdim=True))
        profile = profile.masked_fill((bins - bins[chosen[-1]]).abs() < size / sounded, -math.inf)
    return omega[torch.cat(chosen, 1)]


def _snapshots(
    measured: Measurements, residual: Tensor, delays: Tensor, dopplers: Tensor, bands: int
) -> tuple[list[Tensor], Tensor]:
    """The residual matched to each delay and Doppler shift, in each sub-band.

    Returns:
        For each round the conjugates, `[B, delays * dopplers, bands * slots, streams, symbols]`
        with the symbols of each comb in turn, and the sub-bands' centres over the carrier.
    """
    model, system = measured.model, measured.signal.system
    spectra, ratios = (
        phasor(measured.signal.band.phase(delays))[:, :, None],
        residual.real.new_ones(1),
    )
    if bands > 1:
        subcarrier = torch.arange(system.subcarriers, device=residual.device)
        first, last = system.pilots[0], system.pilots[-1]
        band = ((subcarrier - first) * bands // (last - first + 1)).clamp(0, bands - 1)
        within = band == torch.arange(bands, device=residual.device)[:, None]
        spectra = spectra * within
        sounded = within & (subcarrier >= first) & (subcarrier <= last)
        ratios = (frequency_ratios(system, ratios) * sounded).sum(1) / sounded.sum(1)
    taps, factors = model.to_taps, model.symbol_factors(dopplers[None, None, :, None])
    combs = []
    for spectrum, comb in zip(taps.by_comb(taps(spectra)), taps.by_comb(residual), strict=True):
        along = (spectrum.flatten(1, 2).conj_physical() @ comb.mT).conj_physical()
        # Axes: link, delay, Doppler shift, band, slot, stream, symbol.
        rounds = model.by_round(along.unflatten(1, (-1, 1, bands)))
        if factors is not None:
            rounds = [each * it[..., None, :] for each, it in zip(rounds, factors, strict=True)]
        combs.append([each.flatten(3, 4).flatten(1, 2) for each in rounds])
    return [joined(list(each)) for each in zip(*combs, strict=True)], ratios


def _local_maxima(
    score: Tensor, column: Tensor, rows: Grid, columns: Grid, count: int
) -> tuple[Tensor, Tensor]:
    """The `count` best rows of `score [B, D, G]`, and their scores, `[B, D, count]`.

    A row does not count if an adjacent one has a higher score at an adjacent column, because both
    then see the same path.
    """
    score, row = score.topk(min(_ROWS_OF_A_PEAK * rows.shape[0] * count, score.shape[2]))
    same_path = rows.adjacent(row) & columns.adjacent(column.gather(2, row))
    # The rows are in descending order, so the higher ones lie under the diagonal.
    score, best = score.masked_fill(same_path.tril(-1).any(-1), -1).topk(min(count, row.shape[2]))
    return score, row.gather(2, best)


def _best_columns(
    snapshots: list[Tensor],
    rows: Grid,
    columns: Grid,
    kept: int,
    weights: Tensor | None,
    bands: int,
) -> tuple[Tensor, Tensor]:
    """For each snapshot and row, the best score and its column: `[B, snapshots, rows]`.

    No atom takes more than its row's direction would with a free gain in every slot. That bound
    needs no column, so it is cheap. Only the `kept` rows with the highest bounds are scored, and
    the others get 0.
    """
    # An atom's energy is the sum over slots of the product of its gains at the two ends.
    row_gain, column_gain = _slot_gains(rows.outputs), _slot_gains(columns.outputs)
    if weights is not None:
        rounds = weights.split([each.shape[1] // bands for each in rows.outputs], 1)
        row_gain = row_gain * joined([each.repeat(1, bands) for each in rounds]).square()[..., None]
    # An atom that the soundings all but miss holds only rounding, and must not be picked.
    floor = 1e-4 * (row_gain.mean(2) * column_gain.mean(2)).sum(1)[:, None, None] + 1e-30
    inverse_gain = 1 / (row_gain + 1e-20)

    size, tile = len(rows.parameters), max(_TILE // len(columns.parameters), 1)
    # Where a snapshot has only a few rows, those of several fill a tile.
    together = max(tile // size, 1) if kept == size else 1
    # Norms that several links or snapshots share are computed once.
    shared = len(row_gain) == len(column_gain) == 1 or kept == size
    all_norms = row_gain.mT @ column_gain + floor if shared and size <= _MOST_TILES * tile else None
    scores, bests = [], []
    for group in zip(*(each.split(together, 1) for each in snapshots), strict=True):
        # Axes: b link, s snapshot, m slot, i and j outputs at the two ends, g row.
        beamed = [
            torch.einsum("bsmij,bmig->bmjsg", each, outputs).flatten(3)
            for each, outputs in zip(group, rows.outputs, strict=True)
        ]
        links, _, _, width = beamed[0].shape
        chosen = torch.arange(width, device=floor.device).expand(links, -1)
        link = torch.arange(links, device=floor.device)[:, None]
        score, best = row_gain.new_zeros(links, width), torch.zeros_like(chosen)
        if kept < size:
            chosen = _slot_gains(beamed).mul_(inverse_gain).sum(1).topk(kept).indices
        for part in chosen.split(tile, 1):
            matches = (
                _product(each.flatten(1, 2), part, outputs.flatten(1, 2))
                for each, outputs in zip(beamed, columns.outputs, strict=True)
            )
            if all_norms is None:
                norms = _product(row_gain, part % size, column_gain).add_(floor)
            else:
                norms = all_norms[link % len(all_norms), part % size]
            values, indices = abs_square(reduce(Tensor.add_, matches)).div_(norms).max(-1)
            score.scatter_(1, part, values)
            best.scatter_(1, part, indices)
        scores.append(score)
        bests.append(best)
    return joined(scores).unflatten(1, (-1, size)), joined(bests).unflatten(1, (-1, size))


def _slot_gains(outputs: list[Tensor]) -> Tensor:
    """The power in each slot of all rounds, `[B or 1, slots, G]`, summed over its outputs."""
    links = max(len(each) for each in outputs)
    gains = [abs_square(each) for each in outputs]
    gains = [each[:, :, 0] if each.shape[2] == 1 else each.sum(2) for each in gains]
    return joined([each.expand(links, -1, -1) for each in gains], 1)


def _product(left: Tensor, rows: Tensor, right: Tensor) -> Tensor:
    """Each link's `rows [B, R]` of `left^T right`, for matrices `[B or 1, n, G]`."""
    chosen = left.expand(len(rows), -1, -1).gather(2, rows[:, None].expand(-1, left.shape[1], -1))
    return chosen.mT.contiguous() @ (right[0] if len(right) == 1 else right)
