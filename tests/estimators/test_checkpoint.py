import copy
import math
import os
from dataclasses import replace
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from torch import nn

import torchce
from torchce import ClosedLoopEstimator, Design, load_estimator, save_estimator
from torchce.atomic_write import new_file
from torchce.estimators.design import LEARNABLE

FORMAT_1 = Path(__file__).parent / "data" / "format_1.ckpt"


class Level(nn.Module):
    def __init__(self, size=1):
        super().__init__()
        self.level = nn.Parameter(torch.zeros(size))

    def forward(self, snr_db):
        return self.level.sum().exp()


def trained(system, rng, design=None, **parts):
    estimator = ClosedLoopEstimator(system, design, **parts)
    with torch.no_grad():
        for parameter in estimator.parameters():
            parameter += 0.2 * torch.randn(parameter.shape, generator=rng)
    return estimator


@torch.no_grad()
def gains(estimator):
    rng = torch.Generator().manual_seed(1)
    paths = torchce.sample_paths(estimator.system, 3, 2, generator=rng)
    return estimator(paths, 10.0, rng).channel.gain


def same_weights(a, b):
    a, b = a.state_dict(), b.state_dict()
    return a.keys() == b.keys() and all(torch.equal(a[key], b[key]) for key in a)


@pytest.mark.parametrize("receiver", ["esprit", "full_aperture"])
@pytest.mark.parametrize("cast", [lambda m: m, nn.Module.float, nn.Module.double])
def test_a_loaded_scheme_gives_the_saved_ones_estimates(small, rng, tmp_path, receiver, cast):
    saved = cast(trained(small, rng, Design(receiver=receiver, learn=LEARNABLE, seed=3)))
    save_estimator(saved, tmp_path / "new" / "a.ckpt")
    loaded = load_estimator(str(tmp_path / "new" / "a.ckpt"))
    assert (loaded.system, loaded.design) == (small, saved.design)
    assert torch.equal(gains(loaded), gains(saved))
    assert not loaded.training and not any(p.requires_grad for p in loaded.parameters())


def test_a_checkpoint_of_format_1_stays_readable():
    """Its UD's phases are those of the codes 0, 1, 2, ..., and its threshold is 2 at 0 dB."""
    loaded = load_estimator(FORMAT_1)
    assert loaded.system.ud_array == (4, 3) and loaded.system.subcarriers == 16
    assert loaded.design.receiver == "full_aperture" and loaded.design.learn == LEARNABLE
    assert torch.equal(loaded.ud_combiner.analog.codes().flatten(), torch.arange(4 * 12 * 2) % 8)
    assert loaded.ud_receiver.threshold(torch.zeros(1)).item() == pytest.approx(2)
    assert gains(loaded).isfinite().all()


def test_a_part_of_ones_own_loads_only_into_a_scheme_that_has_it(small, rng, tmp_path):
    saved, file = trained(small, rng, threshold=Level()), tmp_path / "a.ckpt"
    save_estimator(saved, file)
    with pytest.raises(ValueError, match=r"your own \(threshold\).*into="):
        load_estimator(file)
    into = ClosedLoopEstimator(small, threshold=Level())
    assert load_estimator(file, into=into) is into
    assert same_weights(into, saved) and all(p.requires_grad for p in into.parameters())


