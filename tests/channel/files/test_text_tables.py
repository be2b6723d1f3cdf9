import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.channel.files.writers import as_text, ue_text
from torchce.channel.files import limits
from torchce.channel.files.text.numbers import parse


def renamed(columns, **names):
    return {names.get(name, name): value for name, value in columns.items()}


@pytest.fixture
def write(tmp_path):
    def write(content):
        text = as_text(content) if isinstance(content, dict) else content
        (tmp_path / "t.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        return tmp_path / "t.csv"

    return write


def with_signs(text):
    return text.replace("_deg", " (°)")


SAVED_AS = {
    "clean": lambda t: t,
    "byte-order mark": lambda t: t.encode("utf-8-sig"),
    "UTF-16": lambda t: with_signs(t).encode("utf-16"),
    "UTF-16 with no mark": lambda t: t.encode("utf-16-be"),
    "UTF-32": lambda t: t.encode("utf-32"),
    "Windows code page": lambda t: with_signs(t).encode("cp1252"),
    "CRLF": lambda t: t.replace("\n", "\r\n"),
    "CR": lambda t: t.replace("\n", "\r"),
    "decimal commas": lambda t: t.replace(",", ";").replace(".", ","),
    "quoted decimal commas": lambda t: re.sub(r"[^,\n]+", r'"\g<0>"', t).replace(".", ","),
    "tabs": lambda t: t.replace(",", "\t"),
    "aligned with spaces": lambda t: "# " + with_signs(t).replace(",", "   "),
    "upper case": lambda t: t.upper(),
    "camel case": lambda t: t.replace("delay_ns", "DelayNs").replace("link", "LinkID"),
    "camel case in capitals": lambda t: t.replace("_", "").replace("link", "LinkID").upper(),
    "words": lambda t: t.replace("aod_az_deg", "Azimuth of departure [degrees]"),
    "blank rows": lambda t: t.replace("\n", "\n\n,,,,,,\n"),
    "title": lambda t: "Run 7: delay, gain and phase\n2024\n\n" + t,
    "trailing separators": lambda t: t.replace("\n", ",\n"),
    "row of units": lambda t: re.sub("_ns|_deg", "", t).replace("\n", "\n,,ns,°,°,°,°\n", 1),
    "Python's complex": lambda t: re.sub(r",([^,]+\d)i,", r",(\1j),", t),
    "spaced complex": lambda t: re.sub(r"(\d)([-+])(?=[^,]*i,)", r"\1 \2 ", t),
    "typographic minus": lambda t: t.replace("-", "\u2212"),
    "code fence": lambda t: f"```csv\n{t}```\n",
}


@pytest.mark.parametrize("way", SAVED_AS)
def test_a_table_as_people_save_it_gives_the_clean_paths(scene, write, way):
    assert not scene.check(write(SAVED_AS[way](as_text(scene.rows())))).warnings


@given(
    separator=st.sampled_from(",;\t| "),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "latin-1"]),
    ending=st.sampled_from(["\n", "\r\n", "\n\n"]),
    order=st.permutations(range(7)),
    comma=st.booleans(),
)
def test_ways_of_saving_combine(scene, tmp_path_factory, separator, encoding, ending, order, comma):
    items = list(scene.rows().items())
    text = as_text(dict(items[i] for i in order), separator).replace("\n", ending)
    file = tmp_path_factory.mktemp("ways") / "t.txt"
    file.write_bytes(
        (text.replace(".", ",") if comma and separator != "," else text).encode(encoding)
    )
    scene.check(file)


@given(st.complex_numbers(allow_nan=False, allow_infinity=False), st.sampled_from(["i", "j", "*I"]))
def test_a_written_complex_number_reads_back_exactly(value, unit):
    assert parse(f"{value.real!r} {value.imag:+}{unit}") == value


@pytest.mark.parametrize("cell", ["(5)", "i", "1 2", "5-", "#DIV/0!", "1.2.3"])
def test_what_is_no_number_is_not_read_as_one(cell):
    assert parse(cell) is None


def test_azimuths_from_0_to_360_and_zenith_angles_are_the_same_directions(scene, write):
    rows = scene.rows()
    rows["aod_az_deg"] = rows["aod_az_deg"] % 360
    for end in ("aod", "aoa"):
        rows[f"{end}_el_deg"] = 90 - rows[f"{end}_el_deg"]
    with pytest.raises(ValueError, match=r"line \d.*_el_deg.*elevation_from='zenith'"):
        scene.load(write(rows))
    scene.check(write(rows), elevation_from="zenith")
    scene.check(write(renamed(rows, aod_el_deg="ZoD (deg)", aoa_el_deg="aoa_zenith_deg")))


