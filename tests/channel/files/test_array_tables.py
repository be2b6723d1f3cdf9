import io
import os
import pickle
import struct
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest
import torch

from tests.channel.files.writers import WRITERS, ragged

MATLAB = ["packed.mat", "v73.mat"]


@pytest.fixture
def write(tmp_path):
    def write(arrays, name="t.npz"):
        WRITERS[name](tmp_path / name, arrays)
        return tmp_path / name

    return write


@pytest.mark.parametrize("name", WRITERS)
def test_padded_arrays_rows_and_a_squeezed_link_give_the_scene(scene, write, name):
    assert not scene.check(write(scene.arrays(), name)).warnings
    scene.check(write(scene.rows(), name))
    scene.check(write({k: v[0] for k, v in scene.arrays().items()}, name), links=[0])


@pytest.mark.parametrize("name", MATLAB)
def test_a_struct_and_cell_arrays_give_the_scene(scene, write, name):
    scene.check(write({"paths": scene.arrays()}, name))
    scene.check(write(ragged(scene), name))


def test_a_struct_array_has_a_link_in_each_element(scene, write):
    cells = ragged(scene)
    scene.check(
        write({"ue": np.rec.fromarrays(list(cells.values()), names=list(cells))}, "plain.mat")
    )


def test_a_mapping_of_tensors_or_ragged_lists_gives_the_scene(scene):
    scene.check({name: torch.tensor(v, requires_grad=True) for name, v in scene.arrays().items()})
    scene.check({name: [row.tolist() for row in v] for name, v in ragged(scene).items()})


def test_one_matrix_needs_its_columns_listed(scene, tmp_path):
    np.save(tmp_path / "t.npy", np.stack(list(scene.rows().values()), -1))
    with pytest.raises(ValueError, match=r"shape \[6, 7\].*columns="):
        scene.load(tmp_path / "t.npy")
    scene.check(tmp_path / "t.npy", columns=list(scene.rows()))


@pytest.mark.parametrize("name", MATLAB)
def test_a_matlab_column_is_ambiguous_until_link_axis_says(scene, write, name):
    file = write({k: v[0, :, None] for k, v in scene.arrays().items()}, name)
    with pytest.raises(ValueError, match=r"may be one link .* link_axis=1"):
        scene.load(file)
    scene.check(file, links=[0], link_axis=1)
    assert scene.load(file, link_axis=0)[0].gain.shape == (3, 1)


def test_links_along_the_columns_draw_a_warning_and_read_with_link_axis(scene, write):
    file = write({name: value.T for name, value in scene.arrays().items()})
    assert "link_axis=1" in scene.load(file)[1].warnings[0]
    scene.check(file, link_axis=1)


@pytest.mark.parametrize("padding", [{"gain": 0}, {"delay_ns": -1}, {"mask": False}])
def test_each_kind_of_padding_hides_what_stands_under_it(scene, padding):
    arrays = {name: np.nan_to_num(value, nan=999) for name, value in scene.arrays().items()}
    arrays["mask"] = np.ones((3, 3), bool)
    for name, value in padding.items():
        arrays[name][~scene.exists] = value
    assert scene.check(arrays).paths_read == 6


def test_arrays_of_unlike_shapes_are_refused_by_name(scene):
    with pytest.raises(ValueError, match=r"'aoa_el_deg' has shape \[3, 2\]"):
        scene.load(scene.arrays() | {"aoa_el_deg": np.zeros((3, 2))})
    with pytest.raises(ValueError, match=r"needs gain.*it has 'H', 'snr'"):
        scene.load({"H": np.zeros((1, 2, 3, 4)), "snr": 0})


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("share", [0.05, 0.3, 0.7, 0.99])
def test_a_cut_off_file_is_refused_by_name(scene, write, name, share):
    file = write(scene.arrays(), name)
    os.truncate(file, int(share * file.stat().st_size))
    with pytest.raises(ValueError, match=f"{name}: .*cut off"):
        scene.load(file)


class Trap:
    def __init__(self, folder):
        self.folder = str(folder)

    def __reduce__(self):
        return os.mkdir, (self.folder,)


def test_no_pickle_is_run(scene, write, tmp_path):
    trap = Trap(tmp_path / "sprung")
    (tmp_path / "t.pkl").write_bytes(pickle.dumps(trap))
    torch.save(trap, tmp_path / "t.pt")
    objects = np.full((3, 3), trap)
    for file in (write(scene.arrays() | {"gain": objects}), tmp_path / "t.pkl", tmp_path / "t.pt"):
        with pytest.raises(ValueError, match="could run code"):
            scene.load(file)
    scene.check(write(scene.arrays() | {"settings": objects}))
    assert not (tmp_path / "sprung").exists()


def test_hdf5_data_kept_in_another_file_is_not_read(scene, write, tmp_path):
    file = write({k: v for k, v in scene.arrays().items() if k != "delay_ns"}, "t.h5")
    scene.delay.tofile(tmp_path / "other")
    with h5py.File(file, "a") as root:
        root.create_dataset("delay_s", (3, 3), "f8", external=[(tmp_path / "other", 0, 72)])
    with pytest.raises(ValueError, match="other files"):
        scene.load(file)


def test_huge_arrays_are_refused_before_their_memory_is_taken(scene, tmp_path):
    shape, header = (10**7, 100), io.BytesIO()
    np.lib.format.write_array_header_1_0(
        header, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    with (
        zipfile.ZipFile(tmp_path / "t.npz", "w") as archive,
        h5py.File(tmp_path / "t.h5", "w") as root,
    ):
        for name in scene.arrays():
            archive.writestr(f"{name}.npy", header.getvalue())
            root.create_dataset(name, shape, "f8", chunks=True)
    packed = zlib.compress(struct.pack("<II", 14, 2**32 - 8))
    variable = struct.pack("<II", 15, len(packed)) + packed
    (tmp_path / "t.mat").write_bytes(b"MATLAB 5.0 MAT".ljust(124) + b"\0\1IM" + 2 * variable)
    tracemalloc.start()
    try:
        for name in ("t.npz", "t.h5", "t.mat"):
            with pytest.raises(ValueError, match=f"{name}: .*the limit is"):
                scene.load(tmp_path / name)
        assert tracemalloc.get_traced_memory()[1] < 10e6
    finally:
        tracemalloc.stop()


def test_version_73_without_h5py_names_the_package(scene, write, monkeypatch):
    file = write(scene.arrays(), "v73.mat")
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"v73.mat .*pip install h5py"):
        scene.load(file)
