"""The rules by which a command may write into its folder `out`.

Earlier results are removed only when their replacement is complete. Until then the new run works
in `out/.replacement/`, where it can be stopped and resumed like any other.
"""

import re
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from torchce.study.runs.cluster import requeued, sweep_folder
from torchce.study.runs.lock import locked

RECORD = "config.yaml"
REPLACEMENT = ".replacement"
# A complete replacement is renamed twice. It has the first name while the earlier results are being
# removed, and the second while its files move into place.
_READY, _COMPLETE = ".replacement.ready", ".replacement.complete"


@dataclass(frozen=True)
class Kind:
    """What a command writes.

    Attributes:
        name: The command's name.
        described: What an error message calls its folder.
        key: A key that only this command's config has.
        progress: The file from which it resumes.
        files: The names of all files and folders that it writes.
    """

    name: str
    described: str
    key: str
    progress: str
    files: tuple[str, ...]

    def outputs(self, folder: Path) -> list[Path]:
        """Those of its files that `folder` holds."""
        return [folder / name for name in self.files if (folder / name).exists()]


_BOTH = (RECORD, "table.md", "table.tex", "tensorboard")
_PLOTS = (
    *("nmse", "spectral_efficiency", "beamforming_gain", "bit_error_rate", "parameters", "cost"),
    *("beams", "complexity"),
)
EVALUATION = Kind(
    name="evaluate",
    described="an evaluation",
    key="study",
    progress="results.csv",
    files=("results.csv", *_BOTH, *(f"{name}.{end}" for name in _PLOTS for end in ("png", "pdf"))),
)
TRAINING = Kind(
    name="train",
    described="a training run",
    key="steps",
    progress="last.ckpt",
    files=("last.ckpt", "best.ckpt", "design.npz", "design.mat", "test.csv", *_BOTH),
)
KINDS = (EVALUATION, TRAINING)


@contextmanager
def claim(
    out: str | Path,
    kind: Kind,
    overwrite: bool,
    holds_this_run: Callable[[Path], bool] = lambda folder: False,
    outputs: Callable[[Path], list[Path]] | None = None,
) -> Iterator[Path]:
    """Locks `out`, and yields the folder to work in: `out` itself, or a replacement inside it.

    A replacement moves into `out` when the block ends without an error. If the yielded folder
    already holds outputs, the caller must either resume from them or refuse the folder.

    Args:
        out: The folder that the user named.
        kind: What the command writes.
        overwrite: Whether earlier results may be replaced.
        holds_this_run: Tells whether a folder holds this same run, finished or not.
        outputs: What the run replaces in a folder; `kind.outputs` by default.
    """
    folder, outputs = check_folder(out, kind), outputs or kind.outputs
    replacement = folder / REPLACEMENT
    # `overwrite` was applied before a job was requeued, or by the sweep that it belongs to.
    afresh = overwrite and not requeued() and sweep_folder() is None
    with _created(folder), locked(folder):
        if (replacement / "table.md").exists() and not (folder / kind.progress).exists():
            replacement.rename(folder / _READY)  # It is the only whole run here.
        _swap(folder, outputs)
        check_folder(folder, kind)
        latest = replacement if replacement.is_dir() else folder
        if not afresh and holds_this_run(latest):
            working = latest
        elif not overwrite:
            working = folder
        else:
            _remove(replacement)
            working = replacement if outputs(folder) else folder
            working.mkdir(exist_ok=True)
        for partial in (each for name in kind.files for each in working.glob(f".{name}.*.partial")):
            partial.unlink()  # Left by a process that was killed as it wrote.
        try:
            yield working
        except Exception:
            if working == replacement and not any(replacement.rglob(kind.progress)):
                _remove(replacement)
            raise
        if working == replacement:
            replacement.rename(folder / _READY)
            _swap(folder, outputs)


def latest_first(folder: Path) -> list[Path]:
    """The folders within `out` that may hold a run, the most recent first."""
    return [folder / REPLACEMENT, folder / _READY, folder / _COMPLETE, folder]


def check_folder(out: str | Path, kind: Kind) -> Path:
    """Refuses the folder of the other command, since the two write files of the same names."""
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; out must name a folder")
    if (held := _describe(folder)) not in (None, kind.described):
        raise FileExistsError(
            f"{folder} holds {held}, which this command neither reads nor replaces; "
            f"choose another folder, such as {folder / kind.name}"
        )
    return folder


def check_empty(folder: Path, kind: Kind) -> None:
    """Refuses a folder that holds any of the command's outputs."""
    if earlier := kind.outputs(folder):
        raise FileExistsError(
            f"{final(folder)} already holds {earlier[0].name}; choose another out=, or replace the "
            "earlier results with overwrite=true"
        )


def final(path: str | Path) -> Path:
    """Where a path of a working folder will be once the run is complete."""
    return Path(*(part for part in Path(path).parts if part != REPLACEMENT))


def how_to_carry_on(out: str | Path, overwrite: bool, *keys: str) -> str:
    """Advice on how to resume a stopped command. A sweep's job resumes with its whole sweep."""
    arguments = " ".join([f"out={final(sweep_folder() or out)}", *keys])
    return f"carry on with {arguments}" + (" and without overwrite" if overwrite else "")


def _describe(folder: Path) -> str | None:
    try:
        text = (folder / RECORD).read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return EVALUATION.described if (folder / EVALUATION.progress).exists() else None
    # Every config has the system.
    keys = set(re.findall(r"^(\w+):", text, re.MULTILINE))
    owners = (kind.described for kind in KINDS if {kind.key, "system"} <= keys)
    return next(owners, f"a {RECORD} that torchce did not write")


@contextmanager
def _created(folder: Path) -> Iterator[None]:
    """Creates the folder, and removes it again at the end if nothing was written there."""
    missing = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        yield
    finally:
        with suppress(OSError):
            for each in missing:
                each.rmdir()


def _swap(folder: Path, outputs: Callable[[Path], list[Path]]) -> None:
    """Puts a complete replacement in place. If interrupted, the next command finishes it."""
    ready, complete = folder / _READY, folder / _COMPLETE
    if ready.is_dir():
        for path in outputs(folder):
            _remove(path)
            with suppress(OSError):
                path.parent.rmdir()  # That of a job which the new sweep does not have.
        ready.rename(complete)
    for file in sorted(complete.rglob("*")):
        if not file.is_dir():
            place = folder / file.relative_to(complete)
            place.parent.mkdir(parents=True, exist_ok=True)
            file.replace(place)
    _remove(complete)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