@pytest.mark.parametrize(
    "form",
    [
        lambda g: {"gain_re": g.real, "gain_im": g.imag},
        lambda g: {"amplitude": abs(g), "phase_rad": np.angle(g)},
        lambda g: {"gain_dB": 20 * np.log10(abs(g)), "phase_rad": np.angle(g)},
        lambda g: {"Power (dBm)": 20 * np.log10(abs(g)) + 30, "phase_deg": np.angle(g, True)},
        lambda g: {"power_mW": 1e3 * abs(g) ** 2, "phase_rad": np.angle(g)},
        lambda g: {"path_loss_db": -20 * np.log10(abs(g)), "phase_rad": np.angle(g)},
    ],
)
def test_every_form_of_the_gain_is_the_same_gain(scene, write, form):
    rows = scene.rows()
    scene.check(write(form(rows.pop("gain")) | rows))


def test_a_missing_unit_is_refused_with_the_option_that_settles_it(scene, write):
    rows = {re.sub("_ns|_deg", "", name): value for name, value in scene.rows().items()}
    gain = rows.pop("gain")
    file = write(rows | {"power": abs(gain) ** 2, "phase": np.angle(gain, True)})
    options = {}
    for option, unit in (("gain_unit", "linear"), ("angle_unit", "deg"), ("delay_unit", "ns")):
        with pytest.raises(ValueError, match=f"t.csv: .* states no unit; set {option}"):
            scene.load(file, **options)
        options[option] = unit
    scene.check(file, **options)


@pytest.mark.parametrize(
    ("old", "new", "value", "message"),
    [
        ("aoa_el_deg", "aoa_el_rad", 45, "line 2: aoa_el_rad is 45 rad"),
        ("delay_ns", "delay_s", 120, "line 2: delay_s is 120 s"),
        ("aod_az_deg", "aod_az_deg", 400, "line 2: aod_az_deg is 400 deg"),
        ("delay_ns", "delay_deg", 1, "cannot be in deg"),
        ("gain", "gain", -80.0, "seems to be in decibels"),
        ("aod_az_deg", "aod_az_deg", "north", "line 2: aod_az_deg is 'north', not a number"),
        ("aod_az_deg", "aod_az_deg", "", "line 2: aod_az_deg is missing"),
        ("link", "link", "", "line 2: link is empty"),
    ],
)
def test_impossible_values_are_refused(scene, write, old, new, value, message):
    with pytest.raises(ValueError, match=message):
        scene.load(write(renamed(scene.rows(), **{old: new}) | {new: [value] * 6}))


def test_units_that_look_too_small_draw_a_warning(scene, write):
    rows = {k: np.radians(v) if "deg" in k else v for k, v in scene.rows().items()}
    warnings = scene.load(write(rows | {"delay_ns": rows["delay_ns"] / 1e9}))[1].warnings
    assert "radians" in warnings[0] and "in ns" in warnings[1]


def test_points_beside_commas_need_the_decimal_option(scene, write):
    rows = scene.rows()
    file = write(as_text(rows | {"delay_ns": [f"{v:,}" for v in rows["delay_ns"].tolist()]}, ";"))
    with pytest.raises(ValueError, match=r"line 2 has a comma in delay_ns.*decimal="):
        scene.load(file)
    scene.check(file, decimal=".")
    with pytest.raises(ValueError, match=r"line 2: .* not a number with decimal=','"):
        scene.load(file, decimal=",")


def test_columns_names_what_is_not_recognised(scene, write):
    file = write(renamed(scene.rows(), delay_ns="Laufzeit", link="Nutzer"))
    with pytest.raises(ValueError, match=r"line 1: .*needs delay.*'Laufzeit'.*columns="):
        scene.load(file)
    assert "one link" in scene.load(file, columns={"laufzeit": "delay_ns"})[1].warnings[0]
    scene.check(file, columns={"Laufzeit": "delay_ns", "Nutzer": "link"})

    bare = write(as_text(scene.rows()).partition("\n")[2])
    with pytest.raises(ValueError, match=r"no line names the columns.*columns="):
        scene.load(bare)
    scene.check(bare, columns=list(scene.rows()))

    twice = write(scene.rows() | {"tau_s": np.zeros(6)})
    with pytest.raises(ValueError, match="both give the delay"):
        scene.load(twice)
    scene.check(twice, columns={"tau_s": None})


