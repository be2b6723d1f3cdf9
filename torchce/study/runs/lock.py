"""One command at a time in a folder.

The lock is the operating system's, so it is released when its process ends, even by a kill.

`filelock` takes the same lock, but does not do the rest. It leaves its file behind, so a command
that fails could not remove the empty folder that it made. It does not say which process holds the
lock. And on a file system without locks it uses a marker file, which a killed job leaves behind.
"""

import os
import socket
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from torchce.study.runs.cluster import find_tasks

LOCK = ".lock"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Holds the folder, or refuses it with the name of the process that does."""
    if sys.platform == "win32":  # It has no `flock`.
        yield
        return
    file = folder / LOCK
    while True:
        with file.open("a+b", buffering=0) as stream:
            _take(stream, folder)
            # A holder removes the file as it leaves, and a lock on a removed file bars nobody.
            if not _still_named(stream, file):
                continue
            try:
                stream.truncate(0)
                stream.write(f"process {os.getpid()} on {socket.gethostname()}".encode())
            except OSError:
                pass  # On a full disk the lock holds without the name.
            try:
                yield
            finally:
                file.unlink(missing_ok=True)
            return


def _take(stream: BinaryIO, folder: Path) -> None:
    import fcntl

    try:
        fcntl.flock(stream, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        stream.seek(0)
        holder = stream.read().decode(errors="replace") or "just starting"
        advice = "wait for it, or choose another out="
        if (tasks := find_tasks()) and tasks.total > 1:
            advice += f"; or, if it is a copy of this one, start one with {tasks.flag}=1"
        raise BlockingIOError(
            f"{folder} is in use by another command ({holder}); {advice}"
        ) from None
    except OSError as error:
        warnings.warn(
            f"{folder} cannot be locked ({error.strerror}), so a second command there would go "
            "unnoticed",
            stacklevel=1,
        )


def _still_named(stream: BinaryIO, file: Path) -> bool:
    try:
        return os.path.samestat(os.fstat(stream.fileno()), file.stat())
    except FileNotFoundError:
        return False
