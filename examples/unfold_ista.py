"""Unfolds ISTA into layers, and trains their step sizes and thresholds with the pilot beams."""

import matplotlib.pyplot as plt
import torch
from torch import nn

import torchce


class UnfoldedISTA(nn.Module):
    """Each layer is `x <- shrink(x + step F A^H (y - A F^H x), threshold)`.

    `A` is the measurement operator. `F` is a twice oversampled DFT, which takes the channel of two
    linear arrays to the angle-delay domain, where it is sparse. The idea is that of Gregor and
    LeCun (ICML 2010).
    """

    def __init__(self, system, overhead, layers=8):
        super().__init__()
        self.system, self.overhead = system, overhead
        bits, ud, bs = system.phase_bits, system.ud, system.bs
        self.precoder = torchce.PhaseShifterNetwork(
            (overhead, bs.antennas, 1), bits, learnable=True, seed=1
        )
        self.combiner = torchce.PhaseShifterNetwork(
            (overhead, ud.antennas, ud.rf_chains), bits, learnable=True, seed=2
        )
        self.log_step = nn.Parameter(torch.full((layers,), -3.0))
        self.log_threshold = nn.Parameter(torch.full((layers,), -2.0))

    def forward(self, channel, snr_db, generator=None, num_paths=None):
        air = torchce.Air(channel, self.system, snr_db, generator)
        samples = air.downlink(self.precoder(), self.combiner())
        sounding = air.soundings[0]

        estimate, x = torch.zeros_like(sounding.adjoint(samples)), 0
        subcarriers, ud, bs = estimate.shape[1:]
        for step, threshold in zip(self.log_step.exp(), self.log_threshold.exp(), strict=True):
            descent = sounding.adjoint(samples - sounding.apply(estimate))
            x = x + step * torch.fft.fftn(descent, (2 * subcarriers, 2 * ud, 2 * bs), norm="ortho")
            x = x * (1 - threshold / (x.abs() + 1e-9)).relu()
            estimate = torch.fft.ifftn(x, dim=(1, 2, 3), norm="ortho")[:, :subcarriers, :ud, :bs]
        return torchce.Estimate.from_air(air, estimate)


def main(steps=100):
    system = torchce.System(bs_array=(16, 1), ud_array=(4, 1), ud_rf_chains=2, subcarriers=8)
    scheme, rng = UnfoldedISTA(system, overhead=16), torch.Generator().manual_seed(0)
    optimizer = torch.optim.Adam(scheme.parameters(), lr=0.05)

    def loss_db(links, generator):
        paths = torchce.sample_paths(system, links, generator=generator)
        estimate = scheme(paths, 0.0, generator)
        return 10 * torchce.nmse(estimate.channel, paths, system).log10().mean()

    def test_db():
        with torch.no_grad():
            return loss_db(128, torch.Generator().manual_seed(1))

    before, losses = test_db(), []
    for _ in range(steps):
        optimizer.zero_grad()
        loss = loss_db(16, rng)
        loss.backward()
        optimizer.step()
        losses.append(loss.item())
    print(f"Test NMSE (dB): {before:.1f} untrained, {test_db():.1f} trained")

    figure, axes = plt.subplots(layout="constrained")
    axes.plot(losses)
    axes.set(xlabel="Step", ylabel="Training NMSE (dB)", title="Unfolded ISTA at 0 dB")
    figure.savefig("unfold_ista.png")
    print("Wrote unfold_ista.png")


if __name__ == "__main__":
    main()
