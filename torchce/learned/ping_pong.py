"""Beam alignment with few pilots: ping-pong active sensing, and its baseline of fixed beams.

This is an example to copy. It uses only public names, and the network in `beam_network.py`.
"""

import math
from numbers import Integral

import torch
from torch import Tensor, nn

from torchce import Air, Estimate, Paths, System, quantise_phases
from torchce.learned.beam_network import BeamNetwork, squared

# The share of the training steps after which the beams are those of real phase shifters.
_HARD_AFTER = 0.5


class PingPong(nn.Module):
    """The BS and the UD send pilots in turn, and each chooses its beams from its own samples.

    The protocol is that of Jiang, Sohrabi and Yu, "Active Sensing for Two-Sided Beam Alignment and
    Reflection Design Using Ping-Pong Pilots". In each round, one RF chain of each array takes a
    sample:

        y_UD = w_UD^H (H f_BS + n),    then    y_BS = w_BS^H (H^T f_UD + n)

    After a sample, that array's recurrent network chooses its next transmit and receive beams.
    After the last round, each chooses its beam for data. Nothing is fed back.

    The scheme is narrowband: of several subcarriers, it uses only the middle pilot subcarrier.

    Args:
        system: The link. If it has `phase_bits`, every beam is formed by such phase shifters. With
            `phase_bits=None` the beams have unit norm, and their amplitudes are free too.
        overhead: The pilots of both arrays together, an even number.
        width: The size of each network's state.

    Examples:
        >>> import torchce
        >>> from torchce.learned.ping_pong import PingPong
        >>> system = torchce.System(bs_array=(16, 1), ud_array=(8, 1), subcarriers=1)
        >>> paths = torchce.sample_paths(system, 5)
        >>> estimate = PingPong(system, overhead=6)(paths, snr_db=0.0)
        >>> torchce.beamforming_gain(estimate.channel, paths, system).shape
        torch.Size([5])
    """

    def __init__(self, system: System, *, overhead: int = 8, width: int = 128) -> None:
        super().__init__()
        check_sizes(overhead, width)
        if overhead % 2:
            raise ValueError(f"overhead must be even, as both arrays send in turn, got {overhead}")
        self.system, self.overhead, self.width = system, int(overhead), int(width)
        self.shifters = PhaseShifters(system.phase_bits)
        rounds, spread = overhead // 2, system.phase_bits is not None
        # Each pair is (transmit, receive). Only the UD still transmits after its last sample.
        first, *later = [(0.0, offset) for offset in antenna_offsets(rounds + 1)]
        self.ud = BeamNetwork(system.ud_array, width, rounds, first, later, spread=spread)
        self.bs = BeamNetwork(system.bs_array, width, rounds, first, later[:-1], spread=spread)

    def forward(
        self,
        channel: Paths | Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: int | Tensor | None = None,
    ) -> Estimate:
        """Aligns the beams of a batch of links. It has no use for `num_paths`.

        Returns:
            An `Estimate` whose `channel` is `w f^H`, for the UD's combiner `w` and the BS's
            precoder `f`. Score it by `beamforming_gain`; it is no estimate of `H` itself.
        """
        air = Air(channel, self.system, snr_db, generator)
        with torch.autocast(air.draw.device.type, enabled=False):
            ud, bs = self.ud.start(air.draw.batch), self.bs.start(air.draw.batch)
            _, ud_receives = self.shifters(self.ud.fixed_beams())
            bs_sends, bs_receives = self.shifters(self.bs.fixed_beams())
            rounds = self.overhead // 2
            for number in range(rounds):
                sample = send_pilot(air, bs_sends, ud_receives, uplink=False)
                if number == 0:
                    # The channel's common phase says nothing of its directions. The UD takes it
                    # off all that it receives and sends, so neither network has to learn that.
                    rotation = unit_phasor(sample).conj()
                ud = self.ud.update(ud, sample * rotation, ud_receives)
                ud_sends, ud_receives = self.ud.next_beams(ud)
                ud_sends = self.shifters(ud_sends * rotation[:, None])
                ud_receives = self.shifters(ud_receives)

                sample = send_pilot(air, ud_sends, bs_receives, uplink=True)
                bs = self.bs.update(bs, sample, bs_receives)
                if number < rounds - 1:
                    bs_sends, bs_receives = self.shifters(self.bs.next_beams(bs))
            beams = self.shifters(self.ud.data_beam(ud)), self.shifters(self.bs.data_beam(bs))
            return Estimate.from_air(air, rank_one_channel(air, *beams))

    def design_arrays(self) -> dict[str, Tensor]:
        """The first round's beams that depend on no sample, for `export_design`."""
        (_, ud_receives), (bs_sends, bs_receives) = self.ud.fixed_beams(), self.bs.fixed_beams()
        return self.shifters.settings(
            bs_transmit=bs_sends, ud_receive=ud_receives, bs_receive=bs_receives
        )


