"""Captions state the conditions, and curves have colours of their own."""

import math
from pathlib import Path

import pytest

from tests.study.commands import evaluating
from torchce.study.evaluation import plots, report
from torchce.study.evaluation.cases import chosen_cases
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.figures import styles
from torchce.study.scoring.catalogue import built_in_schemes
from torchce.study.scoring.conditions import describe_conditions


def described(**cases):
    return describe_conditions(list(chosen_cases(EvaluateConfig(cases=cases)).values()))


def test_the_papers_link_is_described_in_full():
    assert described() == (
        "Channels: sparse random paths; angles within ±60°; delays up to 80 ns. "
        "Arrays: BS 12 x 12 with 4 RF chains; UD 12 x 12 with 4 RF chains; 3-bit phase shifters; "
        "128 subcarriers over 200 MHz at 30 GHz. Impairments: none. SNR: before beamforming, a "
        "receive antenna sees 6.02 dB more than the SNR shown (tx_power=4)."
    )


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (
            {"model": "cdl", "cdl": "C"},
            "CDL-C; delay spread 10 ns; TR 38.901 elements at the BS; isotropic elements at the UD",
        ),
        ({"model": "cdl", "cdl": ["A", "C"]}, "3GPP CDL-A/C;"),
        ({"model": "clusters", "rays": 1, "horizontal": True}, "in the horizontal plane"),
        ({"model": "cdl", "delay_spread": 3e-8}, "delay spread 30 ns"),
        ({"model": "cdl", "ud_orientation": [math.pi / 2, 0, 0]}, "UD orientation yaw 90°."),
        ({"model": "clusters", "ranges": [5, 30]}, "near field, from 5 to 30 m"),
        ({"file": "/data/munich.npz"}, "Channels: the links of munich.npz."),
        ({"speed": 30 / 3.6}, "UD speed 30 km/h"),
        ({"ud_array": [1, 1]}, "UD 1 x 1 with 1 RF chain;"),
        ({"tx_power": 1}, "a receive antenna sees the SNR shown."),
        (
            {"beam_squint": True, "cfo": 3e3},
            "Impairments: beam squint; carrier offset up to 3 kHz.",
        ),
        ({"impairments": [{"_target_": "not_imported.Clipping"}]}, "Impairments: Clipping."),
    ],
)
def test_a_setting_shows_in_the_caption(case, words):
    assert words in described(only=case)


def test_what_differs_between_cases_is_listed_once():
    text = described(a={}, b={"adc_bits": 5}, c={"adc_bits": 3}, d={"adc_bits": 3, "evm": 0.08})
    assert "Impairments, by case: 5-bit or 3-bit ADCs; EVM 8%." in text and "Channels: " in text


def test_a_merge_names_the_channels_of_all_its_folders(tmp_path, monkeypatch):
    figures = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(report, "write_cards", lambda *_: None)
    monkeypatch.setattr(plots, "save", lambda figure, *_: figures.append(figure) or [])
    cdl = ["estimators=ls", "channel.model=cdl", "channel.delay_spread=1e-9"]
    evaluating(*cdl, "channel.cdl=C", "out=one")
    evaluating(*cdl, "+cases={a:{cdl:A}}", "out=two")
    evaluating("merge=[one,two]", "out=both")
    captions = [" ".join(figure.get_supxlabel().split()) for figure in figures]
    assert "3GPP CDL-C; delay spread 1 ns" in captions[0]
    for text in (captions[2], Path("both/table.tex").read_text()):
        assert "3GPP CDL-C or CDL-A; delay spread 1 ns" in text


@pytest.mark.parametrize("own", [0, 9, 400])
def test_no_two_curves_share_a_colour(own):
    names = [*map(str, range(own)), *built_in_schemes(), "tracker"]
    found = styles(names)
    assert len({style["color"] for style in found.values()}) == len(names)
    assert found["nomp"] == styles(["nomp"])["nomp"]
