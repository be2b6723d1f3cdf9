"""Files that could pass for another channel are read rightly, refused or warned about."""

import json
import struct
import unicodedata
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import torch
from scipy.io import savemat

from tests.channel.files import writers


@pytest.fixture(params=["t.csv", "t.npz", "packed.mat", "v73.mat"])
def save_rows(request, tmp_path):
    """Saves a table with a row for each path, in text and in each kind of array file."""

    def save(rows):
        file, rows = tmp_path / request.param, {k: np.asarray(v) for k, v in rows.items()}
        if file.suffix == ".csv":
            file.write_text(writers.as_text(rows), "utf-8")
            return file
        if file.suffix == ".mat":
            rows = {k: v.astype(object) if v.dtype.kind == "U" else v for k, v in rows.items()}
        writers.WRITERS[file.name](file, rows)
        return file

    return save


def only_warning(scene, source, **options):
    (warning,) = scene.load(source, **options)[1].warnings
    return warning


# The scene's six paths as users 0 and 1 of a first drop, and user 0 of a second.
OUTER, USER, PATH = [0, 0, 0, 0, 1, 1], [0, 0, 0, 1, 0, 0], [0, 1, 2, 0, 0, 1]


@pytest.mark.parametrize("key", ["ue", "link"])
def test_path_numbers_prove_that_a_column_tells_links_apart(scene, save_rows, key):
    rows = scene.rows()
    del rows["link"]
    file = save_rows({"Lauf": OUTER, key: USER, "path_id": PATH} | rows)
    assert "columns={'Lauf': 'link'}" in scene.check(file).warnings[0]
    assert not scene.check(file, columns={"Lauf": "link"}).warnings
    assert scene.load(file, columns={"Lauf": None})[0].num_paths.tolist() == [5, 1]


@pytest.mark.parametrize(
    ("column", "named"),
    [
        ({"Lauf": OUTER}, "'Lauf'"),
        ({"weather": list("aaaabb")}, "'weather'"),
        ({"time_s": [0.5, 1.5, 0.5, 0.5, 1.5, 0.5]}, "'time_s'"),
        ({"path": PATH}, "'path' repeats"),
    ],
)
def test_what_may_tell_links_apart_draws_a_warning(scene, save_rows, column, named):
    assert named in only_warning(scene, save_rows(scene.rows() | {"link": USER} | column))


@pytest.mark.parametrize(
    "columns",
    [
        {"n_bounces": [0, 1, 1, 0, 0, 1], "is_los": [1, 0, 0, 1, 1, 0]},
        {"cluster": [0, 0, 1, 0, 0, 1], "ray": [0, 1, 0, 0, 0, 0]},
        {"spread": np.arange(6) / 7, "scene": [4, 4, 4, 2, 2, 2]},
        {"wall": [1, 1, 2, 1, 1, 2], "path": PATH},
        {"rx_dBm": -80.0 - np.arange(6)},
    ],
)
def test_columns_that_describe_paths_or_whole_links_draw_none(scene, save_rows, columns):
    assert not scene.check(save_rows(scene.rows() | columns)).warnings


@pytest.mark.parametrize(
    ("usual", "other"),
    [("UE1", "ue1"), ("Café", unicodedata.normalize("NFD", "Café")), ("12", "\uff11\uff12.0")],
)
def test_two_spellings_of_a_label_are_one_link(scene, save_rows, usual, other):
    file = save_rows(scene.rows() | {"link": [usual, other, usual, "b", "a", "a"]})
    assert "read as one label" in scene.check(file).warnings[0]


def test_a_column_that_cannot_be_searched_for_links_draws_a_warning(scene, tmp_path):
    np.savez(tmp_path / "t.npz", **scene.rows(), weather=np.array(list("aabbbb"), object))
    assert "differ only in 'weather' are merged" in only_warning(scene, tmp_path / "t.npz")


