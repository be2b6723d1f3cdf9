"""TensorBoard: a run for each scheme, with the same tags in all so that their curves overlay."""

import statistics
from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.tensorboard.summary import hparams

from torchce.study.runs.events import EventFile
from torchce.study.scoring.cards import Curve, card
from torchce.study.settings.keys import flatten
from torchce.study.training.config import LEARNED, TrainConfig
from torchce.study.training.figures import beam_patterns, nmse_against_snr
from torchce.study.training.report import mean_db, median_db
from torchce.study.training.trials import HeldOutScores
from torchce.system import System

_MEDIAN = "nmse_median_db"
_ALWAYS_SHOWN = ("loss", "steps", "batch_size", "rates", "clip", "seed", "snr_db", "num_paths")


class Board:
    """Writes `folder/learned`, and a folder for each of the `fixed` schemes.

    What an interrupted run logged from `first_step` on is hidden, since those steps are done again.
    """

    def __init__(self, folder: Path, fixed: Iterable[str], first_step: int) -> None:
        self._resumed = (folder / LEARNED).exists()
        self._medians = _earlier_medians(folder / LEARNED, first_step) if self._resumed else {}
        self._writers = {name: EventFile(folder / name) for name in (LEARNED, *fixed)}
        for writer in self._writers.values():
            writer.restart(first_step)
        self._learned = self._writers[LEARNED]

    def hyperparameters(self, config: TrainConfig) -> None:
        """The run's row in the table: the keys of training, and whatever else is not a default."""
        defaults = flatten(asdict(type(config)()))
        values = {
            key: value if type(value) in (int, float) else str(value)
            for key, value in flatten(asdict(config)).items()
            if not key.startswith("baselines.")
            and (key.partition(".")[0] in _ALWAYS_SHOWN or value != defaults.get(key))
        }
        # TensorBoard keeps the first row that it reads, so a resumed run's must sort before it.
        events = EventFile(self._learned.path.parent, "0") if self._resumed else self._learned
        # The first of the three summaries would fix the table's columns, which without it are
        # those of all runs together.
        events.summary(hparams(values, {})[1])

    def training(self, step: int, loss: float, norm: float) -> None:
        """One optimiser step."""
        self._learned.scalar("loss/training", loss, step)
        self._learned.scalar("optimiser/gradient_norm", norm, step)

    def validation(self, step: int, scores: dict[str, HeldOutScores], system: System) -> None:
        """Every scheme's scores, the learned one's gain over the others, and the figures."""
        learned = statistics.mean(median_db(scores[LEARNED]))
        for name, each in scores.items():
            writer = self._writers[name]
            writer.scalar("loss/validation", each.metrics["loss"].mean(), step)
            curves = {_MEDIAN: median_db(each), "nmse_db": mean_db(each)}
            for metric in each.metrics.keys() - {"loss", "nmse", "overhead"}:
                curves[metric] = each.metrics[metric].mean(1).tolist()
            for metric, curve in curves.items():
                for point, value in zip(each.snr_db, curve, strict=True):
                    writer.scalar(_tag(metric, point), value, step)
            if name != LEARNED:
                gain = statistics.mean(median_db(each)) - learned
                self._learned.scalar(f"gain_db/over_{name}", gain, step)
        self._progress(step, scores)
        self._learned.figure("figures/nmse_against_snr", nmse_against_snr(scores), step)
        self._learned.figure("figures/beams", beam_patterns(scores, system), step)

    def _progress(self, step: int, scores: dict[str, HeldOutScores]) -> None:
        """The median at each SNR against the step, as pictures, which no setting smooths."""
        medians = {name: median_db(each) for name, each in scores.items()}
        for place, snr_db in enumerate(scores[LEARNED].snr_db):
            learned = self._medians.setdefault(_tag(_MEDIAN, snr_db), {})
            learned[step] = medians[LEARNED][place]
            curves: list[Curve] = [
                (LEARNED, list(learned), list(learned.values()), {"marker": "o", "zorder": 3})
            ]
            for name, median in medians.items():
                if name != LEARNED:
                    curves.append((name, [0, max(step, 1)], [median[place]] * 2, {"ls": "--"}))
            picture = card(curves, "Step", "Median NMSE (dB)")
            self._learned.figure(_tag("1_validation", snr_db), picture, step)


def _earlier_medians(run: Path, first_step: int) -> dict[str, dict[int, float]]:
    """What an interrupted run logged before `first_step`, by tag and step."""
    events = EventAccumulator(str(run), {"scalars": 0, "images": 1}, purge_orphaned_data=False)
    tags = [tag for tag in events.Reload().Tags()["scalars"] if tag.startswith(_MEDIAN)]
    return {
        tag: {each.step: each.value for each in events.Scalars(tag) if each.step < first_step}
        for tag in tags
    }


def _tag(metric: str, snr_db: float) -> str:
    return f"{metric}/snr_{snr_db:g}_db"
