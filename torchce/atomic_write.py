"""Atomic writing of a file, which replaces an existing one only on request."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


@contextmanager
def new_file(file: str | os.PathLike[str], overwrite: bool) -> Iterator[BinaryIO]:
    """A stream that becomes `file` once it is complete. Missing folders are made."""
    path = Path(file)
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder; give the name of a file")
    taken = FileExistsError(f"{path} exists; choose another name, or pass overwrite=True")
    if path.exists() and not overwrite:
        raise taken
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with partial.open("w+b") as stream:
            yield stream
            stream.flush()
            os.fsync(stream.fileno())
        if not overwrite:
            # Another process may have taken the name while this one wrote.
            try:
                path.touch(exist_ok=False)
            except FileExistsError:
                raise taken from None
        partial.replace(path)
    except Exception as error:
        if cause := _refusal_by_the_system(error):
            raise type(cause)(cause.errno, cause.strerror, str(path)) from error
        raise
    finally:
        partial.unlink(missing_ok=True)


def _refusal_by_the_system(error: BaseException | None) -> OSError | None:
    """The `OSError` behind `error`, such as a full disk, which `torch.save` wraps in its own."""
    while error is not None and not (isinstance(error, OSError) and error.errno):
        error = None if error.__suppress_context__ else error.__context__
    return error if isinstance(error, OSError) else None
