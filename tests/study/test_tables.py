"""`table.md` and `table.tex`."""

import math
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.study.commands import column, evaluating, training
from torchce.study.scoring.markup import Cell, Table, as_markdown
from torchce.study.scoring.paper_tables import write_tables

AWKWARD = ["[a] 100% & $5", r"*\input{x} #1 ~^_", "a|b <i> `c` --", "Ωμ ±20°, é"]


def row(estimator="a", **more):
    point = {"estimator": estimator, "case": "", "num_paths": 3, "snr_db": 0.0}
    median = {"nmse_median_db": -26.94, "nmse_median_low_db": -28.0, "nmse_median_high_db": -25.0}
    return point | {"trials": 1000, "overhead": 132} | median | more


def cells(text):
    """The header and the body of the first table, with Markdown's escapes undone."""
    header, _, *body = text.split("\n\n")[1].splitlines()
    found = (re.findall(r" ((?:\\.|[^|\\])*) \|", line) for line in (header, *body))
    return [[re.sub(r"\\(.)", r"\1", cell) for cell in line] for line in found]


def written(folder, rows, swept="snr_db", intervals=False, metrics=("nmse",)):
    write_tables(rows, folder, metrics, swept, intervals)
    return cells((folder / "table.md").read_text(encoding="utf-8"))


def test_schemes_stand_against_the_swept_key_with_their_overhead(tmp_path):
    rows = [row(snr_db=math.inf, nmse_median_db=-99), row(), row("b", label="B", overhead=88)]
    assert written(tmp_path, rows) == [
        ["Scheme", "Overhead", "0", "inf"],
        ["a", "132", "-26.9", "-99.0"],
        ["B", "88", "-26.9", ""],
    ]
    assert r"a & $132$ & $-26.9$ & $-99.0$ \\" in (tmp_path / "table.tex").read_text()
    assert written(tmp_path, rows, intervals=True)[2][2] == "-26.9 [-28.0, -25.0]"


def test_whatever_else_varies_gets_a_column_and_cases_are_swept_if_nothing_else_is(tmp_path):
    rows = [row(num_paths=count, snr_db=snr_db) for count in (3, 5) for snr_db in (0, 10)]
    header, *body = written(tmp_path, rows)
    assert header[:2] == ["Scheme", "Paths"] and [line[1] for line in body] == ["3", "5"]
    assert written(tmp_path, rows, "num_paths")[0] == ["Scheme", "SNR (dB)", "Overhead", "3", "5"]
    cases = [row(case="short", overhead=88, num_paths=3.5), row(case="long", num_paths=None)]
    assert written(tmp_path, cases) == [
        ["Scheme", "Overhead", "short", "long"],
        ["a", "88 / 132", "-26.9", "-26.9"],
    ]


@given(st.text(st.sampled_from("a1 \n\\|`*_[]<>&$~#"), min_size=1))
def test_any_label_fills_one_cell_of_markdown(label):
    table = Table("", [Cell("x"), Cell("y")], [[Cell(label), Cell(number="1")]], 1)
    assert cells(as_markdown([table]))[1] == [" ".join(label.split()), "1"]


@pytest.mark.skipif(not (shutil.which("pdflatex") and shutil.which("pdftotext")), reason="no LaTeX")
def test_latex_sets_any_label_as_it_was_written(tmp_path):
    small = {"delay_error_ns": 1e-5, "snr_db": math.inf, "note": "5% & more"}
    rows = [row(label=label, estimator=label, **small) for label in AWKWARD]
    written(tmp_path, rows, intervals=True, metrics=["parameters"])
    document = r"\documentclass{article}\usepackage{booktabs}\begin{document}\input{table}"
    (tmp_path / "paper.tex").write_text(document + r"\end{document}")
    latex = ["pdflatex", "-halt-on-error", "-no-shell-escape", "paper"]
    subprocess.run(latex, cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)
    text = subprocess.check_output(["pdftotext", "paper.pdf", "-"], cwd=tmp_path, text=True)
    for part in ("[a] 100% & $5", r"*\input{x} #1", "a|b <i>", "--", "5% & more", "26.9"):
        assert part in text


@pytest.mark.long
@pytest.mark.usefixtures("empty_folder_and_no_plots")
def test_both_commands_write_their_results_and_add_intervals_without_a_new_run(points):
    training("out=run", "~baselines.adaptive", "intervals=true")
    _, learned, *_ = cells(Path("run/table.md").read_text())
    assert learned[2].startswith(f"{column('run/test.csv', 'nmse_db')[0]:.1f} [")
    (result,) = evaluating("out=a", "trials=8")
    assert cells(Path("a/table.md").read_text())[1][2] == f"{result['nmse_db']:.1f}"
    evaluating("out=a", "trials=8", "intervals=true")
    for folder in ("run", "a"):
        assert "sparse random paths" in Path(folder, "table.tex").read_text()
    assert points == [0] and f"[{result['nmse_low_db']:.1f}, " in Path("a/table.tex").read_text()
