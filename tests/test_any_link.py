"""Every scheme on line arrays, other spacings and real grids: it works, or it says why not."""

import json
import math
import random
import re
from dataclasses import fields

import numpy as np
import pytest
import torch

from torchce import (
    LMMSE,
    NOMP,
    OMP,
    SWOMP,
    AdaptiveEstimator,
    ClosedLoopEstimator,
    Design,
    LeastSquares,
    Paths,
    System,
    export_design,
    load_estimator,
    nmse,
    sample_paths,
    save_estimator,
    spectral_efficiency,
)
from torchce.estimators.design import LEARNABLE

SCHEMES = {
    "paper": ClosedLoopEstimator,
    "full_aperture": ClosedLoopEstimator.full_aperture,
    "nomp": lambda system: NOMP(system, overhead=48),
    "adaptive": lambda system: AdaptiveEstimator(system, overhead=48),
    "omp": lambda system: OMP(system, overhead=48),
    "swomp": lambda system: SWOMP(system, overhead=48),
}
GUARDS_AND_DC = [k for k in range(6, 59) if k != 32]


def drawn_system(seed):
    draw = random.Random(seed)
    size = draw.choice([2, 3, 8, 17, 32, 64, 64])
    grids = [
        None,
        [k for k in range(size // 10, size - size // 12) if k != size // 2],
        range(draw.randrange(2), size, draw.choice([2, 3, 4, 6])),
        draw.sample(range(size), draw.randint(1, size)),
    ]
    settings = {"subcarriers": size, "pilot_subcarriers": draw.choice(grids), "feedback_bits": 20}
    for end, direction in (("bs", "uplink"), ("ud", "downlink")):
        array = tuple(draw.choice([1, 1, 1, 2, 3, 4, 5, 9]) for _ in range(2))
        settings[f"{end}_array"] = array
        settings[f"{end}_spacing"] = [draw.choice([0.25, 0.5, 0.5, 0.8, 2.0]) for _ in range(2)]
        settings[f"{end}_rf_chains"] = min(draw.choice([1, 2, 2, 3, 4, 4, 4, 4]), math.prod(array))
        settings[f"{direction}_symbols"] = draw.choice([1, 2, 2, 3, 3, 3, 3, 4])
    return System(**settings, max_paths=draw.choice([1, 3, 8]))


def one_path(system, seed, on_grid):
    """Three links of one path, at a delay of 0, inside the prefix and near its end."""
    draw = torch.Generator().manual_seed(seed)
    angles = 2 * torch.rand(2, 3, 1, 2, generator=draw, dtype=torch.float64) - 1
    delay = torch.tensor([[0], [0.37], [0.7]], dtype=torch.float64) * system.max_delay
    paths = Paths.from_angles(torch.ones(3, 1, dtype=torch.complex128), delay, *angles)
    if not on_grid:
        return paths
    cells = [
        math.pi / torch.tensor([end.array, end.stretch]).double().prod(0)
        for end in (system.ud, system.bs)
    ]
    ud, bs = (
        (it / cell).trunc() * cell for it, cell in zip((paths.ud, paths.bs), cells, strict=True)
    )
    return Paths(paths.gain, delay, ud, bs)


def recovers(name, seed):
    """Whether the scheme takes the link. Then it must be right, and otherwise name a setting."""
    system = drawn_system(seed)
    try:
        scheme = SCHEMES[name](system)
    except ValueError as error:
        assert re.search("|".join(each.name for each in fields(System)), str(error)), system
        return False
    # A pursuit has no directions but those of its grid.
    paths = one_path(system, seed, on_grid=isinstance(scheme, OMP | SWOMP))
    estimate = scheme(paths, math.inf, torch.Generator().manual_seed(seed))
    assert nmse(estimate.channel, paths, system).max() < 1e-4, (seed, system)
    rate, best = (spectral_efficiency(it, paths, system, 0.0) for it in (estimate.channel, paths))
    torch.testing.assert_close(rate, best, rtol=1e-2, atol=0)
    for end, directions in ((system.ud, estimate.channel.ud), (system.bs, estimate.channel.bs)):
        assert not directions[..., [size == 1 for size in end.array]].any()
    return True


@pytest.mark.long
@pytest.mark.parametrize("name", SCHEMES)
def test_a_scheme_recovers_a_noiseless_path_or_refuses_with_the_cause(name):
    assert sum(recovers(name, seed) for seed in range(30)) >= 8


@pytest.mark.parametrize("name", ["ls", "lmmse"])
def test_a_linear_scheme_with_enough_samples_recovers_a_noiseless_path_or_names_the_pilots(name):
    systems = {seed: drawn_system(seed) for seed in range(40)}
    recovered = 0
    for seed, system in systems.items():
        if system.ud.antennas * system.bs.antennas > 40:
            continue
        paths = one_path(system, seed, on_grid=False)
        overhead = 3 * system.bs.antennas * math.ceil(system.ud.antennas / system.ud_rf_chains)
        try:
            if name == "ls":
                scheme = LeastSquares(system, overhead=overhead)
            else:
                # Examples that repeat show that there are no others, so nothing is shrunk.
                scheme = LMMSE(system, Paths.cat([paths] * 4), overhead=overhead)
        except ValueError as error:
            assert name == "ls" and "pilot_subcarriers" in str(error), system
            continue
        found = scheme(paths, math.inf).channel
        # LMMSE takes any pilots, but few of them leave the other subcarriers open.
        if name == "ls" or len(system.pilots) >= min(system.subcarriers, 8):
            assert nmse(found, paths, system).max() < 1e-4, (seed, system)
            recovered += 1
    assert recovered >= 8


def two_paths(system, links=32):
    """Dense channels from the antennas' positions, with none of the library's steering."""
    draw = np.random.default_rng(0)

    def response(array, spacing):
        azimuth, elevation = draw.uniform(-np.pi / 3, np.pi / 3, (2, links, 2, 1))
        row, column = np.divmod(np.arange(array[0] * array[1]), array[0])
        ahead = column * spacing[0] * np.sin(azimuth) * np.cos(elevation)
        return np.exp(2j * np.pi * (ahead + row * spacing[1] * np.sin(elevation)))

    ud, bs = (
        response(system.ud_array, system.ud_spacing),
        response(system.bs_array, system.bs_spacing),
    )
    gain = (draw.normal(size=(links, 2, 1)) + 1j * draw.normal(size=(links, 2, 1))) / 2
    cycles = draw.uniform(0, 1 / 8, (links, 2, 1)) * np.arange(system.subcarriers)
    return np.einsum("blk,blr,blt->bkrt", gain * np.exp(-2j * np.pi * cycles), ud, bs.conj())


def median_db(name, system, channel, snr_db=15.0):
    estimate = SCHEMES[name](system)(channel, snr_db, torch.Generator().manual_seed(1))
    return 10 * nmse(estimate.channel, channel, system).median().log10().item()


@pytest.mark.parametrize("name", ["paper", "full_aperture"])
@pytest.mark.parametrize(
    ("settings", "limit_db"),
    [
        ({"bs_array": (24, 1), "ud_array": (16, 1)}, -25),
        ({"bs_array": (1, 24), "ud_array": (1, 16)}, -25),
        ({"bs_array": (1, 1), "ud_array": (16, 1)}, -25),
        ({"bs_spacing": (0.5, 0.8), "ud_spacing": (0.5, 0.8)}, -30),
        ({"bs_spacing": (0.3, 0.4), "ud_spacing": (0.4, 0.3)}, -30),
        ({"pilot_subcarriers": GUARDS_AND_DC}, -30),
        ({"pilot_subcarriers": range(1, 64, 4)}, -30),
        ({"pilot_subcarriers": [*range(6, 32, 3), *range(34, 59, 3)]}, -30),
    ],
)
def test_a_closed_loop_estimates_two_paths_built_from_first_principles(name, settings, limit_db):
    system = System(**{"bs_array": (6, 6), "ud_array": (6, 6), "subcarriers": 64} | settings)
    assert median_db(name, system, two_paths(system)) < limit_db


@pytest.mark.parametrize("name", ["paper", "full_aperture"])
def test_guard_bands_and_a_dc_null_cost_a_closed_loop_little(name):
    link = {"bs_array": (4, 4), "ud_array": (4, 4), "subcarriers": 64, "max_paths": 3}
    whole, guarded = System(**link), System(**link, pilot_subcarriers=GUARDS_AND_DC)
    channel = two_paths(whole)
    nulled = channel * np.isin(np.arange(64), GUARDS_AND_DC)[:, None, None]
    limit = median_db(name, whole, channel, 30.0) + 1.5
    assert max(median_db(name, guarded, each, 30.0) for each in (channel, nulled)) < limit < -45


@pytest.mark.parametrize("pilots", [range(4, 28), range(0, 32, 4)])
def test_a_pursuit_is_as_good_beside_and_between_the_pilots_as_on_a_whole_grid(pilots):
    link = {"bs_array": (8, 1), "ud_array": (2, 1), "subcarriers": 32}
    channel = two_paths(System(**link), 8)
    limit = median_db("swomp", System(**link), channel) + 2
    assert median_db("swomp", System(**link, pilot_subcarriers=pilots), channel) < limit < -20


@pytest.mark.parametrize("name", ["paper", "full_aperture", "swomp"])
def test_a_receiver_ignores_what_a_recording_holds_off_the_pilots(name, rng):
    system = System(
        bs_array=(4, 1), ud_array=(1, 5), subcarriers=64, pilot_subcarriers=GUARDS_AND_DC
    )
    scheme, channel = SCHEMES[name](system), two_paths(system, 2)
    estimate = scheme(channel, 10.0, rng)
    off = [k for k in range(64) if k not in GUARDS_AND_DC]
    assert not any(each[:, off].any() for each in estimate.samples)
    recorded, sent = estimate.samples[-1].clone(), estimate.soundings[-1]
    recorded[:, off] = torch.nan
    if name == "swomp":
        found = scheme.receive(recorded, 0.1, sent)
    else:
        count = estimate.num_paths
        found = scheme.receive_uplink(recorded, 0.1, estimate.feedback, sent.block[:, 0], count)
    assert nmse(found, estimate.channel, system).max() < 1e-10


@pytest.mark.parametrize("receiver", ["esprit", "full_aperture"])
def test_a_loop_on_such_a_link_learns_is_stored_and_keeps_to_its_device(receiver, rng, tmp_path):
    pilots = [k for k in range(1, 31, 2) if k != 15]
    link = {"bs_array": (1, 6), "ud_array": (5, 1), "ud_spacing": (0.7, 0.5), "subcarriers": 32}
    system = System(**link, pilot_subcarriers=pilots)
    scheme = ClosedLoopEstimator(system, Design(receiver=receiver, learn=LEARNABLE))
    paths = sample_paths(system, 4, 2, generator=rng)
    with torch.device("meta"):
        estimate = scheme(paths, 10.0, rng)
        nmse(estimate.channel, paths, system).sum().backward()
    assert torch.equal(estimate.feedback_bits, 10 * estimate.num_paths)
    assert all(each.grad.isfinite().all() for each in scheme.parameters())
    assert scheme.bs_combiner.analog.phases.grad.any()

    save_estimator(scheme, tmp_path / "loop.ckpt")
    assert load_estimator(tmp_path / "loop.ckpt").system == system
    export_design(scheme, tmp_path / "loop.npz")
    assert System(**json.loads(str(np.load(tmp_path / "loop.npz")["system"]))) == system


def test_the_full_aperture_serves_a_user_with_one_antenna():
    system = System(bs_array=(32, 1), ud_array=(1, 1), subcarriers=64)
    assert median_db("full_aperture", system, two_paths(system)) < -35


@pytest.mark.parametrize(
    ("name", "settings", "cause"),
    [
        ("paper", {"ud_array": (1, 1)}, r"more than the one antenna of ud_array=\(1, 1\).*NOMP"),
        ("paper", {"bs_rf_chains": 1}, "spends one RF chain on cancelling.*NOMP"),
        ("paper", {"bs_sub_array": (8, 1)}, r"two antennas of bs_sub_array=\(8, 1\)"),
        ("paper", {"downlink_smoothing": (2, 8)}, r"downlink_smoothing=\(2, 8\) must be smaller"),
        ("paper", {"max_paths": 43}, "more paths than can be identified.*at most 42"),
        ("paper", {"uplink_symbols": 1}, "uplink_symbols=1 cannot pair"),
        ("paper", {"pilot_subcarriers": [0, 1, 5, 40, 127]}, "evenly spaced.*full aperture"),
        ("paper", {"pilot_subcarriers": range(9), "subcarrier_smoothing": 9}, "the 9 evenly"),
        ("full_aperture", {"ud_rf_chains": 1}, "ud_rf_chains=1 cannot pair.*NOMP"),
        ("swomp", {"bs_array": (128, 128), "ud_array": (64, 64)}, "SWOMP would hold"),
        *((name, {"pilot_subcarriers": range(0, 128, 8)}, "step 8.*aliases") for name in SCHEMES),
        *((name, {"pilot_subcarriers": [5]}, "a single subcarrier") for name in SCHEMES),
    ],
)
def test_a_scheme_says_what_it_needs(name, settings, cause):
    system = System(**settings)
    with pytest.raises(ValueError, match=cause):
        SCHEMES[name](system)
