"""Limits on size, checked from a file's headers before the memory is taken."""

MAX_PATHS = 50_000_000
MAX_BYTES = 4 * 2**30
MAX_LINE = 2**28


class TooLarge(ValueError):
    """A file that passes a limit."""


def check_paths(what: str, count: int, advice: str = "split the links over several files") -> None:
    """Refuses more than `MAX_PATHS` paths, padding included."""
    if count > MAX_PATHS:
        raise TooLarge(f"{what} holds {count:,} entries, and the limit is {MAX_PATHS:,}; {advice}")


def check_bytes(what: str, count: int) -> None:
    """Refuses more than `MAX_BYTES` of data."""
    if count > MAX_BYTES:
        raise TooLarge(
            f"{what} takes {count / 2**30:,.1f} GiB, and the limit is {MAX_BYTES / 2**30:g} GiB; "
            "split the links over several files"
        )
