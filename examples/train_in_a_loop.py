"""Trains the BS's and the UD's combiners for a sector of 20 degrees, in a plain PyTorch loop."""

import torch
from torch.utils.data import DataLoader

import torchce


def main(links=512, epochs=4):
    system = torchce.System(bs_array=(8, 8), ud_array=(8, 8), subcarriers=16)
    rng = torch.Generator().manual_seed(0)
    # Any `Paths` is a data set, such as the result of `torchce.load_paths`.
    train = torchce.sample_paths(system, links, num_paths=2, sector_deg=20, generator=rng)
    test = torchce.sample_paths(system, links // 4, num_paths=2, sector_deg=20, generator=rng)

    design = torchce.Design(receiver="full_aperture", slots=4, learn=["ud_combiner", "bs_combiner"])
    estimator = torchce.ClosedLoopEstimator(system, design)
    optimizer = torch.optim.Adam(estimator.parameters(), lr=0.1)

    def loss_db(paths, generator):
        estimate = estimator(paths, snr_db=0.0, generator=generator)
        # Without the logarithm, the few links that fail would dominate the gradient of the mean.
        return 10 * torchce.nmse(estimate.channel, paths, system).log10().mean()

    @torch.no_grad()
    def report(epoch):
        print(f"{epoch:5}{loss_db(test, torch.Generator().manual_seed(1)):16.1f}")

    print("Epoch  Test NMSE (dB)")
    report(0)
    for epoch in range(1, epochs + 1):
        for paths in DataLoader(train, batch_size=32, shuffle=True, generator=rng):
            optimizer.zero_grad()
            loss_db(paths, rng).backward()
            optimizer.step()
        report(epoch)
    # `torchce.load_estimator` reads it back.
    torchce.save_estimator(estimator, "train_in_a_loop.ckpt", overwrite=True)


if __name__ == "__main__":
    main()