class LearnedFixedBeams(nn.Module):
    """The baseline of `PingPong` that does not adapt: its sensing beams are the same on all links.

    The BS sends every pilot. The UD feeds its samples back without quantisation, so the networks
    of both arrays choose their beams for data from all samples.

    Args:
        system: The link, whose `phase_bits` act as in `PingPong`.
        overhead: The number of pilots.
        width: The size of each network's state.

    Examples:
        >>> import torchce
        >>> from torchce.learned.ping_pong import LearnedFixedBeams
        >>> system = torchce.System(bs_array=(16, 1), ud_array=(8, 1), subcarriers=1)
        >>> LearnedFixedBeams(system)(torchce.sample_paths(system, 2), snr_db=0.0).feedback_bits
        tensor([inf, inf])
    """

    def __init__(self, system: System, *, overhead: int = 8, width: int = 128) -> None:
        super().__init__()
        check_sizes(overhead, width)
        self.system, self.overhead, self.width = system, int(overhead), int(width)
        self.shifters = PhaseShifters(system.phase_bits)
        # At the start, the arrays take turns to move away from their central antenna.
        offsets, spread = antenna_offsets(overhead), system.phase_bits is not None
        ud, bs = ([offsets[t // 2] * (t % 2 == turn) for t in range(overhead)] for turn in (1, 0))
        self.ud = BeamNetwork(system.ud_array, width, overhead, ud, spread=spread)
        self.bs = BeamNetwork(system.bs_array, width, overhead, bs, spread=spread)

    def forward(
        self,
        channel: Paths | Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: int | Tensor | None = None,
    ) -> Estimate:
        """As `PingPong.forward`."""
        air = Air(channel, self.system, snr_db, generator)
        with torch.autocast(air.draw.device.type, enabled=False):
            ud, bs = self.ud.start(air.draw.batch), self.bs.start(air.draw.batch)
            sensing = self.shifters(self.bs.fixed_beams()), self.shifters(self.ud.fixed_beams())
            pairs = list(zip(*sensing, strict=True))
            samples = torch.stack([send_pilot(air, *pair, uplink=False) for pair in pairs], 1)
            samples = samples * unit_phasor(samples[:, :1]).conj()
            fed_back = air.feed_back(samples)
            for t, (bs_sends, ud_receives) in enumerate(pairs):
                ud = self.ud.update(ud, samples[:, t], ud_receives)
                bs = self.bs.update(bs, fed_back[:, t], bs_sends)
            beams = self.shifters(self.ud.data_beam(ud)), self.shifters(self.bs.data_beam(bs))
            return Estimate.from_air(air, rank_one_channel(air, *beams))

    def design_arrays(self) -> dict[str, Tensor]:
        """The beams of every pilot, for `export_design`."""
        return self.shifters.settings(
            bs_transmit=self.bs.fixed_beams()[:, 0], ud_receive=self.ud.fixed_beams()[:, 0]
        )


class PhaseShifters(nn.Module):
    """Turns free antenna weights into a beam of unit norm that the hardware can form.

    During training the constraint is phased in. In evaluation mode it always holds in full.
    """

    def __init__(self, bits: int | None) -> None:
        super().__init__()
        self.bits, self.hardness = bits, 1.0

    def set_progress(self, share: float) -> None:
        """`train.py` calls this before each step, with the share of the steps that is done."""
        self.hardness = min(share / _HARD_AFTER, 1.0)

    def forward(self, weights: Tensor) -> Tensor:
        if self.bits is None:
            return unit_norm(weights)
        hardness, free = self.hardness if self.training else 1.0, weights.detach()
        hard = quantise_phases(free.angle(), self.bits, amplitudes=free.abs(), hardness=hardness)
        # The phase of a small weight has a huge gradient, and each round would multiply it again.
        # So the gradient is that of a soft limiter, which leaves small weights small.
        power = squared(weights)
        soft = unit_norm(weights * (power + 0.3 * power.mean(-1, keepdim=True)) ** (-hardness / 2))
        return unit_norm(hard) + (soft - soft.detach())

    def settings(self, **beams: Tensor) -> dict[str, Tensor]:
        """Free weights as the hardware takes them: codes of the phases, or weights of unit norm."""
        if self.bits is None:
            return {f"{name}_weights": unit_norm(each) for name, each in beams.items()}
        levels = 2**self.bits
        return {
            f"{name}_codes": (each.angle() * levels / (2 * math.pi)).round().long() % levels
            for name, each in beams.items()
        }


def send_pilot(air: Air, transmit: Tensor, receive: Tensor, *, uplink: bool) -> Tensor:
    """One pilot between two arrays' weights, `[B or 1, antennas]`: its sample over the noise."""
    sound = air.uplink if uplink else air.downlink
    samples = sound(transmit[:, None, :, None], receive.conj()[:, None, :, None])
    pilots = air.system.pilots
    sample = samples[:, pilots[len(pilots) // 2], 0, 0, 0]
    # The SNR is capped at 40 dB, so that a link without noise gives finite inputs.
    noise = air.noise_power + 1e-4 * squared(sample.detach())
    return sample * (noise + torch.finfo(noise.dtype).tiny).rsqrt()


def rank_one_channel(air: Air, ud_weights: Tensor, bs_weights: Tensor) -> Tensor:
    """`w f^H` on every subcarrier. The combiner `w` is the conjugate of the UD's weights."""
    ud, bs = (each.to(air.draw.dtype).conj() for each in (ud_weights, bs_weights))
    return (ud[:, None, :, None] * bs[:, None, None, :]).expand(-1, air.system.subcarriers, -1, -1)


def unit_norm(weights: Tensor) -> Tensor:
    """Scales the last axis to a norm of 1."""
    return weights * squared(weights).sum(-1, keepdim=True).rsqrt()


def unit_phasor(sample: Tensor) -> Tensor:
    """`sample / |sample|`, and 1 for a sample of 0."""
    return sample.where(sample != 0, 1).sgn()


def antenna_offsets(count: int) -> list[float]:
    """-1, 1, -3, 3, ...: the first samples tell a direction roughly, and later ones finely."""
    return [math.copysign(t // 2 * 2 + 1, t % 2 - 0.5) for t in range(count)]


def check_sizes(overhead: int, width: int) -> None:
    """Refuses sizes with which the networks cannot be built."""
    for name, value, most in (("overhead", overhead, 128), ("width", width, 4096)):
        if not isinstance(value, Integral) or not 2 <= int(value) <= most:
            raise ValueError(f"{name} must be an integer from 2 to {most}, got {value!r}")
