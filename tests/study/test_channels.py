from dataclasses import replace

import numpy as np
import pytest
import scipy.io
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchce
from torchce.channel.files import Report
from torchce.channel.models.cdl import sample_cdl
from torchce.study import evaluate, train
from torchce.study.settings.channels import Channels
from torchce.study.settings.schema import ChannelConfig
from torchce.study.settings.seeds import generator_for, seed_for
from torchce.study.settings.splits import split_links


def test_a_seed_is_the_start_of_the_keys_sha256():
    # printf '[0, "train", 1]' | sha256sum
    start = bytes.fromhex("aa3c382f00d1916e")
    assert seed_for(0, "train", 1) == int.from_bytes(start, "little") // 2


def test_random_channels_are_the_librarys(small):
    def rng():
        return generator_for(1)

    drawn = Channels(ChannelConfig(sector_deg=20), small).draw(5, rng(), (1, 3))
    expected = torchce.sample_paths(small, 5, (1, 3), generator=rng(), sector_deg=20)
    assert torch.equal(drawn.ud, expected.ud)

    config, source = ChannelConfig(model="clusters", rays=4, phase_error_deg=5), rng()
    clusters = torchce.sample_clusters(small, 2, 2, generator=source, rays=4)
    expected = torchce.impair(clusters, small, phase_error_deg=5, generator=source)
    drawn = Channels(config, small).draw(2, rng(), 2)
    assert torch.equal(drawn.frequency_response(small), expected.frequency_response(small))


@pytest.mark.parametrize(
    "options",
    [
        {"rays": 3},
        {"cdl": "C"},
        {"model": "cdl", "rays": 3},
        {"file": "sample", "layout": "sionna"},
        {"bs_orientation": "up"},
        {"file": "sample", "sector_deg": 9},
        {"test_share": 0},
        {"turn_arrays": True},
    ],
)
def test_an_option_of_another_source_is_refused(small, options):
    with pytest.raises(ValueError, match=f"channel.{list(options)[-1]}=.* has no meaning"):
        Channels(ChannelConfig(**options), small)


def test_turning_the_arrays_keeps_each_links_geometry_and_the_held_out_links():
    plain, turning = (
        Channels(ChannelConfig(file="sample", turn_arrays=turn), torchce.System())
        for turn in (False, True)
    )
    before, after = (each.draw(500, generator_for(1)) for each in (plain, turning))
    assert torch.equal(before.gain, after.gain) and torch.equal(before.delay, after.delay)
    turns = []
    for old, new in ((before.ud, after.ud), (before.bs, after.bs)):
        torch.testing.assert_close(new @ new.mT, old @ old.mT)
        turns.append((torch.view_as_complex(new) * torch.view_as_complex(old).conj()).sum(1).sgn())
    # Uniform at each end, and independent.
    assert max(each.mean().abs() for each in (*turns, turns[0] / turns[1])) < 0.15
    tested = [each.take(0, 9, generator_for(1), split="test") for each in (plain, turning)]
    assert torch.equal(tested[0].ud, tested[1].ud) and torch.equal(tested[0].bs, tested[1].bs)


@given(st.lists(st.integers(0, 30), min_size=1, max_size=60), st.integers(0, 9))
def test_no_group_lies_on_two_sides_of_a_split(labels, seed):
    groups, links = torch.tensor(labels).unique(return_inverse=True)[1], torch.arange(len(labels))
    splits = split_links(Report("", "", len(labels), 0, links, groups), 0.1, 0.2, seed)
    parts = [splits[name] for name in ("train", "validation", "test")]
    assert torch.cat(parts).sort().values.tolist() == links.tolist()
    held = [set(groups[part].tolist()) for part in parts]
    assert sum(map(len, held)) == len(set(labels))
    assert held[0]
    assert len(set(labels)) < 3 or all(held)


def test_training_never_draws_a_test_link(small, rng):
    channels = Channels(ChannelConfig(file="sample", max_paths=2), small)
    tests = len(channels.splits["test"])
    assert tests == pytest.approx(0.2 * len(channels.splits["all"]), abs=3)
    assert channels.stored.num_paths.max() == 2
    tested = channels.take(0, 2 * tests, rng, split="test").gain[:, 0].tolist()
    assert tested[:tests] == tested[tests:]
    assert len(set(tested)) == tests
    assert not set(tested) & set(channels.draw(2000, rng).gain[:, 0].tolist())


