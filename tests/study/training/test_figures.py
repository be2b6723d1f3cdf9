from dataclasses import replace

import pytest
import torch

import torchce
from torchce.channel.steering import steering
from torchce.radio.sounding import Sounding
from torchce.study.training.figures import beam_gains
from torchce.study.training.sector import sector_combiner


def test_a_steered_beam_has_the_array_gain_towards_its_path_alone(small):
    directions = torch.tensor([[0.9, -0.5], [-0.9, 0.5]])
    ud, bs = (steering(directions[:1], a)[None, None] for a in (small.ud_array, small.bs_array))
    block = bs * (small.tx_power / 35) ** 0.5
    soundings = Sounding(block, 7 * ud), Sounding(ud.conj(), bs.conj(), uplink=True)
    gains = beam_gains(soundings, small, directions)
    for beam, antennas in (("BS transmit", 35), ("UD receive", 48), ("BS receive", 35)):
        assert gains[beam][0] == pytest.approx(antennas, rel=1e-4) and gains[beam][1] < 1


def test_sector_beams_beat_random_ones_inside_their_sector_only(small, rng):
    system = replace(small, ud_rf_chains=4)
    parts = {f"{end}_combiner": sector_combiner(system, end, 20, 6) for end in ("ud", "bs")}
    random = torchce.ClosedLoopEstimator.full_aperture(system, 6)
    steered = torchce.ClosedLoopEstimator.full_aperture(system, 6, **parts)

    def gain_db(sector_deg):
        paths = torchce.sample_paths(system, 64, 1, generator=rng, sector_deg=sector_deg)
        before, after = (
            torchce.nmse(each(paths, -5.0, rng, 1).channel, paths, system).log10().mean()
            for each in (random, steered)
        )
        return 10 * (before - after)

    assert steered.overhead == random.overhead
    assert gain_db(20) > 3 and gain_db(80) < 0


def test_rounds_that_all_links_share_are_averaged_and_adapted_ones_left_out(small):
    directions = torch.tensor([[0.9, -0.5], [-0.9, 0.5]])
    ud, bs = (
        steering(directions, a).mT[:, None, :, None] for a in (small.ud_array, small.bs_array)
    )
    shared = [Sounding(bs[:1], ud[n : n + 1]) for n in range(2)]
    gains = beam_gains((*shared, Sounding(bs, ud[:1].expand_as(ud))), small, directions)
    assert gains["UD receive"].tolist() == pytest.approx([24, 24], abs=0.5)
