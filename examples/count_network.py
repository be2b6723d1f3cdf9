"""Trains a network on the NMSE to estimate the number of paths in the paper's closed loop."""

import torch
from torch import nn

import torchce


class CountNetwork(nn.Module):
    """Logits for 0 to `max_paths` paths, from the singular values of the UD's samples."""

    def __init__(self, system, width=32):
        super().__init__()
        self.inputs = system.max_paths + 1
        self.network = nn.Sequential(
            nn.Linear(self.inputs, width), nn.GELU(), nn.Linear(width, system.max_paths + 1)
        )

    def forward(self, observation):
        # A row for each slot and stream, and a column for each subcarrier and symbol.
        matrix = observation.samples.permute(0, 2, 3, 1, 4).flatten(3).flatten(1, 2)
        values = torch.linalg.svdvals(matrix.detach())
        # The smallest value is noise, so these ratios do not depend on the samples' unit.
        return self.network((values[:, : self.inputs] / values[:, -1:]).log() - 1)


def main(steps=120, links=512):
    torch.manual_seed(0)  # For the network's first weights.
    system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16, max_paths=4)
    learned = torchce.ClosedLoopEstimator(system, path_count=CountNetwork(system))
    optimizer = torch.optim.Adam(learned.parameters(), lr=0.01)

    def score(estimator, links, rng):
        paths = torchce.sample_paths(system, links, num_paths=(1, 3), generator=rng)
        estimate = estimator(paths, 0.0, rng)
        error_db = 10 * torchce.nmse(estimate.channel, paths, system).log10().mean()
        return error_db, (estimate.num_paths == paths.num_paths).float().mean()

    @torch.no_grad()
    def report(name, estimator):
        error_db, right = score(estimator, links, torch.Generator().manual_seed(1))
        print(f"{name:20}{error_db:10.1f}{100 * right:17.0f}")

    print(f"{'Counted by':20}{'NMSE (dB)':>10}{'Right count (%)':>17}")
    report("Paper's threshold", torchce.ClosedLoopEstimator(system))
    report("Untrained network", learned)
    rng = torch.Generator().manual_seed(0)
    for _ in range(steps):
        optimizer.zero_grad()
        # The true number of paths is not needed: `nmse` passes a gradient to the logits.
        error_db, _ = score(learned, 32, rng)
        error_db.backward()
        optimizer.step()
    report("Trained network", learned)


if __name__ == "__main__":
    main()