@pytest.mark.parametrize("suffix", ["npy", "npz", "mat"])
def test_a_dense_file_is_recognised_scaled_and_accounted_for(small, rng, tmp_path, suffix):
    dense = 1e-9 * torchce.sample_paths(small, 4, generator=rng).frequency_response(small).numpy()
    dense[1], dense[3] = 0, dense[0]
    file = tmp_path / f"links.{suffix}"
    if suffix == "npy":
        np.save(file, dense)
    elif suffix == "npz":
        np.savez(file, H=dense, carrier=3e10)
    else:
        scipy.io.savemat(file, {"links": dense})
    channels = Channels(ChannelConfig(file=str(file)), small)
    assert "kept 3 of 4 links\n  dropped 1 link with no power" in str(channels)
    assert channels.report.groups.tolist() == [0, 1, 0]
    expected = dense[2] / np.sqrt(np.mean(abs(dense[2]) ** 2))
    np.testing.assert_allclose(channels.stored[1], expected, atol=1e-5)


def test_a_dense_file_cannot_be_turned_and_says_so(small, rng, tmp_path):
    dense = torchce.sample_paths(small, 4, generator=rng).frequency_response(small)
    np.save(tmp_path / "H.npy", dense)
    channels = Channels(ChannelConfig(file=str(tmp_path / "H.npy"), turn_arrays=True), small)
    assert "turn_arrays does nothing" in str(channels)
    assert (channels.draw(1, rng) == channels.stored).flatten(1).all(1).any()


def test_a_dense_file_of_another_size_names_the_keys(small, tmp_path):
    np.save(tmp_path / "H.npy", np.ones((2, 3, 4, 5)))
    with pytest.raises(ValueError, match=r"H.npy.*\[2, 3, 4, 5\].*system.subcarriers"):
        Channels(ChannelConfig(file=str(tmp_path / "H.npy")), small)


def test_a_dense_file_is_read_in_its_declared_layout_or_draws_a_warning(small, rng, tmp_path):
    dense = torchce.sample_paths(small, 4, 2, generator=rng).frequency_response(small)
    file = str(tmp_path / "H.npy")
    np.save(file, torch.fft.ifftshift(dense, 1).permute(0, 2, 3, 1))
    config = ChannelConfig(file=file, axes=["link", "ud", "bs", "subcarrier"], normalize=False)
    assert "subcarrier_order" in str(Channels(config, small))
    channels = Channels(replace(config, subcarrier_order="fft"), small)
    assert torch.equal(channels.stored, dense) and not channels.report.warnings


def test_a_dense_array_beside_others_is_named_as_the_way_out(small, rng, tmp_path):
    dense = torchce.sample_paths(small, 2, generator=rng).frequency_response(small)
    np.savez(tmp_path / "a.npz", output_h=1e-6 * dense, fc=28e9)
    config = ChannelConfig(file=str(tmp_path / "a.npz"))
    with pytest.raises(ValueError, match=r"channel\.dense=output_h"):
        Channels(config, small)
    assert not Channels(replace(config, dense="output_h"), small).report.warnings


def test_links_that_keep_their_path_loss_draw_a_warning(small, tmp_path):
    np.save(tmp_path / "H.npy", np.full((2, 24, 48, 35), 1e-6))
    dense = Channels(ChannelConfig(file=str(tmp_path / "H.npy"), normalize=False), small)
    assert "mean power is -120 dB" in str(dense)
    assert "mean power is -" in str(Channels(ChannelConfig(file="sample", normalize=False), small))


@pytest.mark.parametrize("command", [evaluate.COMMAND, train.COMMAND])
def test_both_commands_draw_the_librarys_cdl_links(command):
    keys = "model=cdl cdl=D delay_spread=5e-9 ud_element=38.901 bs_orientation=[0,0.2,0]"
    keys += " ud_orientation=random sector_deg=60"
    config, system = command.compose([f"channel.{key}" for key in keys.split()]), torchce.System()
    channels = Channels(config.channel, system)
    assert not channels.uses_num_paths
    drawn = channels.draw(2, generator_for(1))
    options = {"ud_element": "38.901", "bs_orientation": (0, 0.2, 0), "ud_orientation": "random"}
    wanted = sample_cdl(system, 2, "D", delay_spread=5e-9, generator=generator_for(1), **options)
    assert torch.equal(drawn.gain, wanted.gain) and torch.equal(drawn.delay, wanted.delay)


def test_each_link_draws_one_of_a_list_of_cdl_models():
    config = train.COMMAND.compose(["channel.model=cdl", "channel.cdl=[C,D]"])
    counts = Channels(config.channel, torchce.System()).draw(12, generator_for(1)).num_paths
    # CDL-C has 24 clusters of 20 rays, and CDL-D has 13 and a line of sight.
    assert set(counts.tolist()) == {480, 261}
