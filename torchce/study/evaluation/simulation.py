"""Runs one batch of one point of a sweep. Its numbers do not depend on what else has run."""

import math
import pickle
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torchce.channel.impairments import impair
from torchce.checks import check_choice, check_integer
from torchce.estimators.checkpoint import CODE_IS_NOT_STORED, under_conditions
from torchce.study.command import choose_device, choose_dtype
from torchce.study.evaluation import plan
from torchce.study.evaluation.cases import case_overhead, case_settings, chosen_cases
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.plan import Point
from torchce.study.scoring.comparison import check_comparable
from torchce.study.scoring.scorer import Scheme, Scorer
from torchce.study.scoring.scores import BEAM_METRICS, Scores
from torchce.study.settings.channels import Batch, Channels
from torchce.study.settings.keys import as_argument
from torchce.study.settings.schema import options_of
from torchce.study.settings.schemes import build_scheme, examples_of
from torchce.study.settings.seeds import generator_for, seed_for, seed_global
from torchce.study.settings.splits import SPLITS

Fits = dict[tuple[str, str], bytes]

_TRIALS, _BATCH = 1000, 64
_DENSE_ENTRIES = 2**24
# A median's 95% interval needs 6 values. A file with fewer links gets intervals over its trials
# instead, which show the spread of the noise but not that of the links.
_FEWEST_LINKS = 6


