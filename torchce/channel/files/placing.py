"""Places the two arrays among a file's rays, and keeps the paths that the system can hold."""

import math

import numpy as np
import torch

from torchce.channel.files import geometry, limits
from torchce.channel.files.groups import group_links
from torchce.channel.files.options import Options
from torchce.channel.files.rays import Rays
from torchce.channel.files.report import Report
from torchce.channel.paths import Paths
from torchce.system import System

# A path in the plane of a panel stays in front of it when its angles are rounded to single.
_GRAZING = -1e-6


def place(
    rays: Rays, source: str, system: System, options: Options, dtype: torch.dtype
) -> tuple[Paths, Report]:
    """The links that keep a path, and the account of everything else."""
    if not len(rays.link):
        raise ValueError(
            "; ".join([f"none of its {rays.links:,} links has a path", *rays.warnings])
        )
    size = abs(rays.gain)
    # Strongest first within each link, so that a link's first entry is its strongest path.
    by_size = np.lexsort((-size, rays.link))
    strongest = by_size[np.flatnonzero(np.diff(rays.link, prepend=-1))]
    keep = np.ones(len(size), dtype=bool)
    dropped = {"with a missing or infinite value": rays.incomplete}

    def drop(why: str, paths: np.ndarray) -> None:
        dropped[why] = int((keep & paths).sum())
        keep[paths] = False

    seen, notes, unstated = {}, [], []
    for end in ("bs", "ud"):
        orientation, seen[end] = _view(rays, strongest, options, end)
        notes.append(f"the {end.upper()} {geometry.describe(orientation or (0, 0, 0))}")
        if orientation is None:
            unstated.append(end)
        if not options.keep_behind:
            drop(f"behind the {end.upper()}'s panel", seen[end][:, 0] < _GRAZING)
    warnings = _check_facing(seen, strongest, unstated, options.keep_behind)

    delay = rays.delay - _least(rays.delay, rays, keep)
    late = delay > system.max_delay * (1 + 1e-9)
    drop(f"past the cyclic prefix of {system.max_delay * 1e9:.4g} ns", late)
    if options.max_paths is not None:
        kept = by_size[keep[by_size]]
        weak = np.zeros_like(keep)
        weak[kept] = _columns(rays.link[kept]) >= options.max_paths
        drop(f"beyond the strongest {options.max_paths}", weak)
        delay = rays.delay - _least(rays.delay, rays, keep)
    if not keep.any():
        raise ValueError(
            "every path lies behind a panel; set bs_orientation and ud_orientation to "
            f"{geometry.CHOICES}, or keep_behind=True"
        )

    links, row = np.unique(rays.link[keep], return_inverse=True)
    gain = rays.gain[keep]
    if options.normalize:
        # Dividing by the largest gain first keeps the squares from underflowing.
        gain = gain / -_least(-size, rays, keep)[keep]
        gain /= np.sqrt(np.bincount(row, abs(gain) ** 2))[row]
    limit = torch.finfo(dtype)
    if not limit.tiny <= (largest := abs(gain).max()) <= limit.max:
        raise ValueError(
            f"its largest gain, {largest:g}, is out of range for {dtype}; set normalize=True"
        )
    notes.append(
        "delays count from the first arrival, and "
        + ("each link is scaled to unit power" if options.normalize else "gains are the file's")
    )
    # `H` holds the conjugate of the BS's response, hence its sign.
    ud, bs = math.pi * seen["ud"][keep, 1:], -math.pi * seen["bs"][keep, 1:]
    report = Report(
        source,
        rays.format,
        links_read=rays.links,
        paths_read=len(keep) + rays.incomplete,
        links=torch.from_numpy(links),
        groups=torch.from_numpy(group_links(rays, links)),
        dropped_paths=dropped,
        dropped_links={
            "with no path in the file": rays.links - len(strongest),
            "with no path left": len(strongest) - len(links),
        },
        notes=(*rays.notes, "; ".join(notes[:2]), *notes[2:]),
        warnings=rays.warnings + warnings,
    )
    return _pad(row, dtype, gain, delay[keep], ud, bs), report


def _view(
    rays: Rays, strongest: np.ndarray, options: Options, end: str
) -> tuple[list | str | None, np.ndarray]:
    """One end's orientation, if anyone states it, and the paths' directions in its frame."""
    sends = options.transmitter == end
    angles = rays.departure if sends else rays.arrival
    orientation = getattr(options, f"{end}_orientation")
    if orientation is None:
        orientation = rays.tx_orientation if sends else rays.rx_orientation
    towards = np.zeros((rays.links, 2))
    towards[rays.link[strongest]] = angles[strongest]
    turns = geometry.orient(
        f"{end}_orientation", (0, 0, 0) if orientation is None else orientation, towards
    )
    stated = orientation if orientation is None or isinstance(orientation, str) else [turns]
    return stated, geometry.local_direction(angles, turns, rays.link)


def _check_facing(
    seen: dict[str, np.ndarray], strongest: np.ndarray, unstated: list[str], keep_behind: bool
) -> tuple[str, ...]:
    """Warns of an orientation, assumed or chosen, that looks away from most links."""
    behind = {end: direction[strongest, 0] < _GRAZING for end, direction in seen.items()}

    def lost(ends: list[str]) -> int:
        return int(np.any([behind[end] for end in ends], 0).sum())

    share = "the strongest path of {:,} of " + f"{len(strongest):,} links lies behind a panel"
    if unstated and not keep_behind and 2 * lost(unstated) > len(strongest):
        names = " and ".join(f"{end}_orientation" for end in unstated)
        return (
            f"it does not say which way the arrays face, and if they face +x, "
            f"{share.format(lost(unstated))}; set {names} to {geometry.CHOICES}. A UAV above its "
            "users has bs_orientation='down' and ud_orientation='up'",
        )
    if 2 * lost(["bs", "ud"]) > len(strongest):
        return (f"{share.format(lost(['bs', 'ud']))}; check bs_orientation and ud_orientation",)
    return ()


def _least(values: np.ndarray, rays: Rays, keep: np.ndarray) -> np.ndarray:
    """For each path, the least value among the kept paths of its link."""
    least = np.full(rays.links, math.inf)
    np.minimum.at(least, rays.link[keep], values[keep])
    return least[rays.link]


def _columns(row: np.ndarray) -> np.ndarray:
    """The position of each entry among those of its row; `row` ascends."""
    counts = np.bincount(row)
    return np.arange(len(row)) - (counts.cumsum() - counts)[row]


def _pad(row: np.ndarray, dtype: torch.dtype, *fields: np.ndarray) -> Paths:
    column = _columns(row)
    shape = (int(row[-1]) + 1, int(column.max()) + 1)
    if math.prod(shape) > limits.MAX_PATHS:
        raise ValueError(
            f"padding {shape[0]:,} links to the {shape[1]:,} paths of the fullest passes the "
            f"limit of {limits.MAX_PATHS:,} entries; set max_paths"
        )
    index = (torch.from_numpy(row), torch.from_numpy(column))

    def padded(values: np.ndarray, dtype: torch.dtype) -> torch.Tensor:
        flat = torch.from_numpy(values).to(dtype)
        return flat.new_zeros(*shape, *flat.shape[1:]).index_put_(index, flat)

    delay, ud, bs = (padded(field, dtype.to_real()) for field in fields[1:])
    mask = padded(np.ones(len(row), dtype=bool), torch.bool)
    return Paths(padded(fields[0], dtype), delay, ud, bs, mask)
