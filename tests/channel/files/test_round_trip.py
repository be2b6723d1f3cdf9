"""Random links, written in each format and layout, read back as they were."""

import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.channel.files import writers

counts = st.lists(st.integers(1, 5), min_size=1, max_size=5).filter(lambda sizes: max(sizes) > 1)
seeds = st.integers(0, 10**6)


def in_decibels(scene):
    arrays = scene.arrays()
    del arrays["gain"]
    return arrays | {"power_dbm": scene.power_db + 30, "phase_deg": scene.phase_deg}


def padded(arrays, value):
    return {name: np.nan_to_num(array, nan=value) for name, array in arrays.items()}


def named_rows(scene):
    rows = scene.rows()
    return rows | {"link": np.array([f"UE{9 - link}" for link in rows["link"]], object)}


def one_matrix(scene):
    arrays = in_decibels(scene)
    return {"rays": np.stack(list(arrays.values()), -1)[None]}, {"columns": list(arrays)}


def with_sionnas_axes(scene, gain, batch=(), **options):
    fields = {name: value[:, None] for name, value in writers.sionna_fields(scene).items()}
    fields["a"] = gain(np.nan_to_num(writers.passband(scene)), fields["a"][:, 0])
    return {name: value.reshape(*batch, *value.shape) for name, value in fields.items()}, options


def antennas(gain):
    return gain[:, None, None, None]


LAYOUTS = {
    "NaN pads": lambda s: (s.arrays(), {}),
    "0 pads": lambda s: (padded(s.arrays(), 0), {}),
    "0 pads decibels": lambda s: (padded(in_decibels(s), 0), {}),
    "-1 pads decibels": lambda s: (padded(in_decibels(s), -1), {}),
    "a mask": lambda s: (padded(s.arrays(), 7) | {"valid": s.exists * 1.0}, {}),
    "transposed": lambda s: ({k: v.T for k, v in s.arrays().items()}, {"link_axis": 1}),
    "rows": lambda s: (s.rows(), {}),
    "one matrix": one_matrix,
    "Sionna, flat": lambda s: (writers.sionna_fields(s), {}),
    "Sionna, cir": lambda s: with_sionnas_axes(s, lambda _, a: antennas(a)[..., None]),
    "Sionna, pair": lambda s: with_sionnas_axes(
        s, lambda a, _: np.stack([antennas(a).real, antennas(a).imag])
    ),
    "Sionna, joined": lambda s: with_sionnas_axes(
        s, lambda a, _: antennas(a), carrier_phase="missing"
    ),
    "Sionna, batch": lambda s: with_sionnas_axes(
        s, lambda _, a: antennas(a)[..., None], (1,), carrier_phase="included"
    ),
}
MATLAB_LAYOUTS = {
    "cells": lambda s: (writers.ragged(s), {}),
    "text labels": lambda s: (named_rows(s), {}),
    "nested": lambda s: ({"out": {"rays": s.arrays(), "radio": {"power": 30.0}}}, {}),
}
CASES = [
    (layout, name) for layout in LAYOUTS for name in ("t.npz", "packed.mat", "v73.mat", "t.h5")
]
CASES += [(layout, name) for layout in MATLAB_LAYOUTS for name in ("packed.mat", "v73.mat")]


@pytest.mark.parametrize(("layout", "name"), CASES)
@settings(max_examples=4)
@given(counts, seeds)
def test_arrays(make_scene, tmp_path_factory, layout, name, counts, seed):
    scene, file = make_scene(counts, seed), tmp_path_factory.mktemp("arrays") / name
    arrays, options = (LAYOUTS | MATLAB_LAYOUTS)[layout](scene)
    writers.WRITERS[name](file, arrays)
    assert not scene.check(file, **options).warnings
    scene.check(arrays, **options)


TEXTS = {
    "rows": lambda s, separator: writers.as_text(s.rows(), separator),
    "text labels": lambda s, separator: writers.as_text(named_rows(s), separator),
    "padded rows": lambda s, separator: writers.as_text(
        {"ue": np.indices(s.exists.shape)[0].ravel()}
        | {name: value.ravel() for name, value in padded(in_decibels(s), 0).items()},
        separator,
    ),
    "<ue>": lambda s, separator: writers.ue_text(s).replace(" ", separator) + "<ue>\n",
}
saved_again = {
    "case": st.sampled_from([str, str.upper, str.lower, str.title, str.swapcase]),
    "encoding": st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252"]),
    "ending": st.sampled_from(["\n", "\r\n", "\r"]),
}


@pytest.mark.parametrize("layout", TEXTS)
@given(counts, seeds, st.sampled_from(",;\t| "), st.booleans(), st.fixed_dictionaries(saved_again))
def test_text_however_it_is_saved(
    make_scene, tmp_path_factory, layout, counts, seed, separator, comma, way
):
    scene, file = make_scene(counts, seed), tmp_path_factory.mktemp("text") / "t.txt"
    text = way["case"](TEXTS[layout](scene, separator)).replace("\n", way["ending"])
    text = text.replace(".", ",") if comma and separator != "," else text
    file.write_bytes(text.encode(way["encoding"]))
    assert not scene.check(file).warnings


@given(
    counts, seeds, st.sampled_from([",", ";", "\t", " ", None]), st.fixed_dictionaries(saved_again)
)
def test_nist(make_scene, tmp_path_factory, counts, seed, separator, way):
    scene, folder = make_scene(counts, seed), tmp_path_factory.mktemp("nist")
    fields = writers.nist_fields(scene)
    if separator is None:
        name, text = "qdOutput.json", json.dumps({"TX": 0, "RX": 1} | fields) + "\n"
    else:
        name, text = "Tx0Rx1.txt", writers.nist_trace(fields).replace(",", separator)
    text = way["case"](text).replace("\n", way["ending"])
    (folder / name).write_bytes(text.encode(way["encoding"]))
    assert not scene.check(folder).warnings
    scene.check(folder / name)


@given(counts, seeds, st.sampled_from(["npz", "mat", "npy"]), st.sampled_from([None, 3.5e9, 28e9]))
def test_deepmimo(make_scene, tmp_path_factory, counts, seed, ending, sionna_carrier):
    scene, folder = make_scene(counts, seed), tmp_path_factory.mktemp("deepmimo")
    fields, tracing = writers.deepmimo_fields(scene), {"raytracer_name": "Remcom Wireless Insite"}
    if sionna_carrier:
        fields["phase"] = np.angle(writers.passband(scene, sionna_carrier), deg=True)
        tracing = {"raytracer_name": "Sionna Ray Tracing", "frequency": sionna_carrier}
    writers.write_pair(folder, fields, ending=ending, rt_params=tracing)
    assert not scene.check(folder).warnings
    scene.check(folder / f"power_t001_tx000_r000.{ending}")
