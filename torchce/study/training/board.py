"""TensorBoard: a run for each scheme, with the same tags in all so that their curves overlay."""

from collections.abc import Iterable
from dataclasses import asdict
from pathlib import Path

from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.compat.proto.summary_pb2 import Summary
from torch.utils.tensorboard.summary import hparams

from torchce.study.runs.events import EventFile
from torchce.study.scoring.cards import Curve, card
from torchce.study.settings.keys import flatten
from torchce.study.training.config import LEARNED, TrainConfig
from torchce.study.training.figures import beam_patterns, nmse_against_snr
from torchce.study.training.report import Headline, learned_scalars, scalars_of, tag_of
from torchce.study.training.trials import HeldOutScores
from torchce.system import System

_ALWAYS_SHOWN = ("loss", "steps", "batch_size", "rates", "clip", "seed", "snr_db", "num_paths")


class Board:
    """Writes `folder/learned`, and a folder for each of the `fixed` schemes.

    What an interrupted run logged from `first_step` on is hidden, since those steps are done again.
    """

    def __init__(
        self, folder: Path, fixed: Iterable[str], first_step: int, headline: Headline
    ) -> None:
        self._resumed, self._headline = (folder / LEARNED).exists(), headline
        self._history = (
            _earlier(folder / LEARNED, headline.tag, first_step) if self._resumed else {}
        )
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

    def training(self, step: int, scalars: dict[str, float]) -> None:
        """One optimiser step."""
        self._learned.summary(_summary(scalars), step)

    def validation(self, step: int, scores: dict[str, HeldOutScores], system: System) -> None:
        """Every scheme's scores, the learned one's lead over the others, and the figures."""
        for name, each in scores.items():
            scalars = (
                learned_scalars(scores, self._headline) if name == LEARNED else scalars_of(each)
            )
            self._writers[name].summary(_summary(scalars), step)
        self._progress(step, scores)
        self._learned.figure("figures/nmse_against_snr", nmse_against_snr(scores), step)
        self._learned.figure("figures/beams", beam_patterns(scores, system), step)

    def _progress(self, step: int, scores: dict[str, HeldOutScores]) -> None:
        """The headline at each SNR against the step, as pictures, which no setting smooths."""
        headline = self._headline
        levels = {name: headline.curve(each) for name, each in scores.items()}
        title = f"{headline.name[0].upper()}{headline.name[1:]} (dB)"
        for place, snr_db in enumerate(scores[LEARNED].snr_db):
            learned = self._history.setdefault(tag_of(headline.tag, snr_db), {})
            learned[step] = levels[LEARNED][place]
            curves: list[Curve] = [
                (LEARNED, list(learned), list(learned.values()), {"marker": "o", "zorder": 3})
            ]
            for name, level in levels.items():
                if name != LEARNED:
                    curves.append((name, [0, max(step, 1)], [level[place]] * 2, {"ls": "--"}))
            self._learned.figure(tag_of("1_validation", snr_db), card(curves, "Step", title), step)


def _summary(scalars: dict[str, float]) -> Summary:
    return Summary(value=[Summary.Value(tag=tag, simple_value=it) for tag, it in scalars.items()])


def _earlier(run: Path, group: str, first_step: int) -> dict[str, dict[int, float]]:
    """What an interrupted run logged in `group` before `first_step`, by tag and step."""
    events = EventAccumulator(str(run), {"scalars": 0, "images": 1}, purge_orphaned_data=False)
    tags = [tag for tag in events.Reload().Tags()["scalars"] if tag.startswith(group)]
    return {
        tag: {each.step: each.value for each in events.Scalars(tag) if each.step < first_step}
        for tag in tags
    }
