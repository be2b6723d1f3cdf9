"""How the time and memory of `load_paths` grow from 10,000 to 100,000 links, in each format.

Each load runs in a fresh fork, so that its peak memory is its own. Linux only.
"""

import json
import multiprocessing
import resource
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy.io import savemat

import torchce

WARM_UP, SIZES, PATHS = 10, (10_000, 100_000), 5
FORMATS = {
    "Sionna RT export": "sionna.npz",
    "DeepMIMO folder": "deepmimo",
    "MATLAB table": "table.mat",
    "CSV table": "table.csv",
    "<ue> table": "ue.txt",
    "NIST Q-D JSON": "qdOutput.json",
    "saved paths": "saved.npz",
}


def write(folder, links):
    """The same random links in every format."""
    rng, shape = np.random.default_rng(0), (links, PATHS)
    power, phase = rng.uniform(-110, -80, shape), rng.uniform(-180, 180, shape)
    gain, delay = 10 ** (power / 20) * np.exp(1j * np.radians(phase)), rng.uniform(0, 1e-7, shape)
    angles = {
        name: rng.uniform(-80, 80, shape) for name in ("aoa_az", "aoa_el", "aod_az", "aod_el")
    }
    zenith = {name: 90 - value if "el" in name else value for name, value in angles.items()}
    (folder / "deepmimo").mkdir(parents=True)

    radians = map(np.radians, zenith.values())
    named = dict(zip(("phi_r", "theta_r", "phi_t", "theta_t"), radians, strict=True))
    np.savez(folder / "sionna.npz", a=gain, tau=delay, **named)
    for name, value in ({"power": power, "phase": phase, "delay": delay} | zenith).items():
        np.savez(folder / "deepmimo" / f"{name}_t001_tx000_r000.npz", **{name: value})
    table = {"phase_deg": phase, "delay_s": delay, "power_db": power}
    table |= {f"{name}_deg": value for name, value in angles.items()}
    savemat(folder / "table.mat", table)

    rows = np.stack(list(table.values()), -1).reshape(links, -1).tolist()
    with open(folder / "table.csv", "w") as csv:
        csv.write(",".join(["link", *table]) + "\n")
        csv.writelines(
            (f"{link}{',%g' * 7}\n" * PATHS) % tuple(row) for link, row in enumerate(rows)
        )
    block = ("%g " * 7 + "\n") * PATHS
    (folder / "ue.txt").write_text("<ue>\n".join(block % tuple(row) for row in rows))

    # NIST's model writes a phase of pi for each reflection.
    fields = {"Delay": delay, "Gain": power, "Phase": np.pi * (phase > 0)}
    fields |= {name.replace("_", "").upper(): value for name, value in zenith.items()}
    with open(folder / "qdOutput.json", "w") as lines:
        for start in range(0, links, 100):
            steps = {name: value[start : start + 100].tolist() for name, value in fields.items()}
            print(json.dumps({"TX": 0, "RX": 1 + start // 100} | steps), file=lines)
    paths = torchce.load_paths(folder / "sionna.npz", torchce.System())
    torchce.save_paths(folder / "saved.npz", paths)


def measure(warm_up, file):
    """CPU seconds, and the growth of the peak memory in MB."""
    torchce.load_paths(warm_up, torchce.System())
    before, start = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.process_time()
    torchce.load_paths(file, torchce.System())
    seconds = time.process_time() - start
    return seconds, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3


def forked(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    print("| Format | Seconds at 100,000 links | Time ratio | Peak MB | Memory ratio |")
    print("| --- | --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as scratch:
        warm_up, *folders = (Path(scratch, str(links)) for links in (WARM_UP, *SIZES))
        for folder in (warm_up, *folders):
            forked(write, folder, int(folder.name))
        for format, name in FORMATS.items():
            small, large = (
                np.min([forked(measure, warm_up / name, folder / name) for _ in range(3)], 0)
                for folder in folders
            )
            slower, larger = large / small
            print(f"| {format} | {large[0]:.2f} | {slower:.1f} | {large[1]:.0f} | {larger:.1f} |")


if __name__ == "__main__":
    main()
