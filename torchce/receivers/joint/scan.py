"""The search of a residual for its strongest paths, on a grid of delays and directions."""

import math
from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from torchce.channel.pilot_grid import delay_bins
from torchce.linalg.regularised import abs_square, energy
from torchce.receivers.joint.model import Measurements
from torchce.receivers.joint.responses import real_response, weigh

# Grid points for each sample of delay.
_DELAY_OVERSAMPLING = 2
# Pairs of directions that are scored at once, for each link and delay.
_TILE = 2**14
# A path's highest side lobe has about `log(cells) / samples` of its energy. With fewer than so many
# samples for each `log(cells)`, it could beat a path between the points of a coarse grid.
_FEW_SAMPLES = 8
_FEWEST_OUTPUTS, _FEWEST_DIRECTIONS = 4, 24


@dataclass(frozen=True)
class Scan:
    """How closely a pass looks at the residual.

    Attributes:
        delays: Directions are searched at so many delays, those that hold the most energy.
        peaks: The pairs of directions that are kept at each of them.
        oversampling: Grid points for each antenna, along each axis of both arrays.
        newton_steps: The Gauss-Newton steps that then take each peak off the grid.
        share: Of the directions at the `rx` end, the share whose pairs are scored.
    """

    delays: int
    peaks: int
    oversampling: float
    newton_steps: int
    share: float = 1.0

    def find_peaks(self, measured: Measurements, residual: Tensor) -> Tensor:
        """The frequencies `[B, at most delays * peaks, 5]` at which an atom matches best.

        An atom scores `|atom^H residual|^2 / |atom|^2`. The pairs of directions are scored a few
        rows at a time, so that both ends' grids are never held whole.
        """
        omega, snapshots = _strongest_delays(measured, residual, self.delays)
        cells = math.prod(measured.sizes[:4])
        few = residual.shape[1] < _FEW_SAMPLES * math.log(cells)
        oversampling = max(self.oversampling, 2) if few else self.oversampling
        rx, tx = (_grid(end.array, oversampling, omega) for end in measured.ends)
        rx_grid_shape = rx.shape[:2]
        rx, tx = rx.flatten(0, 1), tx.flatten(0, 1)
        # The bound tells directions apart by how a slot's outputs differ, so it needs several.
        outputs = min(each.rx.shape[3] for each in measured.rounds)
        share = self.share if outputs >= _FEWEST_OUTPUTS else 1
        kept = min(max(round(share * len(rx)), _FEWEST_DIRECTIONS), len(rx))
        score, best_tx = _best_tx_directions(measured, snapshots, rx, tx, kept)
        # A peak's neighbours would find the same path again. The grid wraps round.
        image = pad(score.unflatten(-1, rx_grid_shape), (1, 1, 1, 1), "circular")
        is_peak = score >= max_pool2d(image, 3, 1).flatten(2)
        rows = score.where(is_peak, -1).topk(min(self.peaks, len(rx))).indices
        delay = omega[..., None, None].expand(*rows.shape, 1)
        return torch.cat([rx[rows], tx[best_tx.gather(2, rows)], delay], -1).flatten(1, 2)


def _strongest_delays(
    measured: Measurements, residual: Tensor, count: int
) -> tuple[Tensor, Tensor]:
    """The tones `[B, T]` that hold the most energy, and the residual matched to them, `[B, M, T]`.

    They lie in the cyclic prefix or within a sample of it, and at least a resolution apart.
    """
    system, over = measured.system, _DELAY_OVERSAMPLING
    size = over * system.subcarriers
    searched = delay_bins(system, over)
    bins = torch.arange(searched.start, searched.stop, device=residual.device)
    omega = -2 * math.pi / size * bins.to(residual.real.dtype)
    tones = measured.tones(omega)
    # The energy at each delay, from the taps' small covariance.
    profile = torch.linalg.vecdot(tones.conj(), tones.conj() @ (residual.mT @ residual.conj())).real
    # A weak path hardly shows in that energy, and is likelier within the expected delay spread. So
    # those delays get a bonus of one standard deviation of the noise's energy.
    expected = (bins >= 0) & (bins <= over * round(system.delay_spread * system.bandwidth))
    bonus = math.sqrt(residual.shape[1]) * measured.noise_power[:, None] * expected
    profile = profile / energy(tones) + bonus
    chosen = []
    for _ in range(min(count, len(bins))):
        chosen.append(profile.argmax(1, keepdim=True))
        close = (bins - bins[chosen[-1]]).abs() < size / measured.sizes[4]
        profile = profile.masked_fill(close, -1)
    places = torch.cat(chosen, 1)
    return omega[places], residual @ tones[places].mH


