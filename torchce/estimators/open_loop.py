"""What OMP and SW-OMP share: random downlink training, then a pursuit on a grid (Section VI)."""

import numpy as np
import torch
from torch import Tensor, nn

from torchce.channel.factors import Channel, Factors, factorise
from torchce.channel.grid_paths import GridPaths
from torchce.channel.pilot_grid import comb_step, on_pilots
from torchce.channel.steering import frequencies_to_direction, phasor
from torchce.checks import as_samples, check_finite, check_integer, check_shape
from torchce.estimators.estimate import Estimate
from torchce.radio.air import Air
from torchce.radio.phase_shifters import analog_matrix
from torchce.radio.propagation import noise_power_at
from torchce.radio.sounding import Sounding, check_one_beam, check_subcarriers, whitener
from torchce.random_numbers import Draw
from torchce.receivers.grouping import check_count, widened
from torchce.receivers.pursuit.chunks import chunk_size
from torchce.receivers.pursuit.dictionary import Dictionary, count_atoms, grid_directions
from torchce.receivers.pursuit.filling import fill_grid
from torchce.receivers.pursuit.greedy import Support, pursue
from torchce.receivers.pursuit.stopping import StoppingRule, worthwhile_margin
from torchce.receivers.recordings import as_noise_power
from torchce.system import System, check_system

# Tensor entries that a chunk of links may hold.
_CHUNK = 2**24
# Entries that one link's dictionary, or its samples, may hold.
_MOST_ENTRIES = 2**28


def random_sounding(system: System, symbols: int, draw: Draw) -> Sounding:
    """A fresh random analog precoder, pilot and combiner in every symbol; identity baseband."""
    bs, ud = system.bs, system.ud
    precoder = analog_matrix(draw.phase(symbols, bs.antennas, bs.rf_chains), system.phase_bits)
    pilot = phasor(draw.phase(symbols, bs.rf_chains, 1))
    combiner = analog_matrix(draw.phase(symbols, ud.antennas, ud.rf_chains), system.phase_bits)
    return Sounding(precoder @ pilot, combiner)


