"""A run's folder: its checkpoints, and what it takes to carry on from them."""

import math
import warnings
from collections import Counter, OrderedDict, defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf

from torchce.atomic_write import new_file
from torchce.estimators.checkpoint import (
    checkpoint_entries,
    load_estimator,
    read_checkpoint,
    save_estimator,
)
from torchce.study.runs.cluster import requeued
from torchce.study.runs.digests import links_digest
from torchce.study.runs.folders import RECORD, REPLACEMENT, TRAINING, check_empty, claim, final
from torchce.study.runs.stored import say_kept
from torchce.study.settings.keys import changed_keys, flatten
from torchce.study.settings.origin import touches
from torchce.study.training.config import FREE, TrainConfig
from torchce.study.training.learner import Learner

_LAST, _BEST = "last.ckpt", "best.ckpt"
# The keys that are no part of a run, and those that a resumed run may change besides.
_INCIDENTAL = ("out", "resume", "overwrite", "device", "intervals")
_FREE = (*_INCIDENTAL, *FREE)
_PLAIN_TYPES = (type(None), bool, int, float, complex, str, bytes, torch.Size, torch.dtype)


class Folder:
    """Where a run writes. Only its first process has one; `open_folder` makes it.

    Attributes:
        path: The folder.
        step: The last step that was validated, or -1.
        best_step: The step of `best.ckpt`.
        saved: The state of the stopped run that is carried on; empty for a new run.
    """

    def __init__(self, path: Path, learner: Learner) -> None:
        self.path, self._config, self._learner = path, learner.config, learner
        self.step, self.best_step, self._best_loss = -1, -1, math.inf
        self.saved: dict[str, Any] = {}
        config, links = self._config, learner.trials.channels.stored
        self._links = None if links is None else links_digest([links])
        if not (path / _LAST).exists():
            check_empty(path, TRAINING)
        # With `overwrite`, the folder holds a run only if that is this one, before its requeue.
        elif config.resume or config.overwrite or requeued():
            self._restore()
        else:
            raise FileExistsError(
                f"{final(path)} already holds a run; carry it on with resume=true, replace it with "
                "overwrite=true, or choose another out="
            )

    def begin(self, state: dict[str, Any]) -> None:
        """Marks the folder as this run's, so that it resumes wherever it is stopped."""
        self.save_last(self.step, state)
        config = self._config
        record = asdict(config) | {"out": str(final(config.out)), "origin": asdict(config.origin)}
        with new_file(self.path / RECORD, overwrite=True) as stream:
            stream.write(OmegaConf.to_yaml(record).encode())

    def keep_if_best(self, step: int, loss: float) -> None:
        """This precedes `save_last`: a run that stops between the two does the step again."""
        if loss < self._best_loss:
            save_estimator(self._learner.estimator, self.path / _BEST, overwrite=True)
            self.best_step, self._best_loss = step, loss

    def save_last(self, step: int, state: dict[str, Any]) -> None:
        """Saves the scheme with `state`, which is whatever else the run needs to resume."""
        self.step = step
        training = {
            "step": step,
            "best_step": self.best_step,
            "best_loss": self._best_loss,
            **{key: _plain(key, value) for key, value in state.items()},
            "settings": flatten(asdict(self._config)),
            "links": self._links,
        }
        entries = checkpoint_entries(self._learner.estimator) | {"training": training}
        with new_file(self.path / _LAST, overwrite=True) as stream:
            torch.save(entries, stream)

    def _restore(self) -> None:
        last, saved = self.path / _LAST, _read_state(self.path)
        if changes := _changes(saved, self._config, _FREE):
            more = f"; and {len(changes) - 4} more" if len(changes) > 4 else ""
            raise ValueError(
                f"cannot resume {final(self.path)} with other settings: it ran with "
                f"{'; '.join(changes[:4])}{more}. Repeat its command and add resume=true"
            )
        if saved["step"] > self._config.steps:
            raise ValueError(f"{last} is at step {saved['step']}, past steps={self._config.steps}")
        self._check_links(saved)
        if saved["best_step"] >= 0:
            read_checkpoint(self.path / _BEST)  # The test will need it.
        load_estimator(last, into=self._learner.estimator).train()
        self.saved = saved
        self.step, self.best_step = saved["step"], saved["best_step"]
        self._best_loss = saved["best_loss"]
        say_kept(asdict(self._config), self._config.origin)

    def _check_links(self, saved: dict[str, Any]) -> None:
        """Other links have another split, so the test could meet some that were trained on."""
        file, folder = self._config.channel.file, final(self.path)
        if file is not None and "links" not in saved:
            warnings.warn(
                f"{folder} does not say which links it had from {file}. If the file or its "
                "reading has changed since, the test may meet links that were trained on; to be "
                "sure, train again in another out=",
                stacklevel=1,
            )
        elif saved.get("links") != self._links:
            raise ValueError(
                f"cannot resume {folder}: the links of {file} now load differently, and a run must "
                f"not mix the two. Its checkpoints are kept; train again in another out=, or go on "
                f"from them there with '~experiment' scheme.checkpoint={folder / _LAST}"
            )


@contextmanager
def open_folder(learner: Learner) -> Iterator[Folder]:
    """Claims `out`, and puts the learner where the run there has stopped, if it is to carry on."""
    config = learner.config

    def holds_this_run(path: Path) -> bool:
        try:
            return not _changes(_read_state(path), config, _FREE if config.resume else _INCIDENTAL)
        except (OSError, ValueError):
            return False

    with claim(config.out, TRAINING, config.overwrite, holds_this_run) as path:
        folder = Folder(path, learner)
        try:
            yield folder
        except Exception:
            if path.name == REPLACEMENT and folder.step <= 0:
                (path / _LAST).unlink(missing_ok=True)  # It has learned nothing worth keeping.
            raise


def _plain(key: str, value: Any) -> Any:
    """`value` in the types that a checkpoint may hold. With any other, it could not be read."""
    if isinstance(value, np.generic):
        return value.item()
    if type(value) in (dict, OrderedDict, Counter, defaultdict):
        plain = {_plain(key, name): _plain(key, each) for name, each in value.items()}
        return Counter(plain) if isinstance(value, Counter) else plain
    if type(value) in (list, tuple, set):
        return type(value)(_plain(key, each) for each in value)
    if isinstance(value, torch.Tensor) or type(value) in _PLAIN_TYPES:
        return value
    raise ValueError(
        f"{key}: its state holds a {type(value).__name__}, so the run could not resume from it; "
        "have its state_dict give only tensors, numbers, text, lists and dictionaries"
    )


def _read_state(folder: Path) -> dict[str, Any]:
    state = read_checkpoint(folder / _LAST).get("training")
    if state is None:
        raise ValueError(
            f"{folder / _LAST} holds a scheme but no run to resume; start from it with "
            "scheme.checkpoint= and another out="
        )
    return state


def _changes(state: dict[str, Any], config: TrainConfig, free: tuple[str, ...]) -> list[str]:
    stored, defaults = state["settings"], flatten(asdict(TrainConfig()))
    before = {key: it for key, it in defaults.items() if not touches(stored, key)} | stored
    now = flatten(asdict(config))
    changed = changed_keys(before, now, free)
    return [f"{key}={before.get(key)}, not {now.get(key)}" for key in changed]
