"""Which channels a scheme meets in training, validation and test, and how it scores on them."""

from dataclasses import dataclass

import torch
from lightning.pytorch import Trainer
from torch import Tensor, nn
from tqdm import tqdm

from torchce.estimators.estimate import Estimate
from torchce.metrics.efficiency import spectral_efficiency
from torchce.metrics.nmse import nmse
from torchce.radio.sounding import Sounding
from torchce.study.channels import Batch, Channels, true_count
from torchce.study.command import choose_dtype
from torchce.study.seeds import generator_for, seed_for
from torchce.study.training.config import HeldOut, TrainConfig
from torchce.system import System

# Keeps the logarithm finite for a link that is recovered exactly.
_LOWEST_NMSE = 1e-12


@dataclass(frozen=True)
class Scheme:
    """An estimator, and whether it is told the number of paths."""

    estimator: nn.Module
    known_count: bool


@dataclass(frozen=True)
class Scores:
    """One scheme on held-out channels.

    Attributes:
        snr_db: The points.
        metrics: `loss`, `nmse`, `paths_found` and, if it is the loss, `spectral_efficiency`, each
            `[points, trials]` on the CPU.
        soundings: Those of this process's last batch.
    """

    snr_db: list[float]
    metrics: dict[str, Tensor]
    soundings: tuple[Sounding, ...]


class Trials:
    """Every batch follows from the seed and its place, so none depends on what ran before it."""

    def __init__(self, config: TrainConfig, system: System) -> None:
        self.config, self.system = config, system
        self.channels = Channels(config.channel, system, choose_dtype(config.precision))
        self._names = ["loss", "nmse", "paths_found"]
        self._names += ["spectral_efficiency"] * (config.loss == "spectral_efficiency")
        # An empty split or a wrong count should show before any training.
        for split in ("train", "validation", "test"):
            self.channels.take(0, 1, generator_for(config.seed), config.num_paths, split)

    def training_loss(self, scheme: Scheme, step: int, rank: int, device: torch.device) -> Tensor:
        """The mean loss on fresh links, each at an SNR of its own."""
        config, key = self.config, (self.config.seed, "train", step, rank)
        generator = generator_for(*key)
        channel = self.channels.draw(config.batch_size, generator, config.num_paths).to(device)
        low, high = config.snr_db[0], config.snr_db[-1]
        snr_db = low + (high - low) * torch.rand(
            config.batch_size, generator=generator, device="cpu"
        )
        return self._run(scheme, channel, snr_db.to(device), key)[1]["loss"].mean()

    @torch.no_grad()
    def score(self, scheme: Scheme, split: str, trainer: Trainer, label: str) -> Scores:
        """Runs `"validation"` or `"test"`. Processes share the batches; each gets all scores."""
        config, device = self.config, trainer.strategy.root_device
        held: HeldOut = getattr(config, split)
        size = (len(self._names), len(held.snr_db), held.trials)
        values = torch.zeros(size, dtype=torch.float64, device=device)
        starts = range(0, held.trials, held.batch_size)[trainer.global_rank :: trainer.world_size]
        soundings: tuple[Sounding, ...] = ()
        was_training = scheme.estimator.training
        scheme.estimator.eval()
        hidden = None if trainer.is_global_zero else True
        for start in tqdm(starts, f"{split} of {label}", leave=False, disable=hidden):
            count = min(held.batch_size, held.trials - start)
            generator = generator_for(config.seed, split, start)
            channel = self.channels.take(start, count, generator, config.num_paths, split)
            for point, snr_db in enumerate(held.snr_db):
                key = (config.seed, split, start, snr_db)
                estimate, metrics = self._run(scheme, channel.to(device), snr_db, key)
                rows = [metrics[name].double() for name in self._names]
                values[:, point, start : start + count] = torch.stack(rows)
                soundings = estimate.soundings
        scheme.estimator.train(was_training)
        values = trainer.strategy.reduce(values, reduce_op="sum").cpu()
        if not values.isfinite().all():
            raise ValueError(f"the {split} of {label} gave a score that is not finite")
        return Scores(held.snr_db, dict(zip(self._names, values, strict=True)), soundings)

    def test_groups(self) -> Tensor | None:
        """For a file: a number for each trial of the test, shared by related and repeated links."""
        if self.channels.report is None:
            return None
        links = self.channels.links("test")
        turn = torch.arange(self.config.test.trials, device="cpu") % len(links)
        return self.channels.report.groups[links[turn]]

    def _run(
        self, scheme: Scheme, channel: Batch, snr_db: float | Tensor, key: tuple
    ) -> tuple[Estimate, dict[str, Tensor]]:
        system = self.system
        # A part of the user's own may draw from the global generator, as dropout does.
        torch.manual_seed(seed_for(*key, "parts"))
        device = (channel if isinstance(channel, Tensor) else channel.num_paths).device
        estimate = scheme.estimator(
            channel,
            snr_db,
            generator=generator_for(*key, "noise", device=device),
            num_paths=true_count(channel, system) if scheme.known_count else None,
        )
        error = nmse(estimate.channel, channel, system)
        # In decibels, a link that fails weighs no more than one that does well.
        metrics = {"loss": 10 * (error + _LOWEST_NMSE).log10(), "nmse": error}
        if self.config.loss == "spectral_efficiency":
            streams = self.config.streams
            rate = spectral_efficiency(estimate.channel, channel, system, snr_db, streams)
            metrics |= {"loss": -rate, "spectral_efficiency": rate}
        return estimate, metrics | {"paths_found": estimate.num_paths}
