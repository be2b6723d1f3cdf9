"""Converts a file's rays to `Paths`, in the arrays' frames and within the cyclic prefix.

The paths keep the file's order, and a repeated path counts twice. Links with fewer paths than the
maximum are padded.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch

from torchce.channel.files import facing, limits
from torchce.channel.files.groups import group_links
from torchce.channel.files.line_of_sight import with_ranges
from torchce.channel.files.nodes import choose_links
from torchce.channel.files.options import Options
from torchce.channel.files.rays import Rays
from torchce.channel.files.report import Report
from torchce.channel.files.window import greatest, least, power_shares, window_start
from torchce.channel.paths import OPTIONAL_FIELDS, Paths
from torchce.system import System

_OTHER_PAIRS = "between other nodes than a BS and a user, or the other way round"


def rays_to_paths(
    rays: Rays, source: str, system: System, options: Options, dtype: torch.dtype
) -> tuple[Paths, Report]:
    """The links that have a path left, and the report of what was dropped."""
    if not len(rays.link):
        raise ValueError(
            "; ".join([f"none of its {rays.links:,} links has a path", *rays.warnings])
        )
    rays, optional = _optional_fields(rays, system, options)
    chosen, node_warnings = choose_links(rays, options)
    strongest = rays.first_by(-abs(rays.gain))
    bs, ud = views = [facing.view(rays, strongest, options, end) for end in ("bs", "ud")]
    strongest = strongest[chosen[rays.link[strongest]]]

    path_filter = _PathFilter(rays)
    path_filter.drop(_OTHER_PAIRS, ~chosen[rays.link])
    if not options.keep_behind:
        for view in views:
            why = f"behind the {view.end.upper()}'s panel"
            path_filter.drop(why, view.behind[path_filter.kept], facing.advice(rays, views))
    if not len(path_filter.kept):
        raise ValueError(f"every path lies behind a panel; {facing.advice(rays, views)}")
    _keep_window(path_filter, system.max_delay)
    if options.max_paths is not None:
        _keep_strongest(path_filter, options.max_paths)

    kept = path_filter.kept
    links, row = np.unique(rays.link[kept], return_inverse=True)
    gain = _scaled(rays.gain[kept], row, options.normalize, dtype)
    delay = rays.delay[kept] - least(row, rays.delay[kept])
    scale = "each link is scaled to unit power" if options.normalize else "gains are the file's"
    report = Report(
        source,
        rays.format,
        links_read=rays.links,
        paths_read=len(rays.link) + rays.incomplete,
        links=torch.from_numpy(links),
        groups=torch.from_numpy(group_links(rays, links)),
        dropped_paths={"with a missing or infinite value": rays.incomplete} | path_filter.counts(),
        dropped_links={
            _OTHER_PAIRS: int((~chosen).sum()),
            "with no path in the file": int(chosen.sum()) - len(strongest),
            "with no path left": len(strongest) - len(links),
        },
        notes=(
            *rays.notes,
            f"{bs}; {ud}",
            f"delays count from the first kept arrival, and {scale}",
        ),
        warnings=(
            *rays.warnings,
            *node_warnings,
            *facing.orientation_warnings(rays, views, strongest, options),
            *path_filter.losses(rays.link[strongest]),
        ),
        power_kept=torch.from_numpy(path_filter.power_kept()[links]),
    )
    # `H` holds the conjugate of the BS's response, hence its sign.
    real = {"ud": math.pi * ud.direction[kept, 1:], "bs": -math.pi * bs.direction[kept, 1:]}
    real |= {"delay": delay} | {name: values[kept] for name, values in optional.items()}
    return _pad(row, dtype, gain, real), report


def _optional_fields(
    rays: Rays, system: System, options: Options
) -> tuple[Rays, dict[str, np.ndarray]]:
    """The Doppler shifts and the ranges that are asked for, and the rays with what to report."""
    fields: dict[str, np.ndarray] = {}
    if options.doppler:
        if rays.doppler is None:
            raise ValueError(
                f"doppler=True, but it ({rays.format}) has no Doppler shifts; save Sionna's "
                "paths.doppler as 'doppler', give a table a column doppler_hz, or pass a data set "
                "of deepmimo.load with its velocities set"
            )
        fields["doppler"] = rays.doppler
        if not rays.doppler.any():
            rays = rays.warning("every Doppler shift is 0; set the velocities in the ray tracer")
    if system.min_range is not None:
        rays, ranges = with_ranges(rays, system)
        fields |= {"ud_range": ranges, "bs_range": ranges}
    return rays, fields


class _PathFilter:
    """The paths that are still kept, and why each of the others was dropped."""

    def __init__(self, rays: Rays) -> None:
        self.rays, self.kept = rays, np.arange(len(rays.link))
        self._power = power_shares(rays.link, rays.gain)
        self._dropped: dict[str, tuple[np.ndarray, str]] = {}

    def drop(self, why: str, which: np.ndarray, advice: str = "") -> None:
        """Drops those of the kept paths for which `which` is true."""
        self._dropped[why], self.kept = (self.kept[which], advice), self.kept[~which]

    def counts(self) -> dict[str, int]:
        return {why: len(paths) for why, (paths, _) in self._dropped.items()}

    def power_kept(self) -> np.ndarray:
        return self._share(self.kept).clip(max=1)

    def losses(self, links: np.ndarray) -> Iterator[str]:
        """A warning, with the main cause, if any of `links` has lost most of its power."""
        poor = links[self.power_kept()[links] < 0.5 - 1e-9]
        if len(poor):
            lost = {why: self._share(it)[poor].sum() for why, (it, _) in self._dropped.items()}
            why = max(lost, key=lost.__getitem__)
            yield (
                f"{len(poor):,} of {len(links):,} links lost most of their power, mainly in paths "
                f"{why} (the first is link {poor[0]}); {self._dropped[why][1]}"
            )

    def _share(self, paths: np.ndarray) -> np.ndarray:
        return np.bincount(self.rays.link[paths], self._power[paths], self.rays.links)


def _keep_window(path_filter: _PathFilter, prefix: float) -> None:
    rays, kept = path_filter.rays, path_filter.kept
    link, delay, length = rays.link[kept], rays.delay[kept], prefix * (1 + 1e-9)
    start = window_start(link, delay, power_shares(link, rays.gain[kept]), length)
    early, late, advice = delay < start, delay > start + length, "lengthen the cyclic_prefix"
    path_filter.drop("too early to share the cyclic prefix with stronger ones", early, advice)
    path_filter.drop(f"past the cyclic prefix of {prefix * 1e9:.4g} ns", late[~early], advice)


def _keep_strongest(path_filter: _PathFilter, count: int) -> None:
    link = path_filter.rays.link[path_filter.kept]
    size = abs(path_filter.rays.gain[path_filter.kept])
    by_link_then_strength = np.lexsort((-size, link))
    weak = np.empty(len(link), dtype=bool)
    weak[by_link_then_strength] = _columns(link) >= count
    path_filter.drop(f"beyond the strongest {count}", weak, "raise max_paths")


def _scaled(gain: np.ndarray, row: np.ndarray, normalize: bool, dtype: torch.dtype) -> np.ndarray:
    if normalize:
        gain = gain / greatest(row, abs(gain))
        gain /= np.sqrt(np.bincount(row, abs(gain) ** 2))[row]
    limit = torch.finfo(dtype)
    if not limit.tiny <= (largest := abs(gain).max()) <= limit.max:
        raise ValueError(
            f"its largest gain, {largest:g}, is out of range for {dtype}; set normalize=True"
        )
    return gain


def _columns(row: np.ndarray) -> np.ndarray:
    """The position of each entry among those of its row; `row` ascends."""
    counts = np.bincount(row)
    return np.arange(len(row)) - (counts.cumsum() - counts)[row]


def _pad(
    row: np.ndarray, dtype: torch.dtype, gain: np.ndarray, real: dict[str, np.ndarray]
) -> Paths:
    """Paths with a link in each `row`. `real` holds their other fields by name."""
    column = _columns(row)
    shape = (int(row[-1]) + 1, int(column.max()) + 1)
    if math.prod(shape) > limits.MAX_PATHS:
        raise ValueError(
            f"padding {shape[0]:,} links to the {shape[1]:,} paths of the fullest passes the "
            f"limit of {limits.MAX_PATHS:,} entries; set max_paths"
        )
    index = (torch.from_numpy(row), torch.from_numpy(column))

    def padded(values: np.ndarray, dtype: torch.dtype, blank: float = 0) -> torch.Tensor:
        flat = torch.from_numpy(values).to(dtype)
        return flat.new_full((*shape, *flat.shape[1:]), blank).index_put_(index, flat)

    fields = {
        name: padded(values, dtype.to_real(), OPTIONAL_FIELDS.get(name, 0))
        for name, values in real.items()
    }
    mask = padded(np.ones(len(row), dtype=bool), torch.bool)
    return Paths(padded(gain, dtype), mask=mask, **fields)
