"""Traces the UAV-to-ground links that `load_paths("sample", system)` reads.

It needs `pip install sionna-rt` (and LLVM on a CPU), but neither torch nor this package:

    python scripts/trace_sample.py torchce/channel/files/sample/uav_etoile_30ghz.npz
"""

import argparse

import mitsuba as mi
import numpy as np
from sionna import rt

CARRIER = 30e9
FLIGHTS, USERS, PATHS = 10, 30, 12
DOWN, UP = (0, np.pi / 2, 0), (0, -np.pi / 2, 0)
ANGLES = ("theta_t", "phi_t", "theta_r", "phi_r")


def users_under(scene, uav, rng):
    """Places 1.5 m above open ground, from which the UAV is within 60 degrees of the zenith."""
    count = 50 * USERS
    radius = np.tan(np.radians(60)) * uav[2] * np.sqrt(rng.random(count))
    turn = rng.uniform(0, 2 * np.pi, count)
    x, y = uav[0] + radius * np.cos(turn), uav[1] + radius * np.sin(turn)
    from_above = mi.Ray3f(mi.Point3f(x, y, 500), mi.Vector3f(0, 0, -1))
    ground = abs(500 - scene.mi_scene.ray_intersect(from_above).t.numpy()) < 0.5
    return np.stack([x, y, np.full(count, 1.5)], -1)[ground][:USERS]


def trace(scene, uav, users):
    """Sionna's fields as `[users, PATHS]`, strongest path first."""
    for name in (*scene.transmitters, *scene.receivers):
        scene.remove(name)
    scene.add(rt.Transmitter("uav", uav.tolist(), orientation=DOWN))
    for index, user in enumerate(users):
        scene.add(rt.Receiver(f"user-{index}", user.tolist(), orientation=UP))
    paths = rt.PathSolver()(
        scene, max_depth=3, samples_per_src=200_000, refraction=False, diffraction=True, seed=0
    )
    a, tau = paths.cir(normalize_delays=False, out_type="numpy")
    fields = {"a": a[:, 0, 0, 0, :, 0], "tau": tau[:, 0]}
    fields |= {name: getattr(paths, name).numpy()[:, 0] for name in ANGLES}
    fields = {name: np.pad(value, ((0, 0), (0, PATHS))) for name, value in fields.items()}
    order = np.argsort(-abs(fields["a"]), axis=1, kind="stable")[:, :PATHS]
    fields = {name: np.take_along_axis(value, order, 1) for name, value in fields.items()}
    exists = fields["a"] != 0
    fields = {name: np.where(exists, v, -1 if name == "tau" else 0) for name, v in fields.items()}
    return fields | {"tx_pos": np.float32([uav] * len(users)), "rx_pos": np.float32(users)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("out", help="the .npz file to write, which must not exist")
    out = parser.parse_args().out

    scene = rt.load_scene(rt.scene.etoile)
    scene.frequency = CARRIER
    scene.tx_array = scene.rx_array = rt.PlanarArray(
        num_rows=1, num_cols=1, pattern="iso", polarization="V"
    )
    rng = np.random.default_rng(0)
    flights = []
    for _ in range(FLIGHTS):
        # Over the streets that leave the square, where walls reflect.
        radius, turn = rng.uniform(170, 260), rng.uniform(0, 2 * np.pi)
        uav = np.array([radius * np.cos(turn), radius * np.sin(turn), rng.uniform(50, 90)])
        flights.append(trace(scene, uav, users_under(scene, uav, rng)))
    fields = {name: np.concatenate([flight[name] for flight in flights]) for name in flights[0]}
    with open(out, "xb") as stream:
        np.savez_compressed(stream, **fields, tx_orientation=DOWN, rx_orientation=UP)
    print(f"{out}: {len(fields['a'])} links, {np.count_nonzero(fields['a'])} paths")


if __name__ == "__main__":
    main()