class Simulation:
    """The channels and estimators of a config. The constructor checks the config.

    Every estimator gets the same channels and the same seed for its noise, at every SNR.

    Attributes:
        config: As given, with one exception. If a scheme is fitted to a file's training links,
            `channel.split=all` becomes `test`.
        cases: The config of each case.
        fitted: The names of the schemes that are fitted to the channels that are scored.
        fits: Each fitted scheme as a pickle, by its name and case. A worker's `Simulation` is given
            these, so that it does not repeat the fits.
    """

    def __init__(self, config: EvaluateConfig, fits: Fits | None = None) -> None:
        self.config, self.device = config, choose_device(config.device)
        self.schemes, self.cases = plan.chosen_schemes(config), chosen_cases(config)
        self.systems = {case: plan.chosen_system(own) for case, own in self.cases.items()}
        self.metrics, dtype = plan.chosen_metrics(config), choose_dtype(config.precision)
        self.channels = {
            case: Channels(self.cases[case].channel, system, dtype)
            for case, system in self.systems.items()
        }
        self._check()
        self.scorers = {
            case: Scorer(
                system,
                self.metrics,
                config.streams,
                self.cases[case].score_after,
                case_overhead(config, case),
                config.qam_order,
            )
            for case, system in self.systems.items()
        }
        self.fitted: list[str] = []
        self.fits = dict(fits or {})
        self._fit_notes: dict[tuple[str, str], str] = {}
        self.estimators = {
            (name, case): self._build(name, case) for case in self.systems for name in self.schemes
        }
        if self.fitted and config.channel.file is not None and config.channel.split == "all":
            self.config = replace(config, channel=replace(config.channel, split="test"))
        self.points = [
            Point(name, case, count, snr)
            for case in self.systems
            for count in self._counts(case)
            for name in self.schemes
            for snr in plan.chosen_snrs(config)
        ]

    @property
    def has_dense_channels(self) -> bool:
        """Whether any case reads channel matrices from a file, and so has no paths."""
        return any(isinstance(each.stored, Tensor) for each in self.channels.values())

    def trials(self, point: Point) -> int:
        """The trials of a point: those of the sweep, or fewer if its scheme says so."""
        trials = self._sweep_trials(point.case)
        return min(trials, self.schemes[point.estimator].trials or trials)

    def batches(self, point: Point) -> range:
        """The first trial of each of its batches."""
        return range(0, self.trials(point), self.batch_size(point.case))

    def dry_run(self, points: Sequence[Point]) -> None:
        """Runs each curve on one link, or one cell of users, so that a mistake shows at once."""
        first_of_curve: dict[tuple, Point] = {}
        for point in points:
            first_of_curve.setdefault((point.estimator, point.case, point.num_paths), point)
        for point in first_of_curve.values():
            self._run(point, 0, self.systems[point.case].users)

    def run(self, point: Point, start: int) -> Scores:
        """The scores of the batch that begins at trial `start`, on the CPU in double precision."""
        return self._run(point, start, self.batch_size(point.case))

    @torch.no_grad()
    def _run(self, point: Point, start: int, size: int) -> Scores:
        config = self.cases[point.case]
        count = 0 if config.channel.file is not None else int(point.num_paths or 0)
        source = generator_for(config.seed, "evaluation channels", count, start)
        # A whole batch is drawn, so that fewer trials are the first of the same channels.
        channel = self.channels[point.case].take(start, size, source, count, self.split(point.case))
        channel = channel[: self.trials(point) - start].to(self.device)
        noise = generator_for(config.seed, "evaluation noise", count, start, device=self.device)
        # A module of the user's own may draw from the global generator.
        seed_global(seed_for(config.seed, "evaluation parts", count, start), self.device)
        plain = config.channel.file is None and config.channel.model == "paths"
        _, scores = self.scorers[point.case].score(
            self.scheme(point), channel, point.snr_db, noise, count if plain else None
        )
        return {name: values.to("cpu", torch.float64) for name, values in scores.items()}

    def row(self, point: Point, scores: Scores, links: int | None = None) -> dict[str, Any]:
        """A point's row of results, from the scores of its trials.

        `links` is the number of distinct links that the trials repeat; by default, the file's.
        """
        trials, links = self.trials(point), self._links(point.case) if links is None else links
        notes = []
        if trials < self._sweep_trials(point.case):
            notes.append(f"the first {trials} of {self._sweep_trials(point.case)} channels")
        if fit_note := self._fit_notes.get((point.estimator, point.case)):
            notes.append(fit_note)
        repeats = torch.arange(trials, device="cpu") % links if links >= _FEWEST_LINKS else None
        scheme = self.scheme(point)
        row = self.scorers[point.case].row(point._asdict(), scheme, scores, repeats, notes)
        settings = case_settings(self.config, point.case)
        return row | ({"settings": settings} if settings else {})

    def scheme(self, point: Point) -> Scheme:
        """The scheme of a point."""
        config = self.schemes[point.estimator]
        estimator = self.estimators[point.estimator, point.case]
        return Scheme(estimator, config.known_count, config.score, config.label)

    def split(self, case: str) -> str:
        """The split that a case scores. `all` becomes `test` if a scheme was fitted to it."""
        channel = self.cases[case].channel
        held_out = self.fitted and channel.file is not None and channel.split == "all"
        return "test" if held_out else channel.split

    def batch_size(self, case: str) -> int:
        """`batch_size`, or by default a multiple of the users. Dense channels get fewer."""
        stored, users = self.channels[case].stored, self.systems[case].users
        size = _DENSE_ENTRIES // stored[0].numel() if isinstance(stored, Tensor) else _BATCH
        return self.config.batch_size or max(min(size, _BATCH) // users, 1) * users

    def _build(self, name: str, case: str) -> nn.Module:
        config, scheme, system = self.config, self.schemes[name], self.systems[case]
        seed = seed_for(config.seed, "scheme") if scheme.seed is None else scheme.seed
        if "overhead" in scheme.model and (overhead := case_overhead(config, case)):
            scheme = replace(scheme, model=scheme.model | {"overhead": overhead})
        if (name, case) in self.fits:
            self.fitted += [name] if scheme.fit_channel is None else []
            return pickle.loads(self.fits[name, case]).eval().to(self.device)
        examples = partial(self._examples, name, case, seed)
        try:
            with warnings.catch_warnings():
                # A checkpoint meets the hardware of this command, whatever it was saved with.
                warnings.filterwarnings("ignore", f".*{CODE_IS_NOT_STORED}")
                built = build_scheme(scheme, system, examples, seed, config.precision == "double")
            estimator = under_conditions(built, system)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{name}: {error}") from None
        check_comparable(name, estimator, system)
        if (name, case) in self._fit_notes:
            # A user's module that cannot be pickled is fitted again in each worker.
            with suppress(pickle.PicklingError, AttributeError, TypeError, RuntimeError):
                self.fits[name, case] = pickle.dumps(estimator)
        return estimator.eval().to(self.device)

    def _examples(self, name: str, case: str, seed: int) -> Batch:
        changes = self.schemes[name].fit_channel
        if changes is None and self.cases[case].channel.split == "train":
            raise ValueError(
                "it is fitted to the file's training links, and so cannot be scored on them; use "
                "channel.split=test"
            )
        counts = plan.chosen_counts(self.config)
        links = examples_of(self.channels[case], (min(counts), max(counts)), seed, changes)
        note = f"fitted to {len(links):,} other links"
        if changes is None:
            self.fitted.append(name)
        elif words := _in_words(changes):
            note += f", with {words}"
        self._fit_notes[name, case] = note
        return links

    def _links(self, case: str) -> int:
        """The links of a file that are evaluated; 0 for random channels."""
        channels = self.channels[case]
        return len(channels.links(self.split(case))) if channels.report else 0

    def _sweep_trials(self, case: str) -> int:
        links = self._links(case) or 1
        return self.config.trials or math.ceil(_TRIALS / links) * links

    def _counts(self, case: str) -> list:
        channels = self.channels[case]
        if channels.uses_num_paths:
            return plan.chosen_counts(self.config)
        return [channels.mean_paths(self.split(case))]

    def _check(self) -> None:
        config = self.config
        for name in ("trials", "batch_size", "workers", "threads"):
            if getattr(config, name) is not None:
                check_integer(name, getattr(config, name))
        sources = [each.channel for each in self.cases.values()]
        for source in sources:
            check_choice("channel.split", source.split, SPLITS)
            if source.split != "all" and source.file is None:
                raise ValueError(
                    "channel.split needs a channel.file; random channels are always new"
                )
        for system in self.systems.values():
            if (config.batch_size or 0) % system.users:
                raise ValueError(
                    f"batch_size={config.batch_size} must be a multiple of "
                    f"system.users={system.users}, so that no cell is cut in two"
                )
        dense = self.has_dense_channels
        impaired = any(getattr(it, k) != v for it in sources for k, v in options_of(impair).items())
        if dense and "parameters" in self.metrics:
            raise ValueError("metrics=parameters needs paths, which dense channels do not have")
        for name, scheme in self.schemes.items():
            if scheme.score == "bound" and (dense or impaired):
                raise ValueError(f"{name}: the bound needs paths between arrays with no impairment")
            if scheme.known_count and dense:
                raise ValueError(f"{name}: a dense channel has no known number of paths")
            if scheme.score == "perfect" and not set(BEAM_METRICS) & set(self.metrics):
                raise ValueError(
                    f"{name} has no error to score; add metrics={' or '.join(BEAM_METRICS)}"
                )


def _in_words(fit_channel: dict | list[dict]) -> str:
    variants = fit_channel if isinstance(fit_channel, list) else [fit_channel]
    return " or ".join(
        " ".join(f"{key}={as_argument(value)}" for key, value in each.items()) for each in variants
    )
