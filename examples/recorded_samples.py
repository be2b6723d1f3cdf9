"""Finds the paths in recorded samples: `python recorded_samples.py [FILE]`.

FILE is an `.npz` archive of these arrays. Without one, a recording is simulated.

    samples      [links, subcarriers, slots, RF chains, symbols], descrambled, in any unit
    block        [slots, BS antennas, symbols], the pilot matrix that the BS transmitted
    combiner     [slots, UD antennas, RF chains]
    noise_power  at one antenna, in the square of the samples' unit
"""

import sys

import numpy as np
import torch

import torchce

SYSTEM = torchce.System(bs_array=(8, 4), ud_array=(4, 4), subcarriers=64)


def simulate():
    """A recording of two paths, with delays of 10 ns and 45 ns."""
    paths = torchce.Paths.from_angles(
        gain=torch.tensor([[1, 0.5j]]),
        delay=torch.tensor([[10e-9, 45e-9]]),
        ud=torch.tensor([[[20.0, 5], [-35, -10]]]).deg2rad(),
        bs=torch.tensor([[[-15.0, 0], [40, 10]]]).deg2rad(),
    )
    air = torchce.Air(paths, SYSTEM, snr_db=0.0, generator=torch.Generator().manual_seed(0))
    precoder = torchce.PhaseShifterNetwork((24, SYSTEM.bs.antennas, 1), bits=3, seed=1)()
    combiner = torchce.PhaseShifterNetwork((24, SYSTEM.ud.antennas, 4), bits=3, seed=2)()
    samples = air.downlink(precoder, combiner)
    block = air.soundings[0].block[0]  # The precoder, scaled to the BS's power.
    return {"samples": samples, "block": block, "combiner": combiner, "noise_power": 1.0}


def main(file=None):
    recording = simulate() if file is None else dict(np.load(file))
    block, combiner = torch.as_tensor(recording["block"]), torch.as_tensor(recording["combiner"])
    receiver = torchce.JointReceiver(SYSTEM)
    paths = receiver(
        recording["samples"], recording["noise_power"], torchce.Sounding(block, combiner)
    )

    print("Link  Gain (dB)  Delay (ns)  UD az, el (deg)  BS az, el (deg)")
    for link, path in paths.mask.nonzero().tolist():
        gain_db, delay = 20 * paths.gain[link, path].abs().log10(), paths.delay[link, path]
        angles = torch.cat([paths.ud_angles[link, path], paths.bs_angles[link, path]]).rad2deg()
        print(f"{link:4}{gain_db:11.1f}{delay * 1e9:12.1f}", *(f"{each:7.1f}" for each in angles))


if __name__ == "__main__":
    main(*sys.argv[1:2])