def test_labels_that_are_fractions_stay_apart(scene, save_rows):
    labels = [f"{value:.6e}" for value in 1.6 + 0.1 * scene.rows()["link"]]
    assert not scene.check(save_rows(scene.rows() | {"link": labels})).warnings


def test_labels_that_are_missing_or_do_not_fit_are_refused(scene):
    with pytest.raises(ValueError, match="'link' holds NaN"):
        scene.load(scene.rows() | {"link": [0, 0, 0, 1, np.nan, np.nan]})
    with pytest.raises(ValueError, match=r"'link' has shape \[2\]"):
        scene.load(scene.rows() | {"link": [0, 1]})


@pytest.mark.parametrize("name", ["packed.mat", "v73.mat"])
def test_a_matrix_of_cells_is_read_row_by_row(make_scene, tmp_path, name):
    scene = make_scene((1, 2, 3, 4, 5, 6))
    cells = {key: value.reshape(2, 3) for key, value in writers.ragged(scene).items()}
    writers.WRITERS[name](tmp_path / name, cells | {"group": np.array([[0.0] * 3, [1] * 3])})
    assert scene.check(tmp_path / name).groups.tolist() == [0, 0, 0, 1, 1, 1]


@pytest.mark.parametrize("name", ["packed.mat", "v73.mat"])
def test_structs_that_hold_no_one_table_are_named(scene, tmp_path, name):
    writers.WRITERS[name](tmp_path / name, {"a": scene.arrays(), "b": scene.arrays()})
    with pytest.raises(ValueError, match="'a' and 'b' each hold a table"):
        scene.load(tmp_path / name)
    writers.WRITERS[name](tmp_path / name, {"users": np.array([scene.arrays()] * 2)})
    with pytest.raises(ValueError, match="'users' holds structs nested in cells"):
        scene.load(tmp_path / name)


def add_object(file, name, kind):
    """Appends a variable as MATLAB stores an object: its class, and a key to a hidden store."""
    if file.name == "v73.mat":
        with h5py.File(file, "a") as root:
            root[name] = np.array([[0xDD000000, 2, 1, 1, 1, 1]], "u4")
            root[name].attrs.update(MATLAB_class=np.bytes_(kind), MATLAB_object_decode=3)
        return

    def element(code, data):
        return struct.pack("<II", code, len(data)) + data + bytes(-len(data) % 8)

    savemat(file.with_name("key.mat"), {"k": np.ones((6, 1), "u4")})
    texts = b"".join(element(1, text.encode()) for text in (name, "MCOS", kind))
    key = file.with_name("key.mat").read_bytes()[128:]
    with open(file, "ab") as stream:
        stream.write(element(14, element(6, struct.pack("<II", 17, 0)) + texts + key))


@pytest.mark.parametrize("name", ["plain.mat", "v73.mat"])
def test_a_matlab_object_is_named_where_the_table_needs_it(scene, tmp_path, name):
    file, rows = tmp_path / name, scene.rows()
    writers.WRITERS[name](file, {"carrier": np.array(30e9)})
    add_object(file, "T", "table")
    with pytest.raises(ValueError, match=r"'T' is a MATLAB table.*writetable"):
        scene.load(file)
    writers.WRITERS[name](file, rows)
    add_object(file, "title", "string")
    scene.check(file)
    add_object(file, "user", "categorical")
    with pytest.raises(ValueError, match=r"'user' is a MATLAB .*cellstr"):
        scene.load(file)


def one_link(**columns):
    angles = {f"{end}_{axis}_deg": [0, 20, 30] for end in ("aod", "aoa") for axis in ("az", "el")}
    return {"delay_ns": [0, 20, 50]} | angles | columns


def test_zeros_beside_decibels_pad_unless_they_can_be_a_line_of_sight(scene):
    def count(power):
        paths, report = scene.load(one_link(power_db=power, phase_deg=[0, 10, 20]))
        return int(paths.num_paths), len(report.warnings)

    assert count([0, -90, -95]) == count([-999, -90, -95]) == (2, 0)
    assert count([0, -3, -10]) == (3, 1)
    assert count([-88, -90, -95]) == (3, 0)


