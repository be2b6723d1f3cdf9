"""The joint schemes and the tracker under squint, in the near field, in motion and on real radios.

    python benchmarks/real_links.py                    # everything, about ten minutes
    python benchmarks/real_links.py cost --trials 64   # some sections
    python benchmarks/real_links.py drives --drives a.npz b.npz   # files whose links are frames

It prints the tables of docs/real-links.md and docs/tracking.md, and exits with 1 if a target is
missed.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from speed import PLAIN_LINKS, SYSTEM, Run, heading, row, seeded, yardstick
from speed_jobs import JOINT, Job, alone, in_turns, repeat

import torchce

BATCH = 32
FAST, SLOW = 120 / 3.6, 30 / 3.6
DRIFT = torchce.Hardware(cfo=3e3, phase_noise="tr38803")
TERAHERTZ = torchce.System(
    bs_array=(256, 1),
    ud_array=(1, 1),
    subcarriers=32,
    cyclic_prefix=32,
    bandwidth=10e9,
    carrier_frequency=100e9,
    phase_bits=1,
    tx_power=1,
    beam_squint=True,
    min_range=3.0,
)


def decibels(value):
    return 10 * value.log10().item()


def errors(run, scheme, snr_db, later=0.0, bound=False, **impairment):
    """The NMSE of 3 paths at the end of the training or `later`, or else its bound."""
    system, rng, noise, found = scheme.system, seeded(), seeded(1), []
    scoring = {"time": 132 * system.symbol_time + later, "common_phase": system.hardware.drifts}
    for _ in range(max(run.trials // BATCH, 1)):
        channel = torchce.sample_paths(system, BATCH, speed=system.max_speed, generator=rng)
        if impairment:
            channel = torchce.impair(channel, system, generator=rng, **impairment)
        estimate = scheme(channel, snr_db, noise)
        if bound:
            limit = torchce.cramer_rao_bound(channel, estimate.soundings, system, snr_db, **scoring)
        found.append(
            limit.nmse if bound else torchce.nmse(estimate.channel, channel, system, **scoring)
        )
    return torch.cat(found)


def accuracy(run):
    """Median / mean NMSE in dB, with 3 paths whose number no receiver is given."""

    def line(name, settings, targets=(0, 0), snr_db=-10.0, **options):
        system, cells, medians = replace(SYSTEM, **settings), [], []
        for kind, target in zip(JOINT, targets, strict=True):
            found = errors(run, getattr(torchce, kind)(system), snr_db, **options)
            # A target of `None` is to be no worse than NOMP.
            most = medians[0] if target is None else target
            medians.append(run.at_most(f"{name}, {kind}", decibels(found.median()), most))
            cells.append(f"{medians[-1]:.1f} / {decibels(found.mean()):.1f}")
        row(name, f"{snr_db:g}", *cells)
        return medians[0]

    def reference(name, scheme, **options):
        found = errors(run, scheme, 0.0, **options)
        row(name, "0", f"{decibels(found.median()):.1f} / {decibels(found.mean()):.1f}", "")
        return decibels(found.median())

    heading("Link", "SNR in dB", *JOINT)
    ideal = line("Ideal", {})
    line("Beam squint", {"beam_squint": True}, (-32, -52))
    line("Beam squint that the receivers do not know of", {}, (0, None), beam_squint=True)
    line("120 km/h", {"max_speed": FAST}, (-31, -51))
    line(
        "With a 3 kHz offset and phase noise too",
        {"max_speed": FAST, "hardware": DRIFT},
        (-29, -42),
    )
    line("30 km/h, predicted 0.5 ms ahead", {"max_speed": SLOW}, (-14, -14), later=5e-4)
    line("3-bit ADCs", {"hardware": {"adc_bits": 3}}, (ideal + 1.5, None))
    line("An EVM of 8%", {"hardware": {"evm": 0.08}}, (ideal + 1.5, None))

    antennas = {"gain_error_db": 0.5, "phase_error_deg": 5.0}
    capped = reference(
        "Antenna errors, with max_paths=4", torchce.NOMP(SYSTEM, max_paths=4), **antennas
    )
    line("Antenna errors of 0.5 dB and 5 degrees", {}, [capped + 0.5] * 2, 0.0, **antennas)
    near = {"bs_array": (32, 32), "min_range": 2.0}
    limit = reference("Near field, the bound", torchce.NOMP(replace(SYSTEM, **near)), bound=True)
    line("A 32 x 32 BS, from 2 to 10 m", near, (limit + 2, None), 0.0)


def terahertz_links(scheme, rng):
    """The links of `experiment=terahertz`."""
    options = {"sector_deg": 90, "horizontal": True, "angle_spread_deg": 4, "clip_spreads": 2}
    options |= {"ranges": (5, 30), "range_spread": 1, "delay_from_range": True}
    channel = torchce.sample_clusters(TERAHERTZ, 16, generator=rng, **options)
    return torchce.nmse(scheme(channel, 10.0, rng).channel, channel, TERAHERTZ)


def cost(run):
    """Time and peak memory over those of the ideal link, in batches of 128."""
    links = {
        "Beam squint": {"beam_squint": True},
        "120 km/h, offset and phase noise": {"max_speed": FAST, "hardware": DRIFT},
    }
    heading("Link", "Scheme", "Time", "Memory")
    for scheme in JOINT:
        jobs = {
            name: Job(scheme, "cpu", 128, settings=it) for name, it in ({"": {}} | links).items()
        }
        took = in_turns({name: job.start() for name, job in jobs.items()}, 5)
        peaks = {name: alone(repeat, job, 2)[1][-1] for name, job in jobs.items()}
        for name in links:
            ratios = took[name] / took[""], peaks[name] / peaks[""]
            row(name, scheme, *(run.at_most(f"{name}, {scheme}", it, 2.5) for it in ratios))

    print()
    schemes = {beams: torchce.NOMP(TERAHERTZ, overhead=beams) for beams in (32, 64)}
    functions = {beams: partial(terahertz_links, it, seeded()) for beams, it in schemes.items()}
    took = in_turns(functions | {"plain": yardstick(run)}, 3)
    plain = took["plain"] / PLAIN_LINKS
    heading("Terahertz beams", "ms a link", "In links of plain NumPy")
    for beams in schemes:
        ratio = run.at_most(f"Terahertz, {beams} beams", took[beams] / 16 / plain, 3)
        row(beams, 1e3 * took[beams] / 16, ratio)


def drives(run):
    """Median / mean NMSE in dB at 0 dB, over each file's frames after the first."""
    files = [torchce.load_paths(file, SYSTEM) for file in run.drives]
    frames = [torchce.Paths.cat([it[n] for it in files]) for n in range(min(map(len, files)))]
    heading("Symbols a frame", "Scheme", *(file.stem for file in run.drives))
    for overhead, targets in ((12, (-35, 0)), (24, (-41, -30))):
        for kind in (torchce.Tracker, torchce.AdaptiveEstimator):
            scheme, rng, last, found = kind(SYSTEM, overhead=overhead), seeded(), {}, []
            for frame in frames:
                estimate = scheme(frame, 0.0, rng, **last)
                last = {"previous": estimate} if kind is torchce.Tracker else {}
                found.append(torchce.nmse(estimate.channel, frame, SYSTEM))
            cells = []
            for file, each in zip(run.drives, torch.stack(found[1:], 1), strict=True):
                figures = decibels(each.median()), decibels(each.mean())
                for figure, target in zip(figures, targets if last else (), strict=False):
                    run.at_most(f"Tracking {file.stem} on {overhead} symbols", figure, target)
                cells.append("{:.1f} / {:.1f}".format(*figures))
            row(overhead, kind.__name__, *cells)


SECTIONS = {each.__name__: each for each in (accuracy, cost, drives)}


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"from {', '.join(SECTIONS)}")
    parser.add_argument("--trials", type=int, default=512)
    parser.add_argument("--drives", nargs="+", type=Path, default=[])
    options = parser.parse_args()
    names = options.sections or [it for it in SECTIONS if it != "drives" or options.drives]
    if set(names) - set(SECTIONS) or ("drives" in names and not options.drives):
        parser.error(f"the sections are {', '.join(SECTIONS)}, and the last needs --drives")
    warnings.filterwarnings("ignore", "of .* links, the joint receiver")
    run = Run(argparse.Namespace(device="cpu", momp=None, quick=False))
    run.trials, run.drives = options.trials, options.drives
    for name in names:
        print(f"\n{SECTIONS[name].__doc__}\n", flush=True)
        SECTIONS[name](run)
    return run.verdict()


if __name__ == "__main__":
    sys.exit(main())