class OpenLoopEstimator(nn.Module):
    """The base of `OMP` and `SWOMP`, which differ in the subcarriers that share a support.

    Nothing here is learned, and the estimate carries no gradient.
    """

    shared_support: bool

    def __init__(
        self,
        system: System,
        overhead: int | None,
        oversampling: int,
        max_atoms: int | None,
        subcarriers: int | None = None,
    ) -> None:
        super().__init__()
        check_system(system)
        self.system = system
        self.overhead = system.overhead if overhead is None else check_integer("overhead", overhead)
        self.oversampling = check_integer("oversampling", oversampling)
        self._samples = self.overhead * system.ud_rf_chains
        self._atoms = count_atoms(system, self.oversampling)
        self._check_link()
        # Past a quarter of the samples, atoms fit leakage and the error grows even without noise.
        self.max_atoms = max(self._samples // 4, min(2 * system.max_paths, self._samples // 2), 1)
        if max_atoms is not None:
            self.max_atoms = check_integer("max_atoms", max_atoms, 1, self._samples)
        self.subcarriers = system.subcarriers
        if subcarriers is not None:
            self.subcarriers = check_integer("subcarriers", subcarriers, 1, system.subcarriers)

    @torch.no_grad()
    def forward(
        self,
        channel: Channel,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: int | Tensor | None = None,
    ) -> Estimate:
        """Sends the pilots over a batch of channels, and estimates the channels.

        Args:
            channel: `Paths`, or any other kind of channel.
            snr_db: A number, or `[B]`.
            generator: The source of the training design and the noise.
            num_paths: Take this many atoms, a number or `[B]`, in place of the stopping rule. A
                path off the grid needs several atoms, so the true number of paths is too few.

        Returns:
            An `Estimate` whose `channel` holds the atoms, with a gain on each subcarrier.
        """
        factors = factorise(channel, self.system)
        batch, dtype, device = len(factors.gain), factors.gain.dtype, factors.gain.device
        check_integer("the number of links", batch)
        draw = Draw(batch, dtype, device, generator)
        rule = self._stopping_rule(noise_power_at(snr_db, draw), num_paths)
        each_snr_db = torch.as_tensor(snr_db, dtype=dtype.to_real(), device=device).expand(batch)

        ud, bs, slots = self.system.ud, self.system.bs, self.overhead
        block = factors.gain.new_empty(batch, slots, bs.antennas, 1)
        combiner = factors.gain.new_empty(batch, slots, ud.antennas, ud.rf_chains)
        samples = factors.gain.new_empty(batch, self.system.subcarriers, slots, ud.rf_chains, 1)
        # These chunks set the order of the draws, so they are alike on every device.
        for links in self._chunks(batch, factors.gain.shape[2], torch.device("cpu")):
            doppler = None if factors.doppler is None else factors.doppler[links]
            ud_part, bs_part = factors.ud[links], factors.bs[links]
            part = Factors(ud_part, factors.gain[links], bs_part, factors.subcarriers, doppler)
            air = Air(part, self.system, each_snr_db[links], generator)
            samples[links] = air.sound(random_sounding(self.system, slots, air.draw))
            (sent,) = air.soundings
            block[links], combiner[links] = sent.block, sent.combiner
        paths = self._estimate(samples, block, combiner, rule)
        return Estimate(
            paths,
            paths.num_paths,
            (Sounding(block, combiner, subcarriers=self.system.pilot_subcarriers, start=0.0),),
            samples=(samples,),
            feedback_bits=torch.zeros_like(paths.num_paths),
        )

    @torch.no_grad()
    def receive(
        self,
        samples: Tensor | np.ndarray,
        noise_power: float | Tensor | np.ndarray,
        sounding: Sounding,
        num_paths: int | Tensor | None = None,
    ) -> GridPaths:
        """The receiver alone, which also runs on recorded samples.

        Args:
            samples: `[B, K, overhead, UD RF chains, 1]`, as `Air` returns them.
            noise_power: At each antenna, in the square of their unit; a number or `[B]`.
            sounding: The downlink training that they came from, with one symbol and one transmit
                beam in each slot.
            num_paths: As in `forward`.

        Returns:
            The atoms and their gains, which the metrics take as a channel.
        """
        system, slots, streams = self.system, self.overhead, self.system.ud_rf_chains
        shape = {"subcarriers": system.subcarriers, "slots": slots, "streams": streams}
        samples = as_samples("samples", samples)
        check_shape("samples", samples, batch=None, **shape, symbols=1)
        samples = on_pilots(samples, system.pilot_subcarriers)
        check_finite(samples=samples)
        check_integer("the number of links", len(samples))
        if sounding.uplink:
            raise ValueError("the baselines estimate from the downlink, got an uplink sounding")
        check_one_beam(sounding, type(self).__name__)
        check_subcarriers(sounding, system)
        block = _per_link("sounding.block", sounding.block, samples, system.bs.antennas, 1)
        combiner = _per_link(
            "sounding.combiner", sounding.combiner, samples, system.ud.antennas, streams
        )
        rule = self._stopping_rule(as_noise_power(noise_power, samples), num_paths)
        return self._estimate(samples, block, combiner, rule)

    def extra_repr(self) -> str:
        names = ("overhead", "oversampling", "max_atoms", "subcarriers")
        return ", ".join(f"{name}={getattr(self, name)}" for name in names)

    def _check_link(self) -> None:
        system = self.system
        comb_step(system)
        directions = self.oversampling**2 * max(system.ud.antennas, system.bs.antennas)
        size = max(self._atoms, self._samples * max(directions, system.subcarriers))
        if size > _MOST_ENTRIES:
            raise ValueError(
                f"{type(self).__name__} would hold {size:,} numbers for one link of "
                f"ud_array={system.ud_array}, bs_array={system.bs_array} and "
                f"subcarriers={system.subcarriers} at oversampling={self.oversampling} and "
                f"overhead={self.overhead}; the limit is {_MOST_ENTRIES:,}"
            )

    @property
    def _pursuits(self) -> int:
        """Separate supports on each link."""
        return 1 if self.shared_support else self.subcarriers

    def _subset(self, device: torch.device) -> Tensor | None:
        """The middle subcarrier of each of `subcarriers` equal bands, or `None` for them all."""
        if self.subcarriers == self.system.subcarriers:
            return None
        odd = 2 * torch.arange(self.subcarriers, device=device) + 1
        return odd * self.system.subcarriers // (2 * self.subcarriers)

    def _chunks(self, batch: int, paths: int, device: torch.device) -> list[slice]:
        # Both baselines split a batch alike, so that one seed gives them the same samples.
        per_link = 16 * self._samples * self.system.subcarriers + 3 * self._atoms
        per_link += 2 * self.overhead * self.system.subcarriers * paths
        size = chunk_size(_CHUNK, per_link, device)
        return [slice(start, start + size) for start in range(0, batch, size)]

    def _stopping_rule(self, noise_power: Tensor, num_paths: int | Tensor | None) -> StoppingRule:
        limit = torch.full_like(noise_power, self.max_atoms, dtype=torch.long)
        if num_paths is None:
            # Only the pilots bring noise of their own; the others repeat it.
            shared = self.subcarriers // self._pursuits
            independent = min(shared, len(self.system.pilots))
            margin = worthwhile_margin(self._atoms, independent) * (shared / independent)
            return StoppingRule(margin, self.system.max_paths, noise_power, limit)
        count, most = check_count(num_paths, len(noise_power), noise_power.device)
        check_integer("num_paths", most, 0, self.max_atoms)
        return StoppingRule(0.0, 0, noise_power, torch.zeros_like(limit) + count)

    def _estimate(
        self, samples: Tensor, block: Tensor, combiner: Tensor, rule: StoppingRule
    ) -> GridPaths:
        found = [
            self._receive(samples[at], Sounding(block[at], combiner[at]), rule[at])
            for at in self._chunks(len(samples), 0, samples.device)
        ]
        return self._assemble(found, len(samples))

    def _receive(self, samples: Tensor, sounding: Sounding, rule: StoppingRule) -> Support:
        """Whitens each symbol's samples and runs the pursuits, for one chunk of links."""
        subset = self._subset(samples.device)
        whiten = whitener(sounding.combiner)
        outputs = samples[..., 0].permute(0, 2, 3, 1)
        if self.system.pilot_subcarriers is None:
            white = whiten @ (outputs if subset is None else outputs[..., subset])
        else:
            white = fill_grid((whiten @ outputs).flatten(1, 2), rule.noise_power, self.system)
            white = white.view(outputs.shape)[..., slice(None) if subset is None else subset]
        white = white.permute(0, 3, 2, 1).reshape(len(samples) * self._pursuits, -1, self._samples)
        combiner = sounding.combiner @ whiten.mH
        dictionary = Dictionary(self.system, combiner, sounding.block[..., 0], self.oversampling)

        link = torch.arange(len(white), device=white.device) // self._pursuits
        size = chunk_size(_CHUNK, self._samples * (self.max_atoms + 64), white.device)
        return _join(
            [
                pursue(dictionary, links, part, rule[links])
                for links, part in zip(link.split(size), white.split(size), strict=True)
            ]
        )

    def _assemble(self, found: list[Support], batch: int) -> GridPaths:
        ud, bs, mask, gain = (field.unflatten(0, (batch, -1)) for field in _join(found))
        real = gain.dtype.to_real()
        ud, bs = (
            frequencies_to_direction(
                grid_directions(index, end.array, self.oversampling, real), end
            )
            for index, end in ((ud, self.system.ud), (bs, self.system.bs))
        )
        subset = self._subset(gain.device)
        return GridPaths(gain.mT.flatten(1, 2).contiguous(), ud, bs, mask, subset)


def _per_link(name: str, design: Tensor, samples: Tensor, antennas: int, columns: int) -> Tensor:
    """A checked part of a sounding, with an entry for each link and slot of the samples."""
    batch, _, slots = samples.shape[:3]
    links = 1 if len(design) == 1 else batch
    check_shape(name, design, batch=links, slots=slots, antennas=antennas, columns=columns)
    check_finite(**{name: design})
    return design.to(samples).expand(batch, -1, -1, -1)


def _join(parts: list[Support]) -> Support:
    """The pursuits of all parts, padded to the most atoms."""
    width = max(part.mask.shape[1] for part in parts)
    fields = zip(*parts, strict=True)
    return Support(*(torch.cat([widened(part, width) for part in field]) for field in fields))
