"""The shipped beam alignment schemes on new links, beside the published gains."""

import pytest
import torch

from torchce import beamforming_gain, pretrained, sample_clusters
from torchce.study import evaluate, train
from torchce.study.settings.schema import build_system

LEAST_GAIN_DB = {"ping_pong": 28.0, "ping_pong_3bit": 25.5, "fixed_beams": 23.5}


def benchmark_links(system, rng):
    options = {"rays": 1, "angle_spread_deg": 0, "horizontal": True}
    return sample_clusters(system, 3000, 3, generator=rng, **options)


def mean_gain_db(estimate, paths, system):
    return 10 * beamforming_gain(estimate, paths, system).mean().log10().item()


def test_perfect_csi_gives_the_published_optimum(rng):
    system = build_system(evaluate.COMMAND.compose(["experiment=published_sensing"]).system)
    paths = benchmark_links(system, rng)
    assert mean_gain_db(paths, paths, system) == pytest.approx(31.1, abs=0.2)


@pytest.mark.parametrize("name", LEAST_GAIN_DB)
def test_shipped_weights_reach_their_gain_with_8_pilots(name, rng):
    scheme = pretrained(name)
    assert scheme.system == build_system(train.COMMAND.compose([f"experiment={name}"]).system)
    paths = benchmark_links(scheme.system, rng)
    with torch.no_grad():
        estimate = scheme(paths, 0.0, rng)
    assert len(estimate.soundings) == scheme.overhead == 8
    assert mean_gain_db(estimate.channel, paths, scheme.system) > LEAST_GAIN_DB[name]
