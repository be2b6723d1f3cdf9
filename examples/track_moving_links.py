"""Tracks moving users with 12 pilot symbols a frame, and compares with estimating from scratch."""

import matplotlib.pyplot as plt
import torch

import torchce


@torch.no_grad()
def main(users=8, frames=20):
    system, rng = torchce.System(max_speed=3.0), torch.Generator().manual_seed(0)
    drive = torchce.sample_trajectories(system, users, 10, frames, speed=3.0, generator=rng)
    tracker = torchce.Tracker(system, overhead=12)
    afresh = torchce.AdaptiveEstimator(system, overhead=12)

    # The first frame has no earlier estimate, so the tracker acquires it on 132 symbols.
    estimate = tracker(drive[0], snr_db=0.0, generator=rng)
    errors = {"Tracked": [], "Afresh": []}
    for channel in drive[1:]:
        estimate = tracker(channel, snr_db=0.0, generator=rng, previous=estimate)
        fresh = afresh(channel, snr_db=0.0, generator=rng)
        errors["Tracked"].append(torchce.nmse(estimate.channel, channel, system))
        errors["Afresh"].append(torchce.nmse(fresh.channel, channel, system))

    figure, axes = plt.subplots(layout="constrained")
    for name, by_frame in errors.items():
        errors_db = 10 * torch.stack(by_frame).log10()
        axes.plot(range(10, 10 * frames, 10), errors_db.quantile(0.5, 1), "o-", label=name)
        print(f"{name}: median NMSE {errors_db.median():.1f} dB")
    axes.set(xlabel="Time (ms)", ylabel="Median NMSE (dB)", title="About 10 paths at 0 dB")
    axes.legend()
    figure.savefig("track_moving_links.png")
    print("Wrote track_moving_links.png")


if __name__ == "__main__":
    main()
