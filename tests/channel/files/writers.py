"""Writes a scene in each format, the way that the format's own tools do."""

import json

import h5py
import numpy as np
from scipy.io import savemat


def save_v73(file, arrays):
    """MATLAB's layout: its header, reversed axes, compound complex numbers, cells by reference."""

    def put(group, name, value):
        if isinstance(value, dict):
            inner = group.create_group(name)
            for item in value.items():
                put(inner, *item)
            return inner
        value = np.asarray(value)
        if value.dtype == object:
            cells, store = np.empty(value.shape, h5py.ref_dtype), root.require_group("#refs#")
            for index in np.ndindex(value.shape):
                cells[index] = put(store, f"{name}{index}", value[index]).ref
            return group.create_dataset(name, data=np.atleast_2d(cells).T)
        if value.dtype.kind == "U":
            codes = np.array([[ord(letter) for letter in text] for text in value.flat], "u2")
            data = group.create_dataset(name, data=codes.T)
            data.attrs["MATLAB_class"] = np.bytes_("char")
            return data
        value = np.atleast_2d(value).T
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        return group.create_dataset(name, data=value)

    with h5py.File(file, "w", userblock_size=512) as root:
        for item in arrays.items():
            put(root, *item)
    with open(file, "r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def save_hdf5(file, arrays):
    with h5py.File(file, "w") as root:
        root.update(arrays)


WRITERS = {
    "t.npz": lambda file, arrays: np.savez(file, **arrays),
    "plain.mat": savemat,
    "packed.mat": lambda file, arrays: savemat(file, arrays, do_compression=True),
    "v73.mat": save_v73,
    "t.h5": save_hdf5,
}


def ragged(scene):
    def cells(value):
        rows = (row[at] for row, at in zip(value, scene.exists, strict=True))
        return np.fromiter(rows, object)

    return {name: cells(value) for name, value in scene.arrays().items()}


def as_text(columns, separator=","):
    def cell(value):
        return f"{value.real}{value.imag:+}i" if isinstance(value, complex) else str(value)

    rows = [list(columns), *zip(*(np.asarray(v).tolist() for v in columns.values()), strict=True)]
    return "".join(separator.join(map(cell, row)) + "\n" for row in rows)


def ue_text(scene):
    fields = (scene.phase_deg, scene.delay, scene.power_db + 30)
    table = np.stack([*fields, scene.aoa_az, scene.aoa_el, scene.aod_az, scene.aod_el], -1)
    blocks = (link[exists].tolist() for link, exists in zip(table, scene.exists, strict=True))
    return "<ue>\n".join("".join(" ".join(map(str, row)) + "\n" for row in b) for b in blocks)


def deepmimo_fields(scene, gain_db=0):
    fields = {"power": scene.power_db + gain_db, "phase": scene.phase_deg, "delay": scene.delay}
    fields |= {"aod_az": scene.aod_az, "aod_el": 90 - scene.aod_el}
    return fields | {"aoa_az": scene.aoa_az, "aoa_el": 90 - scene.aoa_el}


def write_pair(folder, fields, pair="t001_tx000_r000", ending="npz", **parameters):
    folder.mkdir(exist_ok=True)
    sets = {"txrx_set_0": {"id": 0, "is_tx": False}, "txrx_set_1": {"id": 1, "is_tx": True}}
    (folder / "params.json").write_text(json.dumps({"txrx_sets": sets} | parameters))
    for name, value in fields.items():
        file = folder / f"{name}_{pair}.{ending}"
        if ending == "mat":
            savemat(file, {name: value})
        elif ending == "npz":
            np.savez_compressed(file, **{name: value})
        else:
            np.save(file, value)


def passband(scene, carrier=30e9):
    """The scene's gains without the carrier's phase."""
    return scene.gain * np.exp(2j * np.pi * carrier * scene.delay)


def sionna_fields(scene):
    angles = {"theta_t": 90 - scene.aod_el, "phi_t": scene.aod_az}
    angles |= {"theta_r": 90 - scene.aoa_el, "phi_r": scene.aoa_az}
    fields = {name: np.nan_to_num(np.radians(value)) for name, value in angles.items()}
    return fields | {"a": np.nan_to_num(scene.gain), "tau": np.nan_to_num(scene.delay, nan=-1)}


def nist_fields(scene, gain_db=0):
    fields = {"Delay": scene.delay, "Gain": scene.power_db + gain_db}
    fields |= {"Phase": np.angle(passband(scene))}
    fields |= {"AODEL": 90 - scene.aod_el, "AODAZ": scene.aod_az % 360}
    fields |= {"AOAEL": 90 - scene.aoa_el, "AOAAZ": scene.aoa_az % 360}
    return {
        name: [step[at].tolist() for step, at in zip(value, scene.exists, strict=True)]
        for name, value in fields.items()
    }


def nist_trace(fields):
    steps = zip(*fields.values(), strict=True)
    lines = [line for step in steps for line in ([len(step[0])], *step)]
    return "".join(",".join(map(str, line)) + "\n" for line in lines)
