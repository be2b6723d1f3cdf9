"""Limits on size, checked from a file's headers before the memory is taken."""

MAX_PATHS = 50_000_000
MAX_BYTES = 4 * 2**30
MAX_LINE = 2**28


def check_paths(what: str, count: int) -> None:
    """Refuses more than `MAX_PATHS` paths, padding included."""
    if count > MAX_PATHS:
        raise ValueError(
            f"{what} holds {count:,} entries, and the limit is {MAX_PATHS:,}; "
            "split the links over several files"
        )


def check_bytes(what: str, count: int) -> None:
    """Refuses more than `MAX_BYTES` of data."""
    if count > MAX_BYTES:
        raise ValueError(
            f"{what} takes {count / 2**30:,.1f} GiB, and the limit is {MAX_BYTES / 2**30:g} GiB; "
            "split the links over several files"
        )