def _grid(array: tuple[int, int], oversampling: float, like: Tensor) -> Tensor:
    """Phase steps all round both axes of an array, `[vertical, horizontal, 2]`."""
    sizes = [1 if n == 1 else round(oversampling * n) for n in array]
    axes = [2 * math.pi * torch.fft.fftfreq(n, dtype=like.dtype, device=like.device) for n in sizes]
    return torch.stack(torch.meshgrid(*axes, indexing="xy"), -1)


def _best_tx_directions(
    measured: Measurements, snapshots: Tensor, rx: Tensor, tx: Tensor, kept: int
) -> tuple[Tensor, Tensor]:
    """For each delay and `rx` direction, the best score and its `tx` direction: `[B, T, rx]`.

    No atom takes more than its `rx` direction would with a free gain in every slot. That bound
    needs no `tx` direction, so it is cheap. Only the `kept` directions with the highest bounds are
    scored, and the others get 0.
    """
    rx_response, tx_response = (
        real_response(grid, end.array)[None]
        for grid, end in zip((rx, tx), measured.ends, strict=True)
    )
    # Each round's outputs, `[B or 1, slots, outputs, directions]`.
    heard = [weigh(each.rx, rx_response).movedim(1, -1).contiguous() for each in measured.rounds]
    sent = [weigh(each.tx, tx_response).movedim(1, -1) for each in measured.rounds]
    # An atom's energy is the sum over slots of the product of its gains at the two ends.
    rx_gain, tx_gain = _slot_gains(heard), _slot_gains(sent)
    # An atom that the soundings all but miss holds only rounding, and must not be picked.
    floor = 1e-4 * (rx_gain.mean(2) * tx_gain.mean(2)).sum(1)[:, None, None] + 1e-30
    weight = 1 / (rx_gain + 1e-20)

    score = rx.new_zeros(snapshots.shape[2], len(measured), len(rx))
    best = torch.zeros_like(score, dtype=torch.int64)
    for delay, snapshot in enumerate(snapshots.conj_physical().unbind(2)):
        # Axes: b link, m slot, i and j outputs at the two ends, g rx direction.
        beamed = [
            torch.einsum("bmij,bmig->bmjg", y, at_rx)
            for y, at_rx in zip(measured.by_round(snapshot), heard, strict=True)
        ]
        bound = _slot_gains(beamed).mul_(weight).sum(1)
        for rows in bound.topk(kept).indices.split(max(_TILE // len(tx), 1), 1):
            matches = (
                _product(each.flatten(1, 2), rows, at_tx.flatten(1, 2))
                for each, at_tx in zip(beamed, sent, strict=True)
            )
            norms = _product(rx_gain, rows, tx_gain).add_(floor)
            values, indices = abs_square(reduce(Tensor.add_, matches)).div_(norms).max(-1)
            score[delay].scatter_(1, rows, values)
            best[delay].scatter_(1, rows, indices)
    return score.transpose(0, 1), best.transpose(0, 1)


def _slot_gains(outputs: list[Tensor]) -> Tensor:
    """The power in each slot of all rounds, `[B or 1, slots, G]`, summed over its outputs."""
    links = max(len(each) for each in outputs)
    gains = [abs_square(each) for each in outputs]
    gains = [each[:, :, 0] if each.shape[2] == 1 else each.sum(2) for each in gains]
    return gains[0] if len(gains) == 1 else torch.cat([it.expand(links, -1, -1) for it in gains], 1)


def _product(left: Tensor, rows: Tensor, right: Tensor) -> Tensor:
    """Each link's `rows [B, R]` of `left^T right`, for matrices `[B or 1, n, G]`."""
    chosen = left.expand(len(rows), -1, -1).gather(2, rows[:, None].expand(-1, left.shape[1], -1))
    return chosen.mT.contiguous() @ (right[0] if len(right) == 1 else right)
