"""Schemes of the user's own that are named as built-in ones are."""

from dataclasses import replace
from pathlib import Path

import pytest

from tests.study.commands import QUICK, column, evaluating, training, typed
from tests.study.test_carrying_on import experiment
from torchce.study import evaluate

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("empty_folder_and_no_plots")]
PART = "parts.threshold._target_=my.Threshold"
# A scheme's name in each form, beside the built-in names that it is tried with.
FORMS = {
    "+schemes.NAME.design.solver=ls": ["paper", "orthogonal", "ls", "full_aperture"],
    "+schemes.NAME={design:{solver:ls}}": ["equal_patches", "nomp_bound"],
    "+schemes={NAME:{design:{solver:ls}}}": ["sector_beams", "lmmse"],
    "++schemes.NAME.design.solver=ls": ["ls"],
    "+schemes.NAME.checkpoint=mine.ckpt +schemes.NAME.label=Mine": ["adaptive", "paper"],
    f"+schemes.NAME.{PART}": ["nomp", "orthogonal"],
    "+schemes.NAME.model={_target_:my.Scheme}": ["swomp", "closed_loop"],
    "+schemes.NAME.known_count=true": ["paper"],
}


def scheme(name, form=""):
    return evaluate.COMMAND.compose(form.replace("NAME", name).split()).schemes[name]


@pytest.mark.parametrize("form", FORMS)
def test_the_name_makes_no_difference(form):
    mine = scheme("mine", form)
    assert [scheme(name, form) for name in FORMS[form]] == [mine] * len(FORMS[form])


@pytest.mark.parametrize(
    ("name", "form", "key"),
    [
        ("full_aperture", f"+schemes.NAME.{PART}", "parts"),
        ("sector_beams", f"++schemes.NAME.{PART}", "parts"),
        ("full_aperture", "+schemes.NAME={design:{solver:ls}}", "design"),
        ("nomp", "+schemes.NAME={trials:3}", "trials"),
        ("adaptive", "+schemes.NAME.checkpoint=a schemes.NAME.known_count=false", "checkpoint"),
    ],
)
def test_a_built_in_scheme_can_still_be_amended(name, form, key):
    amended, built_in = scheme(name, form), scheme(name)
    assert replace(amended, **{key: getattr(built_in, key)}) == built_in != amended
    assert amended.design.receiver == built_in.design.receiver


def test_an_experiments_scheme_takes_the_name_too(capsys):
    own = "{design: {count: centred}}"
    text = f"schemes: {{ls: {own}, orthogonal: {own}, mine: {own}, omp: {{trials: 2}}}}"
    names = ["estimators=[ls,orthogonal,mine,omp]", "schemes.ls.trials=3", "snr_db=0"]
    assert typed(evaluate, *QUICK, *experiment(text), *names) == 0
    assert column("a/results.csv", "label") == ["ls", "orthogonal", "mine", "OMP"]
    assert column("a/results.csv", "trials") == [3, 4, 4, 2]
    errors = column("a/results.csv", "nmse_db")
    assert errors[1] == errors[2] and "The scheme ls is your own" in capsys.readouterr().out


def test_a_runs_baseline_has_a_built_in_label_unless_it_is_the_users():
    training("add=ls", "+baselines.lmmse.design.solver=ls", "out=run")
    labels = ["learned", "start", "The paper's design", "Closed loop, known L", "Adaptive loop"]
    labels += ["lmmse", "LS"]
    assert [row["label"] for row in evaluating("run=run", "out=scored")] == labels
    assert column("run/test.csv", "label") == labels
    assert "\nLS &" in Path("scored/table.tex").read_text()
    own = evaluate.COMMAND.compose(["run=run", "+schemes.ls.design.solver=ls"]).schemes["ls"]
    assert (own.model, own.label) == ({}, None)