def test_links_come_in_the_order_of_their_numbers(scene, write):
    rows = {name: value[[4, 0, 3, 1, 5, 2]] for name, value in scene.rows().items()}
    scene.check(write(rows | {"link": np.array([2, 10, 100])[rows["link"]]}))


def test_steps_and_directions_of_one_node_pair_share_a_group(scene, write):
    rows = scene.rows()
    del rows["link"]
    nodes = {"tx": [0, 0, 0, 1, 2, 2], "rx": [1, 1, 2, 0, 3, 3], "step": [0, 1, 0, 0, 0, 0]}
    assert scene.load(write(nodes | rows))[1].groups.tolist() == [0, 0, 1, 0, 2]
    assert scene.load(write(scene.rows() | {"group": list("aaabaa")}))[1].groups.tolist() == [
        0,
        1,
        0,
    ]


def test_ends_named_bs_and_ud_stay_so_whoever_transmits(scene, write):
    text = as_text(scene.rows()).replace("aod_", "bs_").replace("aoa_", "ue_")
    scene.check(write(text), transmitter="ud")


def test_a_cut_off_table_is_refused_or_draws_a_warning(scene, write):
    text = as_text(scene.rows())
    with pytest.raises(ValueError, match=r"t.csv: line 7.* expected 7 values.* cut off"):
        scene.load(write(text[:-45]))
    assert "line 7 has no line ending" in scene.load(write(text[:-5]))[1].warnings[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\xef\xbb\xbf\r\n \n", "only blank lines"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "begins with the bytes .*PNG"),
        (b"\x1f\x8b\x08", "compressed"),
        (b"name,price\napple,3\n", "line 1 is 'name,price'"),
        (b'{"version": 2}', "line 1: this JSON is not NIST Q-D output"),
        (b"gain,delay_s,aod_az,aod_el,aoa_az,aoa_el\n", "no row under its header"),
    ],
)
def test_an_empty_or_foreign_file_is_refused_by_name(scene, write, content, message):
    with pytest.raises(ValueError, match=f"t.csv: .*{message}"):
        scene.load(write(content))


@pytest.mark.parametrize("limit", ["MAX_PATHS", "MAX_BYTES", "MAX_LINE"])
def test_text_past_a_limit_is_refused(scene, write, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 5)
    with pytest.raises(ValueError, match="limit"):
        scene.load(write(scene.rows()))


def test_rows_are_never_lost_in_silence(scene, write):
    text = as_text(scene.rows() | {"note": ["", '"open', "", "", "", ""]})
    with pytest.raises(ValueError, match="line 3: a quotation mark is never closed"):
        scene.load(write(text))
    with pytest.raises(ValueError, match=r"line 1.* expected 7 values, got 2"):
        scene.load(write("40 3e-8\n" + ue_text(scene)))
    assert (
        "line 8 repeats the header" in scene.load(write(2 * as_text(scene.rows())))[1].warnings[0]
    )


@pytest.mark.parametrize(
    "change",
    [
        *(SAVED_AS[way] for way in ("clean", "UTF-16", "CRLF", "upper case", "title")),
        lambda t: t.replace(" ", ";").replace(".", ",").replace("<ue>", "<ue>;;;;;;"),
        lambda t: t.replace(".", ","),
    ],
)
def test_a_ue_table_gives_the_scene(scene, write, change):
    assert scene.check(write(change(ue_text(scene)))).format == "<ue> table"


def test_an_empty_block_of_a_ue_table_is_a_link_with_no_path(scene, write):
    report = scene.check(write(ue_text(scene).replace("<ue>\n", "<ue>\n<ue>\n", 1)))
    assert (report.links.tolist(), report.links_read) == ([0, 2, 3], 4)


def test_each_access_point_of_a_user_is_a_link(scene, write):
    assert not scene.check(write(ue_text(scene).replace("<ue>", "<ap>", 1))).warnings
    scene.check(write(ue_text(scene).replace("<ue>", "<AP>")))


@given(st.data())
def test_damaged_text_is_read_or_refused_by_name(scene, tmp_path_factory, data):
    text = data.draw(st.sampled_from([as_text(scene.rows()), ue_text(scene)])).encode()
    start, lost = data.draw(st.integers(0, len(text))), data.draw(st.integers(0, 200))
    file = tmp_path_factory.mktemp("damaged") / "t.csv"
    file.write_bytes(text[:start] + data.draw(st.binary(max_size=3)) + text[start + lost :])
    try:
        assert scene.load(file)[0].gain.isfinite().all()
    except ValueError as error:
        assert str(error).startswith(f"{file}: ")
