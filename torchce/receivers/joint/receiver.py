"""The joint receiver: whole paths from the samples of any soundings."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn

from torchce.channel.paths import Paths
from torchce.channel.pilot_grid import comb_step, within_prefix
from torchce.channel.signal_model import SignalModel
from torchce.checks import (
    check_boolean,
    check_finite,
    check_integer,
    check_positive,
)
from torchce.linalg.precision import full_precision
from torchce.linalg.regularised import energy
from torchce.radio.sounding import Sounding
from torchce.receivers.grouping import Count, check_count
from torchce.receivers.joint.diffuse import with_weak_rays
from torchce.receivers.joint.fit import Fit, fit_gains
from torchce.receivers.joint.measurements import Measurements
from torchce.receivers.joint.recording import has_failed, synchronise
from torchce.receivers.joint.refinement import with_gradient
from torchce.receivers.joint.search import Search
from torchce.receivers.joint.support import Support
from torchce.receivers.joint.threshold import noise_peak
from torchce.receivers.recordings import as_rounds
from torchce.system import System, check_system


class _PerBeam(int):
    """A default that grows with the transmit beams, unlike the same number when it is given."""


MAX_PATHS = _PerBeam(96)
_MOST_PATHS = 1024


@dataclass(frozen=True)
class SearchResult:
    """What a search found, for a scheme that goes on to another round.

    Attributes:
        paths: The estimate.
        candidates: The best peaks that were too weak to count as paths, with no gains.
        explained: The energy that the paths take from the samples, in noise powers, `[B]`.
        unexplained: What they leave beyond the noise, likewise.
        noise_std: The standard deviation of `unexplained` on noise alone.
        failed: Whether the fit left far more than the noise, or stopped at `max_paths`, `[B]`.
        noise_power: As it was given or estimated, `[B]`.
    """

    paths: Paths
    candidates: Paths
    explained: Tensor
    unexplained: Tensor
    noise_std: float
    failed: Tensor
    noise_power: Tensor


class JointReceiver(nn.Module):
    """Newtonised orthogonal matching pursuit over both directions and the delay.

    It fits whole paths to the whitened samples of all soundings at once:

        minimise  sum_{m, k} |Y[k, m] - W[m]^H H[k] X[m]|^2  over the paths of  H

    Each pass scans the residual on a grid, adds the peaks that noise cannot explain, refits all
    paths off the grid by Gauss-Newton steps, and drops those that have become spare. The idea is
    that of Mamandipoor, Ramasamy and Madhow (IEEE Trans. Signal Processing, 2016), here over all
    parameters of a path. The system says which those are: with `min_range` a range at each end,
    and with `max_speed` or a carrier offset a Doppler shift. Under phase noise each symbol also has
    a phase. The search is discrete; the estimate has the gradient of the minimum that it finds.

    It warns once when a fit fails, except while gradients are recorded for training.

    Args:
        system: The link. Paths are looked for within the length of its cyclic prefix.
        max_paths: The most paths that it estimates. If it is not given, each transmit beam of a
            symbol allows 96. `system.max_paths` does not apply.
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
        self,
        system: System,
        *,
        max_paths: int = MAX_PATHS,
        threshold: float = 1.0,
        delays: int = 3,
    ) -> None:
        super().__init__()
        check_system(system)
        self.system, self._comb_step = system, comb_step(system)
        self.max_paths = check_integer("max_paths", max_paths, 1, _MOST_PATHS)
        self._cap = max_paths if isinstance(max_paths, _PerBeam) else self.max_paths
        self.threshold = check_positive("threshold", threshold)
        self.delays = check_integer("delays", delays)
        self.warns = True
        # A scheme that aims its next round by the result needs the weak peaks, and may stop early.
        self.plans_a_round = False

    def forward(
        self,
        samples: Sequence[Tensor | np.ndarray] | Tensor | np.ndarray,
        noise_power: float | Tensor | np.ndarray | None,
        soundings: Sequence[Sounding] | Sounding,
        num_paths: Count | None = None,
        start: Paths | None = None,
        *,
        synchronised: bool = False,
    ) -> Paths:
        """The paths in these samples, which may be recorded ones.

        Args:
            samples: For each sounding, `[B, K, slots, streams, symbols]`, in any one unit.
            noise_power: At each antenna, in the square of that unit; a number or `[B]`. `None`
                estimates it from the delays outside the cyclic prefix.
            soundings: The pilots and combiners, in either direction.
            num_paths: The number of paths, a number or `[B]`, if the receiver is to know it.
            start: Paths to begin with, such as an earlier round's. Their gains are not used.
            synchronised: Whether the cyclic prefix is known to start at a delay of 0. Otherwise
                each link's timing offset is found, and is part of the delays returned. That
                needs one transmit beam a symbol; with several, the timing must be known.

        Returns:
            The paths, with gains in the unit of the samples over that of the pilots.
        """
        return self.search(
            samples, noise_power, soundings, num_paths, start, synchronised=synchronised
        ).paths

    @full_precision()
    def search(
        self,
        samples: Sequence[Tensor | np.ndarray] | Tensor | np.ndarray,
        noise_power: float | Tensor | np.ndarray | None,
        soundings: Sequence[Sounding] | Sounding,
        num_paths: Count | None = None,
        start: Paths | None = None,
        *,
        synchronised: bool = False,
    ) -> SearchResult:
        """As `forward`, with `.failed` and `.noise_power` for each link beside its `.paths`."""
        check_boolean("synchronised", synchronised)
        received, sent = as_rounds(samples, soundings, self.system)
        received, noise_power, offset = synchronise(
            self.system, received, noise_power, sent, synchronised
        )
        measured = Measurements.whitened(self.system, sent, received, noise_power)
        if not measured.samples.sum().isfinite():
            for each in received:
                check_finite(samples=each)
        count, known = self._count(num_paths, measured), self._known(start, measured, offset)
        signal = measured.signal
        # With its gain, each path has so many real unknowns, and few samples cannot hold many.
        unknowns = signal.size + 2
        cap = path_cap(self._cap, max(each.tx_beams for each in sent))
        most = min(cap, max(measured.size // unknowns, 1))
        search = Search(
            self.threshold * noise_peak(signal, self.delays), most, self.delays, self.plans_a_round
        )
        solution, left_out = search.run(measured, known, count)
        measured, (parameters, mask) = solution.applied(measured), solution.support
        if signal.band.resolution:
            parameters[..., -1] = within_prefix(parameters[..., -1], self.system, self._comb_step)

        weights = (end for each in measured.model.rounds for end in (each.ud, each.bs))
        if torch.is_grad_enabled() and any(it.requires_grad for it in (measured.samples, *weights)):
            measured, parameters = with_gradient(measured, parameters, mask)
        fit = fit_gains(measured, parameters, mask)
        if self.system.hardware.cfo and not self.system.max_speed:
            parameters = _with_common_shift(signal, fit)
            fit = fit_gains(measured, parameters, mask)
        capped = (mask.sum(1) >= most) & (count is None)
        if count is None and not self.plans_a_round:
            fit = with_weak_rays(measured, fit, search.threshold, most)
        parameters, mask = fit.parameters, fit.mask
        left = energy(fit.residual.detach(), 2) / measured.noise_power
        explained = energy(measured.samples.detach(), 2) / measured.noise_power - left
        # Each real unknown takes half a noise power of noise with it.
        unexplained = left - (measured.size - unknowns / 2 * mask.sum(1))
        failed = has_failed(explained, unexplained, measured.size) | measured.outside
        if not fit.gain.requires_grad and not self.plans_a_round:
            self._warn_once(failed, capped, most)

        no_gain = torch.zeros_like(left_out.mask, dtype=fit.gain.dtype)
        paths = signal.to_paths(fit.gain * measured.unit[:, None], parameters, mask)
        return SearchResult(
            paths=_delayed(paths, offset),
            candidates=_delayed(signal.to_paths(no_gain, *left_out), offset),
            explained=explained,
            unexplained=unexplained,
            noise_std=math.sqrt(measured.size),
            failed=failed | capped,
            noise_power=noise_power,
        )

    def extra_repr(self) -> str:
        return f"max_paths={self.max_paths}, threshold={self.threshold}, delays={self.delays}"

    def _warn_once(self, failed: Tensor, capped: Tensor, most: int) -> None:
        if not self.warns or not (failed | capped).any():
            return
        self.warns = False
        warnings.warn(
            f"of {len(failed)} links, the joint receiver left far more than the noise on "
            f"{int(failed.sum())} and stopped at its cap of {most} paths on {int(capped.sum())}. "
            "Likely causes are a noise_power that is too low, a channel richer than max_paths, "
            "paths outside the cyclic prefix, and what the system does not announce: beam_squint, "
            "min_range, max_speed, hardware, or errors of the antennas. The result's .failed marks "
            "these links",
            stacklevel=2,
        )

    def _count(self, num_paths: Count | None, measured: Measurements) -> Tensor | None:
        if num_paths is None:
            return None
        device = measured.samples.device
        count, most = check_count(num_paths, len(measured), device)
        check_integer("num_paths", most, 0, self.max_paths)
        return torch.zeros(len(measured), dtype=torch.int64, device=device) + count

    def _known(
        self, start: Paths | None, measured: Measurements, offset: Tensor | None
    ) -> Support | None:
        if start is None:
            return None
        if not isinstance(start, Paths) or len(start) != len(measured):
            raise ValueError(f"start must be Paths of {len(measured)} links, got {start!r:.60}")
        start = start.to(measured.samples.device, measured.samples.dtype).cleared()
        if not start.mask.shape[1]:
            return None
        start = _delayed(start, None if offset is None else -offset)
        return Support(measured.signal.parameters_of(start).detach(), start.mask)


def path_cap(max_paths: int, tx_beams: int) -> int:
    """The most paths of a link: `max_paths` if it was given, and else the default for each beam."""
    return min(max_paths * tx_beams, _MOST_PATHS) if isinstance(max_paths, _PerBeam) else max_paths


def _with_common_shift(signal: SignalModel, fit: Fit) -> Tensor:
    """The parameters with one Doppler shift for all paths: that of the carrier offset."""
    ud, bs, time, band = signal.split(fit.parameters)
    power = fit.gain.detach().abs().square()[..., None]
    common = (power * time).sum(1, keepdim=True) / (power.sum(1, keepdim=True) + 1e-30)
    return torch.cat([ud, bs, common.expand_as(time), band], -1)


def _delayed(paths: Paths, seconds: Tensor | None) -> Paths:
    return (
        paths
        if seconds is None
        else replace(paths, delay=paths.delay + seconds[:, None] * paths.mask)
    )
