"""`load_paths`: a channel file, or a ray tracer's object, as `Paths`."""

import logging
from typing import Any

import numpy as np
import torch

from torchce.channel.files.geometry import Orientation
from torchce.channel.files.placing import Placing, place
from torchce.channel.files.report import Report
from torchce.channel.files.sionna import read_export
from torchce.channel.paths import Paths
from torchce.system import System

_log = logging.getLogger(__name__)


def load_paths(file: Any, system: System, **options: Any) -> Paths:
    """Reads a ray tracer's file as `Paths`, and logs what was read and dropped."""
    paths, report = read_links(file, system, **options)
    _log.log(logging.WARNING if report.warnings else logging.INFO, "%s", report)
    return paths


def read_links(
    file: Any,
    system: System,
    *,
    bs_orientation: Orientation | None = None,
    ud_orientation: Orientation | None = None,
    transmitter: str = "bs",
    keep_behind: bool = False,
    normalize: bool = True,
    max_paths: int | None = None,
    dtype: torch.dtype | None = None,
) -> tuple[Paths, Report]:
    """`load_paths`, with the report returned instead of logged."""
    placing = Placing(
        bs_orientation, ud_orientation, transmitter, keep_behind, normalize, max_paths
    )
    try:
        with np.load(file) as arrays:
            rays = read_export(arrays)
        return place(rays, str(file), system, placing, dtype or torch.complex64)
    except ValueError as error:
        raise ValueError(f"{file}: {error}") from None