def test_zeros_that_end_the_columns_suggest_link_axis(scene):
    arrays = {name: np.nan_to_num(value).T for name, value in scene.arrays().items()}
    assert "link_axis=1" in only_warning(scene, arrays)


@pytest.mark.parametrize("gain", [[-0.2, -13.5, -27], [0, -3, -9], [-70, -80, -90]])
def test_negative_gains_without_a_unit_are_refused_as_decibels(scene, gain):
    with pytest.raises(ValueError, match="seems to be in decibels"):
        scene.load(one_link(gain=gain))
    assert scene.load(one_link(gain=gain), gain_unit="linear")[0].gain[0, -1] == gain[-1]


@pytest.mark.parametrize(
    ("columns", "words"),
    [
        ({"gain": [3, -5, -12]}, "gain_unit"),
        ({"gain": [1, 0.5, 0.2], "phase_shift": [9, 10, 20]}, "'phase_shift' was not read"),
        ({"gain": [-0.1, -0.5, -0.9]}, "gain_unit"),
        ({"amplitude": [30, 21, 12], "phase_deg": [9, 10, 20]}, "gain_unit"),
        ({"power_db": [1e-9, 1e-10, 1e-11], "phase_deg": [9, 10, 20]}, "not linear"),
        ({"path_loss_db": [-80, -90, -95], "phase_deg": [9, 10, 20]}, "name it power_db"),
    ],
)
def test_gains_that_likelier_mean_something_else_draw_a_warning(scene, columns, words):
    assert words in only_warning(scene, one_link(**columns))


@pytest.mark.parametrize(
    ("name", "unit", "value"),
    [("power", "dBm", 10), ("power", "mw", 10), ("power", "w", 0.01), ("magnitude", "db", -20)],
)
def test_gain_unit_takes_every_unit_that_a_name_can_state(scene, name, unit, value):
    paths, _ = scene.load(one_link(phase_deg=[90] * 3, **{name: [value] * 3}), gain_unit=unit)
    np.testing.assert_allclose(paths.gain, [[0.1j] * 3], atol=1e-12)


def test_the_advice_of_a_refusal_can_be_followed(scene):
    with pytest.raises(ValueError, match="needs a phase"):
        scene.load(one_link(power_dbm=[-70, -80, -90]))
    arrays = {key.replace("aod_el", "zod"): value for key, value in scene.arrays().items()}
    with pytest.raises(ValueError, match=r"columns=\{'zod_deg': 'aod_el_deg'\}"):
        scene.load(arrays)
    scene.check(arrays, columns={"zod_deg": "aod_el_deg"})


def test_carrier_phase_says_what_a_tables_phase_holds(scene):
    scene.check(scene.arrays() | {"gain": writers.passband(scene)}, carrier_phase="missing")
    scene.check(scene.arrays() | {"gain": scene.gain.conj()}, carrier_phase="reversed")


def test_sionnas_joined_gains_draw_a_warning(scene):
    flat = writers.sionna_fields(scene) | {"a": np.nan_to_num(writers.passband(scene))}
    axes = {name: value[:, None] for name, value in flat.items()}
    for fields in (flat, axes, axes | {"a": axes["a"][:, None, :, None]}):
        assert "carrier_phase='missing'" in only_warning(scene, fields)


def test_a_live_deepmimo_set_from_sionna_gets_its_own_carrier(scene):
    fields = writers.deepmimo_fields(scene)
    fields["phase"] = np.angle(writers.passband(scene, 28e9), deg=True)
    tracing = {"raytracer_name": "Sionna Ray Tracing", "frequency": 28e9}
    assert "the file's 28 GHz" in str(scene.check(SimpleNamespace(**fields, rt_params=tracing)))


