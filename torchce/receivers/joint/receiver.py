"""The joint receiver: whole paths from the samples of any soundings."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from torchce.channel.paths import Paths
from torchce.channel.pilot_grid import comb_step, within_prefix
from torchce.checks import as_samples, check_finite, check_integer, check_positive, check_shape
from torchce.draw import Draw
from torchce.linalg.precision import full_precision
from torchce.linalg.regularised import energy
from torchce.radio.sounding import Sounding, checked_sounding
from torchce.receivers.grouping import Count, check_count
from torchce.receivers.joint.model import Measurements
from torchce.receivers.joint.refinement import fit_gains, with_gradient
from torchce.receivers.joint.search import Atoms, Search
from torchce.receivers.recordings import as_noise_power
from torchce.system import System, check_system

MAX_PATHS = 96
_MOST_PATHS = 1024
# The default threshold: about this chance that noise alone adds a path.
_FALSE_ALARMS = 0.02


@dataclass(frozen=True)
class SearchResult:
    """What a search found, for a scheme that goes on to another round.

    Attributes:
        paths: The estimate.
        candidates: The best peaks that were too weak to count as paths, with no gains.
        explained: The energy that the paths take from the samples, in noise powers, `[B]`.
        unexplained: What they leave beyond the noise, likewise.
        noise_std: The standard deviation of `unexplained` on noise alone.
    """

    paths: Paths
    candidates: Paths
    explained: Tensor
    unexplained: Tensor
    noise_std: float


class JointReceiver(nn.Module):
    """Newtonised orthogonal matching pursuit over both directions and the delay.

    It fits whole paths to the whitened samples of all soundings at once:

        minimise  sum_{m, k} |Y[k, m] - W[m]^H H[k] X[m]|^2  over the paths of  H

    Each pass scans the residual on a grid, adds the peaks that noise cannot explain, refits all
    paths off the grid by Gauss-Newton steps, and drops those that have become spare. The idea is
    that of Mamandipoor, Ramasamy and Madhow (IEEE Trans. Signal Processing, 2016), here in five
    dimensions. The search is discrete; the estimate has the gradient of the minimum that it finds.

    Args:
        system: The link. Paths are looked for within its cyclic prefix.
        max_paths: The most paths that it counts. `system.max_paths` does not apply.
        threshold: A multiple of the default threshold, at which noise alone adds a path to about
            one link in fifty.
        delays: At how many delays it looks for weak paths. More find weaker ones, and take longer.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=2, generator=rng)
        >>> air = torchce.Air(paths, system, snr_db=20.0, generator=rng)
        >>> precoder = torchce.PhaseShifterNetwork((16, 16, 1), bits=3, seed=1)
        >>> combiner = torchce.PhaseShifterNetwork((16, 16, 4), bits=3, seed=2)
        >>> samples = air.downlink(precoder(), combiner())
        >>> found = torchce.JointReceiver(system)(samples, air.noise_power, air.soundings)
        >>> torchce.nmse(found, paths, system) < 0.01
        tensor([True, True])
    """

    def __init__(
        self, system: System, *, max_paths: int = MAX_PATHS, threshold: float = 1.0, delays: int = 3
    ) -> None:
        super().__init__()
        check_system(system)
        self.system, self._comb_step = system, comb_step(system)
        self.max_paths = check_integer("max_paths", max_paths, 1, _MOST_PATHS)
        self.threshold = check_positive("threshold", threshold)
        self.delays = check_integer("delays", delays)

    def forward(
        self,
        samples: Sequence[Tensor | np.ndarray] | Tensor | np.ndarray,
        noise_power: float | Tensor | np.ndarray,
        soundings: Sequence[Sounding] | Sounding,
        num_paths: Count | None = None,
        start: Paths | None = None,
    ) -> Paths:
        """The paths in these samples, which may be recorded ones.

        Args:
            samples: For each sounding, `[B, K, slots, streams, symbols]`, in any one unit.
            noise_power: At each antenna, in the square of that unit; a number or `[B]`.
            soundings: What was radiated and how it was combined, in either direction.
            num_paths: The count, a number or `[B]`, if the receiver is to be told it.
            start: Paths to begin with, such as an earlier round's. Their gains are not used.

        Returns:
            The paths, with gains in the unit of the samples over that of the blocks.
        """
        return self.search(samples, noise_power, soundings, num_paths, start).paths

    @full_precision()
    def search(
        self,
        samples: Sequence[Tensor | np.ndarray] | Tensor | np.ndarray,
        noise_power: float | Tensor | np.ndarray,
        soundings: Sequence[Sounding] | Sounding,
        num_paths: Count | None = None,
        start: Paths | None = None,
    ) -> SearchResult:
        """As `forward`, with what a later round can use."""
        measured, unit = _normalized(self._measure(samples, noise_power, soundings))
        count, known = self._count(num_paths, measured), self._known(start, measured)
        # Each path has seven real unknowns, and few samples cannot hold many.
        most = min(self.max_paths, max(measured.size // 7, 1))
        threshold = self.threshold * _noise_peak(measured, self.delays)
        search = Search(threshold, most, self.delays)
        (frequencies, mask), left_out = search.run(measured, known, count)
        frequencies[..., 4] = within_prefix(frequencies[..., 4], self.system, self._comb_step)

        weights = (end for each in measured.rounds for end in each)
        if torch.is_grad_enabled() and any(it.requires_grad for it in (measured.samples, *weights)):
            frequencies = with_gradient(measured, frequencies, mask)
        fit = fit_gains(measured, frequencies, mask)
        left = energy(fit.residual.detach(), 2) / measured.noise_power
        no_gain = torch.zeros_like(left_out.mask, dtype=fit.gain.dtype)
        return SearchResult(
            paths=measured.to_paths(fit.gain * unit[:, None], frequencies, mask),
            candidates=measured.to_paths(no_gain, *left_out),
            explained=energy(measured.samples.detach(), 2) / measured.noise_power - left,
            # A path's seven real unknowns take 3.5 noise powers of noise with them.
            unexplained=left - (measured.size - 3.5 * mask.sum(1)),
            noise_std=math.sqrt(measured.size),
        )

    def extra_repr(self) -> str:
        return f"max_paths={self.max_paths}, threshold={self.threshold}, delays={self.delays}"

    def _measure(
        self,
        samples: Sequence[Tensor | np.ndarray] | Tensor | np.ndarray,
        noise_power: float | Tensor | np.ndarray,
        soundings: Sequence[Sounding] | Sounding,
    ) -> Measurements:
        rounds = [samples] if isinstance(samples, Tensor | np.ndarray) else samples
        heard = [as_samples("samples", each) for each in rounds]
        sent = list(soundings) if isinstance(soundings, Sequence) else [soundings]
        if not heard or len(heard) != len(sent):
            raise ValueError(
                f"there must be samples for each sounding, got {len(heard)} for {len(sent)}"
            )
        first = heard[0]
        check_shape(
            "samples", first, batch=None, subcarriers=None, slots=None, streams=None, symbols=None
        )
        draw = Draw(check_integer("the number of links", len(first)), first.dtype, first.device)
        sent = [checked_sounding(each, self.system, draw) for each in sent]
        for each, sounding in zip(heard, sent, strict=True):
            _, slots, _, streams = sounding.combiner.shape
            sizes = {"slots": slots, "streams": streams, "symbols": sounding.block.shape[3]}
            check_shape(
                "samples", each, batch=draw.batch, subcarriers=self.system.subcarriers, **sizes
            )
            check_finite(block=sounding.block, combiner=sounding.combiner)
        noise = as_noise_power(noise_power, first).detach()
        measured = Measurements.whitened(self.system, sent, [it.to(first) for it in heard], noise)
        if not measured.samples.sum().isfinite():
            for each in heard:
                check_finite(samples=each)
        return measured

    def _count(self, num_paths: Count | None, measured: Measurements) -> Tensor | None:
        if num_paths is None:
            return None
        device = measured.samples.device
        count, most = check_count(num_paths, len(measured), device)
        check_integer("num_paths", most, 0, self.max_paths)
        return torch.zeros(len(measured), dtype=torch.int64, device=device) + count

    def _known(self, start: Paths | None, measured: Measurements) -> Atoms | None:
        if start is None:
            return None
        if not isinstance(start, Paths) or len(start) != len(measured):
            raise ValueError(f"start must be Paths of {len(measured)} links, got {start!r:.60}")
        start = start.to(measured.samples.device, measured.samples.dtype).cleared()
        if not start.mask.shape[1]:
            return None
        return Atoms(measured.to_frequencies(start).detach(), start.mask)


def _normalized(measured: Measurements) -> tuple[Measurements, Tensor]:
    """The samples in a unit `[B]` near their own size, with rounding counted as noise."""
    peak = torch.view_as_real(measured.samples.detach()).flatten(1).abs().amax(1)
    unit = torch.maximum(peak, measured.noise_power.sqrt())
    unit = unit.where(unit > 0, 1)
    samples = measured.samples * unit.reciprocal()[:, None, None]
    rounding = torch.finfo(unit.dtype).eps ** 1.5 * energy(samples.detach(), 2).clamp_min(1)
    noise_power = torch.maximum(measured.noise_power / unit / unit, rounding)
    return replace(measured, samples=samples, noise_power=noise_power), unit


def _noise_peak(measured: Measurements, delays: int) -> float:
    """The energy `u`, in noise powers, that noise alone reaches with a chance of `_FALSE_ALARMS`.

    The match of noise is a smooth random field. Along an axis of `n` resolution cells it has
    `n sqrt(pi u / 3)` chances to peak near a height `u`, each with probability `exp(-u)`.
    """
    cells = [size for size in (*measured.sizes[:4], delays + 1) if size > 1]
    # `u` stands on both sides of that equation, so it is iterated to its fixed point.
    peak = 10.0
    for _ in range(5):
        chances = math.prod(size * math.sqrt(math.pi * peak / 3) for size in cells)
        peak = math.log(chances / _FALSE_ALARMS)
    return peak
