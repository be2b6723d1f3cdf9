"""Sizes far past any real use, which a command refuses before it allocates anything.

`System` has limits of its own. docs/scale.md states them all.
"""

import re
from dataclasses import asdict
from typing import Any

from torchce.study.settings.keys import flatten
from torchce.study.settings.schema import CommandConfig, build_system
from torchce.system import System

# The largest value of each key that matches.
_MOST = {
    r"(validation\.|test\.|schemes\.[^.]+\.)?trials": 10**7,
    r"(validation\.|test\.)?batch_size": 10**6,
    r"steps": 10**9,
    r"num_paths|array_paths|channel\.rays|.*\.design\.slots": 10**4,
    r".*\.model\.overhead": 10**6,
    r"workers|processes": 256,
    r"threads": 1024,
    r"nodes": 4096,
}
# 16 GiB of `complex64`.
_MOST_ENTRIES = 2**31


def check_sizes(config: CommandConfig) -> None:
    """Refuses a key past its limit, and a batch whose largest tensor would be."""
    settings = flatten(asdict(config))
    for key, value in settings.items():
        for pattern, most in _MOST.items():
            if re.fullmatch(pattern, key) and _largest(value) > most:
                raise ValueError(f"{key} must be at most {most:,}, got {value}")
    paths = 1 if config.channel.file else _largest(settings["num_paths"])
    if config.channel.model == "clusters":
        paths *= _largest(config.channel.rays)
    system = build_system(config.system, own_code=False)
    entries, source = max(_entries_of_a_link(system, paths))
    for split in ("", "validation.", "test."):
        key = f"{split}batch_size"
        links = _largest(settings.get(key))
        if min(links, settings.get(f"{split}trials") or links) * entries > _MOST_ENTRIES:
            raise ValueError(
                f"{key}={links} links of {entries:,} numbers each ({source}) are more than the "
                f"{_MOST_ENTRIES:,} that a tensor may have; lower one of these"
            )


def _entries_of_a_link(system: System, paths: int) -> list[tuple[int, str]]:
    """The sizes of the tensors that every scheme needs, each with the keys that set it."""
    antennas = max(system.bs.antennas, system.ud.antennas)
    chains = max(system.bs_rf_chains, system.ud_rf_chains)
    return [
        (
            system.subcarriers * system.overhead * chains,
            "system.subcarriers times the training symbols and the RF chains",
        ),
        (paths * antennas, "num_paths times the antennas"),
        (paths * system.subcarriers, "num_paths times system.subcarriers"),
        (paths * paths, "num_paths squared"),
    ]


def _largest(value: Any) -> int:
    """Of a number or a list. Whatever is no size is left to the check of its own key."""
    values = value if isinstance(value, list) else [value]
    return max((each for each in values if isinstance(each, int)), default=1)
