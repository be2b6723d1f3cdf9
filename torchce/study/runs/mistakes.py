"""Errors and warnings as short messages, without tracebacks."""

import dataclasses
import difflib
import os
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from hydra.errors import HydraException, MissingConfigException, OverrideParseException
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException
from tqdm import tqdm
from yaml import YAMLError

from torchce.study.runs.cluster import is_first_process

_MISTAKES = (
    ValueError,
    TypeError,
    OSError,
    ImportError,
    HydraException,
    OmegaConfBaseException,
    YAMLError,
)


class ReportedElsewhere(Exception):
    """Ends the other processes of a run whose first process has met an error, and reports it."""


@contextmanager
def short_errors() -> Iterator[None]:
    """Ends the process with a short message at a user's mistake, unless `TORCHCE_TRACEBACK=1`."""
    try:
        yield
    except ReportedElsewhere:
        # At any other status, Lightning and `torchrun` kill the first process before it can speak.
        sys.exit(0)
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
    except Exception as error:
        message = _explain(error)
        if message is None or os.environ.get("TORCHCE_TRACEBACK") == "1":
            raise
        sys.exit(f"error: {message}")


@contextmanager
def short_warnings() -> Iterator[None]:
    """Prints each warning once, and without its source line, unless `TORCHCE_TRACEBACK=1`.

    Python's own filter would not do, because it forgets what it has shown whenever a library
    changes a filter.
    """
    shown: set[str] = set()

    def show(message: Warning | str, *_: object, **__: object) -> None:
        # The other processes of a training meet the same warnings as its first.
        if str(message) not in shown and is_first_process():
            tqdm.write(f"warning: {message}", file=sys.stderr)
        shown.add(str(message))

    with warnings.catch_warnings():
        if os.environ.get("TORCHCE_TRACEBACK") != "1":
            warnings.showwarning = show
        yield


def _explain(error: Exception) -> str | None:
    """The message for a user's mistake, or `None` for a bug, which needs its traceback."""
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "allocate memory" in str(error):
        first_line = str(error).strip().partition("\n")[0]
        return (
            "out of memory; lower batch_size, num_paths, workers or the sizes in system.* "
            f"({first_line or 'MemoryError'})"
        )
    if type(error).__module__.startswith("submitit."):
        return f"the launcher failed: {str(error).strip()}"
    if isinstance(error, OSError) and error.strerror and error.filename:
        return f"{error.filename}: {error.strerror}"
    return _cause(error) if isinstance(error, _MISTAKES) else None


def _cause(error: BaseException) -> str:
    """The message, without Hydra's account of its search path and of OmegaConf's types."""
    if isinstance(error, MissingConfigException):
        return _missing(error)
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read the argument {error.override!r}; write key=value or key=[a,b], and put "
            "a value with other signs in two pairs of quotes: \"key='a=b (c)'\""
        )
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, OmegaConfBaseException):
        cause = (
            (cause.__cause__ or cause.__context__) if isinstance(cause, HydraException) else None
        )
    if cause is None:
        return str(error).strip()
    if isinstance(cause, ConfigAttributeError | ConfigKeyError):
        return _unknown(cause)
    reason = str(cause).splitlines()[0]
    return f"{cause.full_key}: {reason}" if cause.full_key else reason


def _unknown(error: OmegaConfBaseException) -> str:
    if not dataclasses.is_dataclass(error.object_type):
        return f"there is no key {error.full_key}; to add it, put + before the argument"
    keys = [each.name for each in dataclasses.fields(error.object_type)]
    close = difflib.get_close_matches(str(error.key), keys, 1)
    hint = f"did you mean {close[0]}?" if close else f"the keys there are {', '.join(keys)}"
    return f"there is no key {error.full_key}; {hint}"


def _missing(error: MissingConfigException) -> str:
    name = error.missing_cfg_file or ""
    if extra := re.match(r"hydra/launcher/(joblib|submitit)", name):
        return f"this launcher is not installed; run: pip install hydra-{extra[1]}-launcher"
    if error.options:
        return f"there is no {name.replace('/', '=')}; choose from {', '.join(error.options)}"
    return str(error).splitlines()[0]
