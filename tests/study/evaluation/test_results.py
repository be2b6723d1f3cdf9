import csv
import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchce.study.scoring.results import read_results, write_results

VERSION_1 = Path(__file__).with_name("results_v1.csv")


def test_a_file_of_format_version_1_stays_readable():
    first, *_, last = read_results(VERSION_1)
    assert (first["estimator"], first["num_paths"], first["snr_db"]) == ("closed_loop", 3, -10)
    assert first["nmse_low_db"] < first["nmse_db"] < first["nmse_high_db"]
    assert (last["label"], last["snr_db"], last["nmse_median_low_db"]) == ("=mine", math.inf, None)


def test_a_sweep_still_writes_every_column_of_version_1(run):
    assert run()[0].keys() >= read_results(VERSION_1)[0].keys()


@given(st.text(st.characters(codec="utf-8", exclude_characters="\0")), st.floats(allow_nan=False))
def test_any_name_and_number_read_back_unchanged(tmp_path_factory, name, number):
    file = tmp_path_factory.getbasetemp() / "round_trip.csv"
    rows = [{"estimator": name, "trials": 3, "nmse_db": number, "nmse_low_db": None}]
    write_results(file, rows)
    assert read_results(file) == rows


@pytest.mark.parametrize(
    "name", ["=1+1", "+1", "-x", "@SUM(A1)", "\t=1", "007", "1e5", "3/4", "TRUE", "Mar-1", "'a"]
)
def test_a_name_stays_text_in_a_spreadsheet(tmp_path, name):
    write_results(tmp_path / "a.csv", [{"estimator": name, "case": "plain", "snr_db": -5.0}])
    with (tmp_path / "a.csv").open(newline="") as stream:
        assert list(csv.reader(stream))[1] == [f"'{name}", "plain", "-5.0", "1"]
    assert read_results(tmp_path / "a.csv")[0]["estimator"] == name


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("trials,format_version\n1,2\n", "format_version 2"),
        ("trials,format_version\n1\n", "row 1 does not have a cell"),
        ("trials,format_version\nx,1\n", "'x' for trials"),
    ],
)
def test_a_newer_or_damaged_file_is_refused(tmp_path, text, cause):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(ValueError, match=rf"a\.csv.*{cause}"):
        read_results(tmp_path / "a.csv")
