"""A new scheme: the UD feeds back the best beam of a codebook, and the BS transmits around it."""

import torch
from torch import nn

import torchce


class BeamFeedback(nn.Module):
    def __init__(self, system, slots=12):
        super().__init__()
        self.system, self.overhead = system, 2 * slots
        bits, ud, bs = system.phase_bits, system.ud, system.bs
        self.precoder = torchce.PhaseShifterNetwork((slots, bs.antennas, 1), bits, seed=1)
        self.combiner = torchce.PhaseShifterNetwork((slots, ud.antennas, ud.rf_chains), bits)
        self.receiver = torchce.JointReceiver(system)

        # Both ends know a codebook of 8 x 8 directions (mu, nu).
        axis = torch.linspace(-2.7, 2.7, 8)
        self.register_buffer("codebook", torch.cartesian_prod(axis, axis))
        # A beam's gain is flat at its peak, so pointing slightly off it measures the angle better.
        turn = torch.arange(slots) * 2 * torch.pi / slots
        aims = self.codebook[:, None] + 0.3 * torch.stack([turn.cos(), turn.sin()], 1)
        antenna, width = torch.arange(bs.antennas), bs.array[0]
        phases = aims[..., :1] * (antenna % width) + aims[..., 1:] * (antenna // width)
        self.beams = torchce.PhaseShifterNetwork((*phases.shape, 1), bits, phases=phases[..., None])

    def forward(self, channel, snr_db, generator=None, num_paths=None):
        air = torchce.Air(channel, self.system, snr_db, generator)
        air.downlink(self.precoder(), self.combiner())
        strongest = self.receiver(air.samples, air.noise_power, air.soundings, num_paths=1)

        choice = (strongest.bs - self.codebook).norm(dim=-1).argmin(1)
        place_values = 2 ** torch.arange(6, device=choice.device)
        message = air.feed_back(choice[:, None] // place_values % 2 == 1)

        air.downlink(self.beams()[(message * place_values).sum(1)], self.combiner())
        paths = self.receiver(air.samples, air.noise_power, air.soundings, num_paths)
        return torchce.Estimate.from_air(air, paths)


def main(links=256):
    system = torchce.System(bs_array=(8, 8), ud_array=(4, 4), subcarriers=32)
    rng = torch.Generator().manual_seed(0)
    paths = torchce.sample_paths(system, links, num_paths=1, generator=rng)

    print(f"{'At 0 dB':14}{'Symbols':>8}{'Bits':>6}{'Median NMSE (dB)':>18}")
    for scheme in (torchce.NOMP(system, overhead=24), BeamFeedback(system)):
        estimate = scheme(paths, 0.0, rng)
        name, bits = type(scheme).__name__, estimate.feedback_bits.max()
        error_db = 10 * torchce.nmse(estimate.channel, paths, system).median().log10()
        print(f"{name:14}{scheme.overhead:8}{bits:6}{error_db:18.1f}")


if __name__ == "__main__":
    main()
