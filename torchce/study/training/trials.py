"""Which channels a scheme meets in training, validation and test, and how it scores on them."""

from dataclasses import dataclass

import torch
from lightning.pytorch import Trainer
from torch import Tensor
from tqdm import tqdm

from torchce.estimators.estimate import Estimate
from torchce.radio.sounding import Sounding
from torchce.study.command import choose_dtype
from torchce.study.scoring.scorer import Scheme, Scorer
from torchce.study.scoring.scores import metrics_of_run
from torchce.study.settings.channels import Batch, Channels
from torchce.study.settings.seeds import generator_for, seed_for, seed_global
from torchce.study.training.config import HeldOut, TrainConfig
from torchce.study.training.losses import Loss, prior_loss
from torchce.system import System

# All that a scheme may be scored by here, in an order that the processes agree on.
_SCORES = (
    "loss",
    "nmse",
    "paths_found",
    "overhead",
    "scored_at",
    "spectral_efficiency",
    "spectral_efficiency_loss",
    "beamforming_gain",
    "bit_error_rate",
)


@dataclass(frozen=True)
class HeldOutScores:
    """One scheme on held-out channels.

    Attributes:
        snr_db: The points.
        metrics: The scores, and a validation's `loss`, each `[points, trials]` on the CPU.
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
        metrics = metrics_of_run(config.loss, config.metrics)
        overhead = config.scheme.model.get("overhead")
        self.scorer = Scorer(
            system, metrics, config.streams, config.score_after, overhead, config.qam_order
        )
        self.loss = Loss(config, system)
        # An empty split or a wrong count should show before any training.
        for split in ("train", "validation", "test"):
            self.channels.take(0, 1, generator_for(config.seed), config.num_paths, split)

    def training_loss(self, scheme: Scheme, step: int, rank: int, device: torch.device) -> Tensor:
        """The mean loss on fresh links, each at an SNR of its own."""
        config, key = self.config, (self.config.seed, "train", step, rank)
        generator = generator_for(*key)
        channel = self.channels.draw(config.batch_size, generator, config.num_paths).to(device)
        if config.loss == "prior":
            return prior_loss(scheme.estimator, channel, _seeded(key, channel)).mean()
        low, high = config.snr_db[0], config.snr_db[-1]
        snr_db = low + (high - low) * torch.rand(
            config.batch_size, generator=generator, device="cpu"
        )
        return self._run(scheme, channel, snr_db.to(device), key)[1]["loss"].mean()

    @torch.no_grad()
    def score(self, scheme: Scheme, split: str, trainer: Trainer, label: str) -> HeldOutScores:
        """Runs `"validation"` or `"test"`. Processes share the batches; each gets all scores."""
        config, device = self.config, trainer.strategy.root_device
        held: HeldOut = getattr(config, split)
        size = (len(_SCORES), len(held.snr_db), held.trials)
        values = torch.zeros(size, dtype=torch.float64, device=device)
        given = torch.zeros(len(_SCORES), device=device)
        starts = range(0, held.trials, held.batch_size)[trainer.global_rank :: trainer.world_size]
        soundings: tuple[Sounding, ...] = ()
        was_training = scheme.estimator.training
        scheme.estimator.eval()
        self.loss.eval()
        hidden = None if trainer.is_global_zero else True
        for start in tqdm(starts, f"{split} of {label}", leave=False, disable=hidden):
            count = min(held.batch_size, held.trials - start)
            generator = generator_for(config.seed, split, start)
            channel = self.channels.take(start, count, generator, config.num_paths, split)
            for point, snr_db in enumerate(held.snr_db):
                key = (config.seed, split, start, snr_db)
                estimate, metrics = self._run(scheme, channel.to(device), snr_db, key)
                for row, name in enumerate(_SCORES):
                    if name in metrics:
                        values[row, point, start : start + count] = metrics[name]
                        given[row] = 1
                soundings = getattr(estimate, "soundings", ())
        scheme.estimator.train(was_training)
        self.loss.train()
        values, given = (trainer.strategy.reduce(it, reduce_op="sum") for it in (values, given))
        if not values.isfinite().all():
            raise ValueError(f"the {split} of {label} gave a score that is not finite")
        metrics = {name: values[row].cpu() for row, name in enumerate(_SCORES) if given[row]}
        return HeldOutScores(held.snr_db, metrics, soundings)

    def test_paths(self) -> float | None:
        """The mean number of paths of a test link, as `evaluate.py` states it."""
        if not self.channels.uses_num_paths:
            return self.channels.mean_paths("test")
        count = self.config.num_paths
        return count if isinstance(count, int) else sum(count) / 2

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
        """Training needs only the loss, the test only the metrics, and a validation both."""
        noise, split = _seeded(key, channel), key[1]
        scores: dict[str, Tensor] = {}
        if split == "train":
            estimate = self.scorer.run(scheme, channel, snr_db, noise)
        else:
            found, scores = self.scorer.score(scheme, channel, snr_db, noise)
            assert found is not None
            estimate = found
        if split != "test":
            time = self.scorer.scored_at(scheme, estimate, channel) or 0.0
            scores["loss"] = self.loss(estimate, channel, snr_db, time)
        return estimate, scores


def _seeded(key: tuple, channel: Batch) -> torch.Generator:
    """The source of a batch's noise, on its device."""
    # A part of the user's own may draw from the global generator, as dropout does.
    device = (channel if isinstance(channel, Tensor) else channel.num_paths).device
    seed_global(seed_for(*key, "parts"), device)
    return generator_for(*key, "noise", device=device)
