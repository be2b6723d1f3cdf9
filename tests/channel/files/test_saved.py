import os
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchce
from torchce.channel.files import read_links

SYSTEM = torchce.System()


@pytest.fixture
def paths(rng):
    return torchce.sample_paths(SYSTEM, 4, generator=rng)


@given(
    links=st.integers(0, 4),
    columns=st.integers(0, 3),
    dtype=st.sampled_from([torch.float32, torch.float64]),
    seed=st.integers(0, 99),
)
def test_saved_paths_read_back_bit_for_bit(tmp_path_factory, links, columns, dtype, seed):
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(links, columns, 8, dtype=dtype, generator=generator)
    mask = values[..., 7] > 0
    values = values.where(mask[..., None], torch.nan).requires_grad_()
    gain = 1e-9 * torch.complex(values[..., 0], values[..., 1]).conj()
    paths = torchce.Paths(gain, values[..., 2], values[..., 3:5], values[..., 5:7], mask)
    file = tmp_path_factory.mktemp("saved") / "new" / "links.dat"
    torchce.save_paths(file, paths)
    again = torchce.load_paths(file, SYSTEM)
    for name in ("gain", "delay", "ud", "bs", "mask"):
        found, wanted = getattr(again, name), getattr(paths, name)
        torch.testing.assert_close(found, wanted, rtol=0, atol=0, equal_nan=True)


def test_a_file_of_version_1_stays_readable():
    paths, report = read_links(Path(__file__).parents[1] / "data" / "paths_v1.npz", SYSTEM)
    assert paths.gain.tolist() == [[1 + 2j, 0.5j], [-3, 0]]
    assert paths.delay.tolist() == [[0, 2**-25], [2**-26, 0]]
    assert paths.ud[0, 1].tolist() == [0.5, 0.75] and paths.bs[0, 1].tolist() == [-0.5, -0.75]
    assert paths.num_paths.tolist() == [2, 1] and report.groups.tolist() == [0, 0]


def test_groups_are_kept_and_copies_join_them(paths, tmp_path):
    torchce.save_paths(tmp_path / "p", paths[[0, 1, 2, 3, 2]], groups=torch.tensor([7, 7, 1, 2, 3]))
    assert read_links(tmp_path / "p", SYSTEM)[1].groups.tolist() == [0, 0, 1, 2, 1]


def test_options_change_nothing_and_the_report_says_so(paths, tmp_path):
    torchce.save_paths(tmp_path / "p", paths)
    again, report = read_links(tmp_path / "p", SYSTEM, bs_orientation=np.ones(3), max_paths=1)
    assert torch.equal(again.bs, paths.bs)
    assert "bs_orientation, max_paths had no effect" in str(report)


def test_nothing_is_overwritten_unasked(paths, tmp_path):
    torchce.save_paths(tmp_path / "p", paths)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        torchce.save_paths(tmp_path / "p", paths[:1])
    assert len(torchce.load_paths(tmp_path / "p", SYSTEM)) == 4
    torchce.save_paths(tmp_path / "p", paths[:1], overwrite=True)
    assert len(torchce.load_paths(tmp_path / "p", SYSTEM)) == 1


def test_a_failed_write_leaves_the_old_file(paths, tmp_path, monkeypatch):
    def full(_):
        raise OSError("no space left")

    (tmp_path / "p").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="no space"):
        torchce.save_paths(tmp_path / "p", paths, overwrite=True)
    assert (tmp_path / "p").read_text() == "old" and os.listdir(tmp_path) == ["p"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"torchce_paths_version": 3}, "version 3"),
        ({"ud": np.zeros((4, 3))}, "'ud' has shape"),
        ({"mask": np.zeros((4, 3))}, "'mask' holds values of the wrong type"),
        ({"delay": np.full((4, 3), np.nan)}, "delay holds NaN"),
    ],
)
def test_a_newer_or_altered_file_is_refused(paths, tmp_path, change, message):
    torchce.save_paths(tmp_path / "p.npz", paths)
    np.savez(tmp_path / "q.npz", **(dict(np.load(tmp_path / "p.npz")) | change))
    with pytest.raises(ValueError, match=f"q.npz: .*{message}"):
        torchce.load_paths(tmp_path / "q.npz", SYSTEM)