def test_sionnas_devices_give_their_orientations_as_columns(make_scene):
    scene = make_scene((2,) * 6)
    fields = {k: v.reshape(3, 2, 2) for k, v in writers.sionna_fields(scene).items()}
    turns = np.random.default_rng(0).uniform(-1, 1, (5, 3))
    bs, ud = turns[:2], turns[2:]
    each_link = {"bs_orientation": np.tile(bs, (3, 1)), "ud_orientation": ud.repeat(2, 0)}
    wanted, _ = scene.load(fields, **each_link)
    for found, _ in (
        scene.load(fields, bs_orientation=bs[..., None], ud_orientation=list(ud[..., None])),
        scene.load(fields | {"tx_orientation": bs[..., None], "rx_orientation": ud}),
    ):
        assert torch.equal(found.bs, wanted.bs) and torch.equal(found.ud, wanted.ud)


@pytest.fixture
def nist(scene, tmp_path):
    """Writes the scene as the link from node 1 to node 0, and other links between other pairs."""

    def write(pairs=((1, 0),), **changes):
        fields = {pair: writers.nist_fields(scene, 5 * (pair != (1, 0))) for pair in pairs}
        records = [{"TX": tx, "RX": rx} | fields[tx, rx] | changes for tx, rx in pairs]
        (tmp_path / "qdOutput.json").write_text("\n".join(map(json.dumps, records)))
        return tmp_path

    return write


def test_a_nist_run_with_phase_output_has_its_sign_reversed(scene, nist):
    phases = [(-np.angle(g[at])).tolist() for g, at in zip(scene.gain, scene.exists, strict=True)]
    assert "enablePhaseOutput" in scene.check(nist(Phase=phases), bs_nodes=1).warnings[0]
    assert not scene.check(nist(Phase=phases), bs_nodes=1, carrier_phase="reversed").warnings


def test_bs_nodes_keeps_the_links_from_a_bs_to_a_user(scene, nist):
    folder = nist([(0, 1), (0, 2), (1, 0), (1, 2), (2, 0), (2, 1)])
    assert "bs_nodes=[0]" in only_warning(scene, folder)
    assert not scene.check(nist([(0, 1), (1, 0), (1, 2), (2, 1)]), bs_nodes=[1, 2]).warnings
    assert scene.load(folder, bs_nodes=[0], transmitter="ud")[1].links.tolist() == [3, 4, 5]
    assert "other way round" in only_warning(scene, nist([(1, 0), (2, 1)]), bs_nodes=[1])
    with pytest.raises(ValueError, match="bs_nodes holds 7, but the nodes are 1, 0"):
        scene.load(nist(), bs_nodes=[7])
    with pytest.raises(ValueError, match="transmitter='ud'"):
        scene.load(nist(), bs_nodes=[0])


def test_a_table_of_both_directions_needs_bs_nodes_too(scene, save_rows):
    rows = scene.rows()
    link = rows.pop("link")
    file = save_rows(
        rows | {"tx": np.array(["AP", "AP", "u"])[link], "rx": np.array(["u", "v", "AP"])[link]}
    )
    assert "bs_nodes" in only_warning(scene, file)
    assert not scene.check(file, links=[0, 1], bs_nodes=["AP"]).warnings
    # Here BS 0 and user 0 are two nodes.
    file = save_rows(rows | {"tx": np.array([0, 0, 1])[link], "rx": np.array([0, 1, 0])[link]})
    assert not scene.check(file).warnings
    scene.check(file, links=[0, 1], bs_nodes=[0])


def test_nist_angles_are_not_to_be_turned_again(scene, nist):
    report = scene.load(nist(), bs_nodes=1, bs_orientation=(0.1, 0, 0))[1]
    assert "bs_orientation turned them again" in report.warnings[0]
    behind = [[180.0, 180.0, 180.0], [180.0], [0.0, 0.0]]
    warnings = " ".join(scene.load(nist(AOAAZ=behind), bs_nodes=1)[1].warnings)
    assert "turn the arrays in the ray tracer" in warnings and "_orientation" not in warnings
