import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.spatial.transform import Rotation

from torchce import System, load_paths
from torchce.channel.models.cdl import sample_cdl
from torchce.channel.steering import steering

# A prefix that holds CDL-E at 30 ns.
SYSTEM = replace(System(), subcarriers=512)
ISOTROPIC = {"bs_element": "isotropic", "dtype": torch.complex128}


def power(paths):
    return paths.gain.abs().square()


def unit_vector(azimuth_deg, zenith_deg):
    azimuth, zenith = np.radians([azimuth_deg, zenith_deg])
    return np.array(
        [np.sin(zenith) * np.cos(azimuth), np.sin(zenith) * np.sin(azimuth), np.cos(zenith)]
    )


@pytest.mark.parametrize(
    ("model", "rays"), [("A", 460), ("B", 460), ("C", 480), ("D", 261), ("E", 281)]
)
def test_links_have_unit_power_and_the_rms_delay_spread_that_was_asked_for(model, rays, rng):
    paths = sample_cdl(SYSTEM, 2, model, delay_spread=30e-9, generator=rng, **ISOTROPIC)
    assert paths.num_paths.tolist() == [rays, rays]
    assert power(paths).sum(1).tolist() == pytest.approx([1, 1])
    spread = np.cov(paths.delay[0], aweights=power(paths)[0], ddof=0) ** 0.5
    assert spread == pytest.approx(30e-9, rel=0.01)


@pytest.mark.parametrize(("model", "k_factor_db"), [("D", 13.3), ("E", 22.0)])
def test_the_first_cluster_has_the_k_factor_that_the_standard_states(model, k_factor_db, rng):
    link = power(sample_cdl(SYSTEM, 1, model, generator=rng, **ISOTROPIC))[0]
    assert 10 * (link[0] / link[1:21].sum()).log10() == pytest.approx(k_factor_db)


def test_a_cluster_has_the_standards_centre_and_spreads_and_a_random_coupling(rng):
    # The sixth cluster of CDL-C lies in front of both arrays. The BS's direction is conjugated.
    paths = sample_cdl(SYSTEM, 200, "C", generator=rng)
    angles = torch.cat([-paths.bs_angles, paths.ud_angles], -1)[:, 100:120].rad2deg()
    assert angles[0].mean(0).tolist() == pytest.approx(
        [0.3, 90 - 99.2, 170.4 - 180, 90 - 75.3], abs=1e-3
    )
    assert angles[0].std(0, correction=0).tolist() == pytest.approx([2, 3, 15, 7], rel=1e-3)
    np.testing.assert_allclose(angles.flatten(0, 1).T.corrcoef(), np.eye(4), atol=0.06)


def test_a_turned_array_sees_the_line_of_sight_where_scipys_rotation_puts_it(rng):
    turns = Rotation.random(5, random_state=0)
    angles = turns.as_euler("ZYX")
    paths = sample_cdl(SYSTEM, 5, "D", generator=rng, bs_orientation=angles, ud_orientation=angles)
    departure, arrival = (turns.inv().apply(unit_vector(*ray)) for ray in ((0, 98.5), (180, 81.5)))
    np.testing.assert_allclose(paths.bs[:, 0], -math.pi * departure[:, 1:], atol=1e-5)
    np.testing.assert_allclose(paths.ud[:, 0], math.pi * arrival[:, 1:], atol=1e-5)


def test_strongest_faces_the_line_of_sight(rng):
    paths = sample_cdl(
        SYSTEM, 1, "E", generator=rng, bs_orientation="strongest", ud_orientation="strongest"
    )
    assert max(paths.bs[0, 0].abs().max(), paths.ud[0, 0].abs().max()) < 1e-5


@pytest.mark.parametrize(("yaw_deg", "loss_db"), [(32.5, 3), (65, 12), (180, 30)])
def test_the_standards_element_is_65_degrees_wide_over_a_floor_of_30_db(yaw_deg, loss_db):
    def link(element):
        turned = {"bs_orientation": (math.radians(yaw_deg), 0, 0), "bs_element": element}
        return sample_cdl(SYSTEM, 1, "D", generator=torch.Generator().manual_seed(0), **turned)

    # The line of sight leaves 8.5 degrees under the horizon. The far side's rays are at the floor.
    pattern_db = 10 * (power(link("38.901")) / power(link("isotropic")))[0].log10()
    expected = min(loss_db + 12 * (8.5 / 65) ** 2, 30)
    assert pattern_db[0] - pattern_db.min() == pytest.approx(30 - expected, abs=1e-3)


