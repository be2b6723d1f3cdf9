"""One small scene, which each test writes in the format that it is about."""

import numpy as np
import pytest
import torch

import torchce
from torchce.channel.files import read_links


class Scene:
    """Links of `counts` paths as `[links, paths]` with NaN padding, angles in degrees."""

    def __init__(self, counts=(3, 1, 2), seed=0):
        rng = np.random.default_rng(seed)
        self.exists = np.arange(max(counts)) < np.array(counts)[:, None]

        def draw(low, high):
            return np.where(self.exists, rng.uniform(low, high, self.exists.shape), np.nan)

        self.power_db, self.phase_deg = draw(-110, -90), draw(-180, 180)
        self.delay = draw(1e-6, 1.1e-6)
        # The first arrival is a line of sight, which has no phase but that of the carrier.
        first = self.delay == np.nanmin(self.delay, 1, keepdims=True)
        self.phase_deg[first] = (-30e9 * self.delay[first] % 1) * 360 - 360
        self.gain = 10 ** (self.power_db / 20) * np.exp(1j * np.radians(self.phase_deg))
        self.aod_az, self.aod_el, self.aoa_az, self.aoa_el = (draw(-80, 80) for _ in range(4))

    def arrays(self):
        angles = ("aod_az", "aod_el", "aoa_az", "aoa_el")
        named = {"gain": self.gain, "delay_ns": self.delay * 1e9}
        return named | {f"{name}_deg": getattr(self, name) for name in angles}

    def rows(self):
        """The same with an entry for each path."""
        named = {name: value[self.exists] for name, value in self.arrays().items()}
        return {"link": self.exists.nonzero()[0]} | named

    def load(self, file, **options):
        options = {"normalize": False, "dtype": torch.complex128} | options
        return read_links(file, torchce.System(), **options)

    def check(self, file, links=slice(None), **options):
        """Loads `file`, and compares it with the scene as arrays that face +x see it."""
        paths, report = self.load(file, **options)
        exists = self.exists[links]
        delay = self.delay - np.nanmin(self.delay, 1, keepdims=True)

        def direction(azimuth, elevation):
            azimuth, elevation = np.radians(azimuth), np.radians(elevation)
            return np.pi * np.stack([np.sin(azimuth) * np.cos(elevation), np.sin(elevation)], -1)

        assert paths.num_paths.tolist() == exists.sum(1).tolist()
        for found, wanted, tolerance in (
            (paths.gain, self.gain, 1e-14),
            (paths.delay, delay, 1e-17),
            (paths.ud, direction(self.aoa_az, self.aoa_el), 1e-9),
            (paths.bs, -direction(self.aod_az, self.aod_el), 1e-9),
        ):
            np.testing.assert_allclose(found[paths.mask], wanted[links][exists], 0, tolerance)
        return report


@pytest.fixture(scope="session")
def make_scene():
    return Scene


@pytest.fixture(scope="session")
def scene():
    return Scene()
