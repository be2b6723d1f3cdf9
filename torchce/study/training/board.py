"""TensorBoard: a run for each scheme, with the same tags in all so that their curves overlay."""

import statistics
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter
from torch.utils.tensorboard.summary import hparams

from torchce.study.training.config import LEARNED, TrainConfig, settings
from torchce.study.training.figures import beam_patterns, nmse_against_snr
from torchce.study.training.report import mean_db, median_db
from torchce.study.training.trials import Scores
from torchce.system import System

_ALWAYS_SHOWN = ("loss", "steps", "batch_size", "rates", "clip", "seed", "snr_db", "num_paths")


class Board:
    """Writes `folder/learned`, and a folder for each of the `fixed` schemes.

    What an interrupted run logged from `first_step` on is hidden, since those steps are done again.
    """

    def __init__(self, folder: Path, fixed: Iterable[str], first_step: int) -> None:
        self._writers = {
            name: SummaryWriter(str(folder / name), purge_step=first_step, flush_secs=10)
            for name in (LEARNED, *fixed)
        }
        self._learned = self._writers[LEARNED]

    def hyperparameters(self, config: TrainConfig) -> None:
        """The run's row in the table: the keys of training, and whatever else is not a default."""
        defaults = settings(TrainConfig())
        values = {
            key: value if type(value) in (int, float) else str(value)
            for key, value in settings(config).items()
            if not key.startswith("baselines.")
            and (key.partition(".")[0] in _ALWAYS_SHOWN or value != defaults.get(key))
        }
        # `add_hparams` would start a run of its own, apart from these curves. Its first summary
        # would also fix the table's columns, which without it are those of all runs together.
        events: Any = self._learned.file_writer
        events.add_summary(hparams(values, {})[1])

    def training(self, step: int, loss: float, norm: float) -> None:
        """One optimiser step."""
        self._learned.add_scalar("loss/training", loss, step)
        self._learned.add_scalar("optimiser/gradient_norm", norm, step)

    def validation(self, step: int, scores: dict[str, Scores], system: System) -> None:
        """Every scheme's scores, the learned one's gain over the others, and the figures."""
        learned = statistics.mean(median_db(scores[LEARNED]))
        for name, each in scores.items():
            writer = self._writers[name]
            writer.add_scalar("loss/validation", each.metrics["loss"].mean(), step)
            curves = {"nmse_median_db": median_db(each), "nmse_db": mean_db(each)}
            for metric in each.metrics.keys() - {"loss", "nmse", "overhead"}:
                curves[metric] = each.metrics[metric].mean(1).tolist()
            for metric, curve in curves.items():
                for point, value in zip(each.snr_db, curve, strict=True):
                    writer.add_scalar(_tag(metric, point), value, step)
            if name != LEARNED:
                gain = statistics.mean(median_db(each)) - learned
                self._learned.add_scalar(f"gain_db/over_{name}", gain, step)
        self._learned.add_figure("figures/nmse_against_snr", nmse_against_snr(scores), step, False)
        self._learned.add_figure("figures/beams", beam_patterns(scores, system), step, False)
        for writer in self._writers.values():
            writer.flush()

    def close(self) -> None:
        """Writes what is left."""
        for writer in self._writers.values():
            writer.close()


def _tag(metric: str, snr_db: float) -> str:
    return f"{metric}/snr_{snr_db:g}_db"