def test_crossed_elements_lose_the_line_of_sight_and_keep_what_scattering_turns(rng):
    # Both arrays face along the line of sight, and one of them is rolled about it.
    def sight_over_cluster(roll):
        tilt = math.radians(8.5)
        turned = {"bs_orientation": (0, tilt, 0), "ud_orientation": (math.pi, -tilt, roll)}
        mean = power(sample_cdl(SYSTEM, 200, "D", generator=rng, **turned, **ISOTROPIC)).mean(0)
        return mean[0] / mean[1:21].sum()

    k_factor, xpr = 10**1.33, 10**1.1
    assert sight_over_cluster(math.pi / 2) < 1e-20
    assert sight_over_cluster(math.pi / 3) == pytest.approx(k_factor / (1 + 3 / xpr), rel=0.04)


def test_random_orientations_are_uniform_and_independent_at_the_two_ends(rng):
    paths = sample_cdl(
        SYSTEM, 1500, "D", generator=rng, bs_orientation="random", ud_orientation="random"
    )
    cosines = torch.cat([paths.bs[:, 0], paths.ud[:, 0]], 1) / math.pi
    # Each direction cosine of a uniform direction is uniform over [-1, 1].
    np.testing.assert_allclose(cosines.T @ cosines / 1500, np.eye(4) / 3, atol=0.03)


def test_rays_past_the_cyclic_prefix_are_kept_and_named(rng):
    with pytest.warns(UserWarning, match=r"206.4 ns, and 0.1\d*% of its power .* prefix of 160 ns"):
        paths = sample_cdl(System(), 1, "E", generator=rng)
    assert paths.delay[paths.mask].max() == pytest.approx(206.419e-9)


def test_a_seed_fixes_the_links_under_autocast_too_and_none_stands_for_the_default():
    def link(**options):
        rng = torch.Generator().manual_seed(3)
        return vars(sample_cdl(SYSTEM, 2, generator=rng, bs_orientation="random", **options))

    with torch.autocast("cpu"):
        cast = link(delay_spread=None, ud_orientation=None)
    torch.testing.assert_close(
        cast, link(delay_spread=10e-9, ud_orientation=(math.pi, 0, 0)), rtol=0, atol=0
    )
    assert all(field.is_meta for field in link(device="meta").values())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "CDL-A"}, "model must be one of 'A', 'B'"),
        ({"delay_spread": -1e-9}, "delay_spread must be a finite time"),
        ({"delay_spread": math.nan}, "delay_spread must be a finite time"),
        ({"ud_element": "omni"}, "ud_element must be one of 'isotropic', '38.901'"),
        ({"bs_orientation": "any"}, "bs_orientation must be one of 'random'"),
        ({"ud_orientation": (90, 0, 0)}, "ud_orientation is in radians"),
        ({"bs_orientation": np.zeros((3, 3))}, "for each of the 2 links"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        sample_cdl(SYSTEM, 2, **options)


@pytest.mark.parametrize("model", ["A", "C", "D"])
def test_delay_profile_and_spatial_covariances_are_sionnas(model, reference_data, rng):
    theirs = load_paths(reference_data(f"3gpp/cdl_{model.lower()}.npz"), System()).cleared()
    ours = sample_cdl(System(), 256, model, generator=rng)
    delays = ours.delay[0].unique()

    def statistics(paths):
        """Each link's power at each delay, and the first column of its covariance at each end."""
        at_delay = ((paths.delay[..., None] - delays).abs() < 1e-12).float()
        responses = (steering(end, (4, 4))[:, 1:].mT for end in (paths.ud, paths.bs))
        return (power(paths)[..., None] * torch.cat([at_delay, *responses], -1)).sum(1)

    expected, got = statistics(theirs), statistics(ours)
    error = (expected.var(0) / len(expected) + got.var(0) / len(got)).sqrt()
    assert error.max() < 0.02
    assert ((expected.mean(0) - got.mean(0)).abs() <= 4 * error + 1e-6).all()
