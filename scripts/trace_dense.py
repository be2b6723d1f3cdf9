"""Records what Sionna PHY's OFDM pipeline and DeepMIMO's generator make of a few known paths.

The dense layouts are tested against these. It needs `pip install sionna-no-rt deepmimo`:

    python scripts/trace_dense.py tests/channel/data/dense_layouts.npz
"""

import argparse
from types import SimpleNamespace

import deepmimo
import numpy as np
import torch
from sionna.phy.channel import GenerateOFDMChannel, tr38901
from sionna.phy.ofdm import RemoveNulledSubcarriers, ResourceGrid

CARRIER, BANDWIDTH, SUBCARRIERS, GUARDS = 30e9, 200e6, 32, (3, 2)
BS_ARRAY, UD_ARRAY = (5, 3), (3, 2)  # Horizontal, vertical.
LINKS, PATHS = 3, 2


def draw_paths():
    """Paths in DeepMIMO's fields and units, each `[links, paths]`, with a time of flight."""
    rng, shape = np.random.default_rng(0), (LINKS, PATHS)
    flight = rng.uniform(50e-9, 110e-9, (LINKS, 1))
    return {
        "power": rng.uniform(-100, -94, shape),
        "phase": rng.uniform(-180, 180, shape),
        "delay": flight + np.arange(PATHS) * rng.uniform(8e-9, 18e-9, (LINKS, 1)),
        **{f"{end}_az": rng.uniform(-60, 60, shape) for end in ("aod", "aoa")},
        **{f"{end}_el": rng.uniform(40, 140, shape) for end in ("aod", "aoa")},
    }


def from_deepmimo(paths):
    """`[links, rx antennas, tx antennas, subcarriers]`."""
    rest = {"rx_pos": np.ones((LINKS, 3)), "tx_pos": np.zeros((1, 3))}
    rest |= {"inter": np.zeros((LINKS, PATHS)), "scene": SimpleNamespace(objects=[])}
    dataset = deepmimo.Dataset(paths | rest)
    return dataset.compute_channels(
        bs_antenna={"shape": BS_ARRAY},
        ue_antenna={"shape": UD_ARRAY},
        ofdm={
            "subcarriers": SUBCARRIERS,
            "selected_subcarriers": np.arange(SUBCARRIERS),
            "bandwidth": BANDWIDTH,
        },
    )


def from_sionna(paths):
    """The response on the subcarriers that carry data, and which those are."""

    def clusters(values):
        """Each path as a cluster, `[batch, tx, rx, clusters]`."""
        return torch.tensor(values, dtype=torch.float32)[:, None, None]

    def angle(name):
        return clusters(np.radians(paths[name]))[..., None]

    def panel(columns, rows):
        return tr38901.PanelArray(rows, columns, "single", "V", "omni", CARRIER)

    rays = tr38901.Rays(
        delays=clusters(paths["delay"] - paths["delay"][:, :1]),
        powers=clusters(10 ** (paths["power"] / 10)),
        aoa=angle("aoa_az"),
        aod=angle("aod_az"),
        zoa=angle("aoa_el"),
        zod=angle("aod_el"),
        xpr=torch.ones_like(angle("phase")),
        phases=angle("phase")[..., None].expand(-1, -1, -1, -1, -1, 4),
    )
    pair, still = torch.zeros(LINKS, 1, 1), torch.zeros(LINKS, 1, 3)
    topology = tr38901.Topology(still, "rx", *[pair] * 4, pair.bool(), pair, still, still)
    coefficients = tr38901.ChannelCoefficientsGenerator(
        CARRIER, panel(*BS_ARRAY), panel(*UD_ARRAY), subclustering=False
    )

    def model(batch, steps, rate):
        gain, delay = coefficients(steps, rate, pair, rays, topology)
        return gain.permute(0, 2, 4, 1, 5, 3, 6), delay.permute(0, 2, 1, 3)

    spacing = BANDWIDTH / SUBCARRIERS
    grid = ResourceGrid(1, SUBCARRIERS, spacing, num_guard_carriers=GUARDS, dc_null=True)
    response = RemoveNulledSubcarriers(grid)(GenerateOFDMChannel(model, grid)(LINKS))
    return response.numpy(), np.asarray(grid.effective_subcarrier_ind)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    paths = draw_paths()
    sionna, pilots = from_sionna(paths)
    np.savez_compressed(
        parser.parse_args().file,
        **paths,
        deepmimo=from_deepmimo(paths),
        sionna=sionna,
        pilots=pilots,
    )


if __name__ == "__main__":
    main()