@pytest.mark.parametrize(
    ("system", "design", "parts", "message"),
    [
        ({"phase_bits": 2}, {}, {"threshold": Level()}, "another system.*phase_bits=3, not 2"),
        ({}, {"count": "centred"}, {"threshold": Level()}, "another design.*count='paper'"),
        ({}, {}, {"threshold": Level(2)}, r"level is of shape \[1\] in the file and of shape"),
        ({}, {}, {}, "does not fit the scheme"),
    ],
)
def test_a_scheme_that_does_not_fit_is_refused_and_unchanged(
    small, rng, tmp_path, system, design, parts, message
):
    saved = trained(small, rng, Design(learn=["ud_combiner"]), threshold=Level())
    save_estimator(saved, tmp_path / "a.ckpt")
    into = ClosedLoopEstimator(replace(small, **system), Design(**design), **parts)
    before = copy.deepcopy(into)
    with pytest.raises(ValueError, match=message):
        load_estimator(tmp_path / "a.ckpt", into=into)
    assert same_weights(into, before)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved | {"torchce_format": 2}, "format 2.*upgrade"),
        (lambda saved: saved["weights"], "no torchce checkpoint"),
        (lambda saved: torch.ones(3), "no torchce checkpoint"),
        (lambda saved: saved | {"design": None}, "damaged: it has no 'design'"),
        (lambda saved: saved | {"system": {"bs_rf_chains": 0}}, "damaged: bs_rf_chains"),
        (lambda saved: saved | {"design": {"_target_": "os.getcwd"}}, "damaged.*_target_"),
        (lambda saved: saved | {"weights": {"a": torch.tensor(math.nan)}}, "a holds NaN"),
        (lambda saved: saved | {"weights": {}}, "is absent in the file"),
    ],
)
def test_a_foreign_or_altered_file_gets_its_cause(tmp_path, change, message):
    torch.save(change(torch.load(FORMAT_1, weights_only=True)), tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match=f"a.ckpt.*{message}"):
        load_estimator(tmp_path / "a.ckpt")


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=60)
@given(place=st.floats(0, 1, exclude_max=True), cut=st.booleans())
def test_damage_anywhere_is_reported_or_harmless(tmp_path, place, cut):
    data = bytearray(FORMAT_1.read_bytes())
    index = int(place * len(data))
    data[index] ^= 0x55
    (tmp_path / "a.ckpt").write_bytes(data[:index] if cut else data)
    try:
        loaded = load_estimator(tmp_path / "a.ckpt")
    except ValueError as error:
        assert "a.ckpt" in str(error)
    else:
        assert not cut and same_weights(loaded, load_estimator(FORMAT_1))


def test_loading_runs_no_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"torchce_format": 1, "system": MakesAFolder()}, tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="none of it was run"):
        load_estimator(tmp_path / "a.ckpt")
    assert not (tmp_path / "ran").exists()


def test_a_missing_file_and_a_folder_are_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="does not exist"):
        load_estimator(tmp_path / "a.ckpt")
    with pytest.raises(FileNotFoundError, match="is a folder"):
        load_estimator(tmp_path)


def test_saving_replaces_a_file_only_on_request_and_only_whole(small, tmp_path):
    file, estimator = tmp_path / "a.ckpt", ClosedLoopEstimator(small, threshold=Level())
    file.write_text("earlier")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save_estimator(estimator, file)
    with pytest.raises(KeyboardInterrupt), new_file(file, overwrite=True) as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    broken = ClosedLoopEstimator(small, threshold=Level())
    nn.init.constant_(next(broken.parameters()), math.nan)
    with pytest.raises(ValueError, match="NaN"):
        save_estimator(broken, file, overwrite=True)
    assert file.read_text() == "earlier" and list(tmp_path.iterdir()) == [file]
    save_estimator(estimator, file, overwrite=True)
    assert torch.load(file, weights_only=True)["own_parts"] == ["threshold"]


def test_a_file_that_appears_while_saving_is_kept(tmp_path):
    file = tmp_path / "a.ckpt"
    with pytest.raises(FileExistsError, match="overwrite=True"), new_file(file, False) as stream:
        stream.write(b"mine")
        file.write_text("theirs")
    assert file.read_text() == "theirs" and list(tmp_path.iterdir()) == [file]


def test_a_scheme_of_ones_own_loads_only_into_one(tmp_path):
    saved, file = nn.Sequential(Level(3)), tmp_path / "a.ckpt"
    nn.init.ones_(saved[0].level)
    save_estimator(saved, file)
    with pytest.raises(ValueError, match=r"a scheme of your own.*into="):
        load_estimator(file)
    assert same_weights(load_estimator(file, into=nn.Sequential(Level(3))), saved)


def test_a_built_in_scheme_loads_only_into_its_like(small, tmp_path):
    save_estimator(torchce.NOMP(small, overhead=9, learnable=True, seed=1), tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="holds the scheme 'nomp', which a SWOMP is not"):
        load_estimator(tmp_path / "a.ckpt", into=torchce.SWOMP(small))
    with pytest.raises(ValueError, match="another design: it has overhead=9, not 8"):
        load_estimator(tmp_path / "a.ckpt", into=torchce.NOMP(small, overhead=8))
    loaded = load_estimator(tmp_path / "a.ckpt", into=torchce.NOMP(small, overhead=9))
    assert same_weights(loaded, torchce.NOMP(small, overhead=9, seed=1))
