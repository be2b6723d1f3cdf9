import os
from pathlib import Path

import pytest
import torch
from hypothesis import settings

import torchce

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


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
