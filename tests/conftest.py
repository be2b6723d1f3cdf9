import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchce

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

QUICK = "not long and not slow"
MOST_WORKERS = 8


def names_tests(config):
    """Whether the command line picks tests by their files or names."""
    files = (argument.partition("::")[0] for argument in config.args)
    return bool(config.option.keyword) or any(file.endswith(".py") for file in files)


def pytest_configure(config):
    if not config.option.markexpr and not names_tests(config):
        config.option.markexpr = QUICK


def pytest_terminal_summary(terminalreporter, config):
    if config.option.markexpr == QUICK:
        terminalreporter.line('These were the quick tests; pytest -m "long or slow" runs the rest.')


def pytest_xdist_auto_num_workers(config):
    """A worker for each core. A few named tests are done before workers would have started."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return 0 if names_tests(config) or cores == 1 else min(cores, MOST_WORKERS)


def pytest_xdist_setupnodes():
    """The workers inherit this, as do the processes that their tests start."""
    os.environ |= {f"{library}_NUM_THREADS": "1" for library in ("OMP", "MKL", "OPENBLAS")}


@pytest.fixture
def rng():
    return torch.Generator().manual_seed(0)


@pytest.fixture
def small():
    """A small system that is unlike in every size, so that a swapped axis shows."""
    return torchce.System(
        bs_array=(7, 5),
        ud_array=(6, 8),
        bs_sub_array=(5, 4),
        ud_sub_array=(4, 6),
        bs_rf_chains=4,
        ud_rf_chains=8,
        downlink_symbols=2,
        uplink_symbols=3,
        subcarriers=24,
        max_paths=4,
    )


@pytest.fixture
def reference_data():
    """Finds a file of the third-party data sets, or skips; docs/development.md lists them."""
    default = Path(__file__).parents[2] / "shared" / "data"
    root = Path(os.environ.get("TORCHCE_DATA", default))

    def find(name):
        if not (root / name).exists():
            pytest.skip(f"{name} is absent; set TORCHCE_DATA to the folder that holds it")
        return root / name

    return find
