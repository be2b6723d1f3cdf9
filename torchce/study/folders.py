"""A command's `out`: what it may replace there, and what it must leave."""

import re
import shutil
from collections.abc import Iterable
from pathlib import Path

# A key that only this command's `config.yaml` has.
_KEYS = {"evaluate": "study", "train": "steps"}
_HELD = {
    "evaluate": "an evaluation",
    "train": "a training run",
    "other": "a config.yaml that torchce did not write",
}


def check_folder(out: str | Path, command: str) -> Path:
    """Refuses a folder that is not `command`'s, since both commands write files of one name."""
    folder = Path(out).expanduser()
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"{folder} is a file; out must name a folder")
    if (owner := _owner(folder)) and owner != command:
        raise FileExistsError(
            f"{folder} holds {_HELD[owner]}, which this command neither reads nor replaces; "
            f"choose another folder, such as {folder / command}"
        )
    return folder


def claim_folder(out: str | Path, command: str, outputs: Iterable[str], overwrite: bool) -> Path:
    """Makes the folder, free of the glob patterns `outputs`. Nothing else in it is touched.

    Raises:
        FileExistsError: If it holds any of them, unless `overwrite` lets them be deleted.
    """
    folder = check_folder(out, command)
    earlier = sorted({path for pattern in outputs for path in folder.glob(pattern)})
    if earlier and not overwrite:
        raise FileExistsError(
            f"{folder} already holds {earlier[0].relative_to(folder)}; choose another out=, or "
            "replace the earlier results with overwrite=true"
        )
    for path in earlier:
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def _owner(folder: Path) -> str | None:
    try:
        text = (folder / "config.yaml").read_text(encoding="utf-8", errors="replace")
    except FileNotFoundError:
        return "evaluate" if (folder / "results.csv").exists() else None
    # Every config has the system.
    keys = set(re.findall(r"^(\w+):", text, re.MULTILINE))
    return next((name for name, key in _KEYS.items() if {key, "system"} <= keys), "other")
