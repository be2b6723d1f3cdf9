"""Records Sionna RT's paths and its own channel matrix, against which the geometry is tested.

It needs `pip install sionna-rt`:

    python scripts/trace_fixture.py tests/channel/data/sionna_slanted.npz
"""

import argparse

import numpy as np
from sionna import rt

CARRIER, SPACING, SUBCARRIERS = 30e9, 20e6 / 4, 4
TX_ORIENTATION, RX_ORIENTATION = (0.4, 0.5, -0.7), (2.6, -0.3, 1.1)


def solve():
    """Two planar arrays of different sizes at slanted orientations, in a street."""
    scene = rt.load_scene(rt.scene.simple_street_canyon)
    scene.frequency = CARRIER
    scene.tx_array = rt.PlanarArray(num_rows=2, num_cols=3, pattern="iso", polarization="V")
    scene.rx_array = rt.PlanarArray(num_rows=4, num_cols=2, pattern="iso", polarization="V")
    scene.add(rt.Transmitter("bs", [-12, 2, 9], orientation=TX_ORIENTATION))
    for index, position in enumerate(([5, -3, 1.5], [-8, -4, 2])):
        scene.add(rt.Receiver(f"ud-{index}", position, orientation=RX_ORIENTATION))
    return rt.PathSolver()(scene, max_depth=2, samples_per_src=100_000, refraction=False, seed=0)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", help="the .npz file to write, which must not exist")
    out = parser.parse_args().out

    paths = solve()
    a, tau = paths.cir(normalize_delays=False, out_type="numpy")
    frequencies = SPACING * np.arange(SUBCARRIERS)
    with open(out, "xb") as stream:
        np.savez_compressed(
            stream,
            a=a,
            tau=tau,
            **{n: getattr(paths, n).numpy() for n in ("theta_t", "phi_t", "theta_r", "phi_r")},
            raw_a=[part.numpy() for part in paths.a],
            cfr=paths.cfr(frequencies, normalize_delays=False, out_type="numpy"),
            frequencies=frequencies,
            tx_antennas=paths.tx_array.normalized_positions.numpy(),
            rx_antennas=paths.rx_array.normalized_positions.numpy(),
            tx_orientation=TX_ORIENTATION,
            rx_orientation=RX_ORIENTATION,
        )


if __name__ == "__main__":
    main()
