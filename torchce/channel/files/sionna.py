"""Sionna RT's paths."""

from collections.abc import Mapping

import numpy as np

from torchce.channel.files.rays import Field, Rays, collect


def read_export(arrays: Mapping[str, np.ndarray]) -> Rays:
    """Sionna's fields, each `[links, paths]`."""
    return collect(
        "Sionna RT export",
        arrays["a"],
        Field("tau", arrays["tau"], "s"),
        (Field("phi_t", arrays["phi_t"], "rad"), Field("theta_t", arrays["theta_t"], "rad", True)),
        (Field("phi_r", arrays["phi_r"], "rad"), Field("theta_r", arrays["theta_r"], "rad", True)),
    )
