"""`pretrained` and the shipped schemes by name, with small weights in place of the real ones."""

import sys

import pytest
import torch

import torchce
from torchce.learned.unfolded import UnfoldedSBL
from torchce.study import evaluate

pytestmark = pytest.mark.usefixtures("empty_folder_and_no_plots")
SYSTEM = torchce.System(bs_array=(4, 1), ud_array=(2, 1), ud_rf_chains=1, subcarriers=16)


class Copy(UnfoldedSBL):
    pass


@pytest.fixture
def scheme(tmp_path, monkeypatch):
    scheme = UnfoldedSBL(SYSTEM, overhead=4, layers=1, width=2)
    torchce.save_estimator(scheme.half(), tmp_path / "unfolded.ckpt")
    monkeypatch.setattr(sys.modules["torchce.learned.pretrained"], "_WEIGHTS", tmp_path)
    return scheme.float()


def scored(*arguments):
    quick = ["trials=2", "batch_size=2", "snr_db=0", "workers=1", "device=cpu", "out=scored"]
    return evaluate.evaluate(evaluate.COMMAND.compose([*quick, *arguments]))


def test_weights_in_half_precision_load_in_single_with_their_system(scheme):
    loaded = torchce.pretrained("unfolded")
    assert type(loaded) is UnfoldedSBL and loaded.system == SYSTEM and not loaded.training
    torch.testing.assert_close(loaded.state_dict(), scheme.state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match=r"name must be one of 'unfolded', got '\.\./unfolded'"):
        torchce.pretrained("../unfolded")


def test_a_learned_scheme_and_a_copy_of_its_class_share_checkpoints(scheme):
    # The first releases saved the unfolded SBL as a scheme of the user's own, as a copy is saved.
    copy = torchce.load_estimator("unfolded.ckpt", Copy(SYSTEM, overhead=4, layers=1, width=2))
    torchce.save_estimator(copy, "own.ckpt")
    back = torchce.load_estimator("own.ckpt", UnfoldedSBL(SYSTEM, overhead=4, layers=1, width=2))
    torch.testing.assert_close(back.state_dict(), scheme.state_dict(), rtol=0, atol=0)
    with pytest.raises(ValueError, match="which a NOMP is not"):
        torchce.load_estimator("own.ckpt", torchce.NOMP(SYSTEM))


@pytest.mark.filterwarnings("ignore:.*past the cyclic prefix")
def test_a_shipped_scheme_brings_its_link_unless_the_arguments_conflict(scheme):
    config = evaluate.COMMAND.compose(["estimators=[nomp,unfolded]", "channel.cdl=A"])
    assert config.system.bs_array == [4, 1]
    assert (config.channel.model, config.channel.cdl) == ("cdl", "A")
    (row,) = scored("estimators=unfolded", "channel.model=paths")
    assert row["overhead"] == 4 and "its own" not in row["note"]
    with pytest.raises(ValueError, match=r"made for another system.*system\.subcarriers=16"):
        scored("estimators=unfolded", "system.subcarriers=32", "overwrite=true")
