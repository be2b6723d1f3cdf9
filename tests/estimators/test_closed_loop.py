import math
from dataclasses import replace

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch import nn

from torchce import ClosedLoopEstimator, Design, System, load_paths, nmse, sample_paths
from torchce.estimators.design import LEARNABLE

RECEIVERS = ["esprit", "full_aperture"]


def errors(estimator, paths, snr_db, rng, num_paths=None):
    chunks = (paths[start : start + 50] for start in range(0, len(paths), 50))
    return torch.cat(
        [nmse(estimator(c, snr_db, rng, num_paths).channel, c, estimator.system) for c in chunks]
    )


def decibels(value):
    return 10 * math.log10(value)


@pytest.mark.parametrize(
    ("design", "num_paths", "median_db"),
    [
        (Design(), 3, -34.5),
        (Design(), None, -33.6),
        (Design(uplink_precoder="random"), 3, -29.6),
        (Design(receiver="full_aperture"), None, -38.4),
    ],
)
def test_the_median_at_0_db_is_that_of_an_independent_implementation(
    rng, design, num_paths, median_db
):
    paths = sample_paths(System(), 300, 3, generator=rng)
    found = errors(ClosedLoopEstimator(System(), design), paths, 0, rng, num_paths)
    assert decibels(found.median()) == pytest.approx(median_db, abs=1.5)


def test_ray_traced_uav_links_are_estimated_below_minus_34_db(rng, reference_data):
    file, down = reference_data("uav-munich/uav_munich_30ghz.npz"), math.pi / 2
    paths = load_paths(file, System(), bs_orientation=(0, down, 0), ud_orientation=(0, -down, 0))
    assert decibels(errors(ClosedLoopEstimator(System()), paths, 0, rng).median()) < -34


@pytest.mark.long
def test_the_full_aperture_estimates_office_links_below_minus_22_db(rng, reference_data):
    file = reference_data("office-60ghz/Info_selected.txt")
    paths = load_paths(file, System(), bs_orientation="strongest", ud_orientation="strongest")
    assert (
        decibels(errors(ClosedLoopEstimator.full_aperture(System()), paths, 0, rng).median()) < -22
    )


@pytest.mark.parametrize("num_paths", [3, 4, None])
@pytest.mark.parametrize(
    "design",
    [
        Design(),
        Design(subspace="svd", solver="ls", unitary="dft"),
        Design(receiver="full_aperture"),
    ],
)
def test_without_noise_and_quantised_feedback_the_channel_is_recovered(
    small, rng, design, num_paths
):
    system = replace(small, feedback_bits=None)
    paths = sample_paths(system, 12, 3, generator=rng, dtype=torch.complex128)
    found = errors(ClosedLoopEstimator(system, design), paths, math.inf, rng, num_paths)
    assert (found.max() if num_paths == 3 else found.median()) < 1e-10


@st.composite
def systems(draw):
    def pair(low, high):
        return draw(st.tuples(st.integers(low, high), st.integers(low, high)))

    settings = {"subcarriers": draw(st.integers(8, 33)), "max_paths": 2, "feedback_bits": None}
    for end, direction in (("ud", "downlink"), ("bs", "uplink")):
        sub_array, spare = pair(3, 5), pair(0, 2)
        settings[f"{end}_sub_array"] = sub_array
        settings[f"{end}_array"] = (sub_array[0] + spare[0], sub_array[1] + spare[1])
        settings[f"{end}_rf_chains"] = draw(st.sampled_from([2, 4, 8]))
        settings[f"{direction}_symbols"] = draw(st.integers(2, 4))
        settings[f"{direction}_smoothing"] = pair(1, 2)
    return System(phase_bits=draw(st.sampled_from([2, 3, None])), **settings)


@given(systems(), st.sampled_from(RECEIVERS), st.integers(0, 99))
def test_any_valid_system_recovers_noise_free_channels(system, receiver, seed):
    rng = torch.Generator().manual_seed(seed)
    paths = sample_paths(system, 5, 2, generator=rng, dtype=torch.complex128)
    estimator = ClosedLoopEstimator(system, Design(receiver=receiver))
    assert errors(estimator, paths, math.inf, rng, 2).median() < 1e-9


@pytest.mark.parametrize("receiver", RECEIVERS)
@pytest.mark.parametrize("snr_db", [-15, 30, math.inf])
def test_the_gradient_reaches_every_part_and_the_channel_and_is_finite(
    small, rng, receiver, snr_db
):
    estimator = ClosedLoopEstimator(small, Design(receiver=receiver, learn=LEARNABLE))
    paths = sample_paths(small, 64, (0, 4), generator=rng)
    fields = {name: getattr(paths, name) for name in ("gain", "delay", "ud", "bs")}
    for field in fields.values():
        field[:16, 1] = field[:16, 0]
        field.requires_grad_()
    nmse(estimator(paths, snr_db, rng).channel, paths, small).mean().backward()
    for name, value in {**dict(estimator.named_parameters()), **fields}.items():
        assert value.grad.isfinite().all(), name
        assert value.grad.any() or ("threshold" in name and snr_db == math.inf), name


@pytest.mark.parametrize(("receiver", "tolerance"), [("esprit", 1e-2), ("full_aperture", 0.1)])
def test_with_nothing_quantised_the_gradient_is_the_finite_difference(
    small, rng, receiver, tolerance
):
    system = replace(small, phase_bits=None, feedback_bits=None)
    learn = [name for name in LEARNABLE if name != "threshold"]
    estimator = ClosedLoopEstimator(system, Design(receiver=receiver, learn=learn)).double()
    paths = sample_paths(system, 4, 2, generator=rng, dtype=torch.complex128)

    def loss():
        return errors(estimator, paths, 15, torch.Generator().manual_seed(1), 2).log().sum()

    loss().backward()
    for name, parameter in estimator.named_parameters():
        step = 1e-6 * parameter.grad / parameter.grad.norm()
        with torch.no_grad():
            parameter += step
            above = loss()
            parameter -= 2 * step
            slope = (above - loss()).item() / 2e-6
            parameter += step
        assert slope == pytest.approx(parameter.grad.norm().item(), rel=tolerance), name


@pytest.mark.parametrize("design", [{"count": "centred"}, {"receiver": "full_aperture"}])
@pytest.mark.parametrize(("factor", "sign"), [(0.5, -1), (30, 1)])
def test_a_threshold_that_is_off_is_pulled_back_from_either_side(small, rng, design, factor, sign):
    estimator = ClosedLoopEstimator(small, Design(threshold=factor, learn=["threshold"], **design))
    paths = sample_paths(small, 200, (1, 3), generator=rng)
    errors(estimator, paths, 0, rng).log().mean().backward()
    (level,) = (p for name, p in estimator.named_parameters() if name.endswith("level"))
    assert level.grad.sign() == sign


def test_a_learnable_threshold_changes_no_value(small, rng):
    paths = sample_paths(small, 8, 2, generator=rng)
    fixed, learning = (
        errors(ClosedLoopEstimator(small, Design(learn=learn)), paths, 0, rng.manual_seed(1))
        for learn in ([], ["threshold"])
    )
    assert torch.equal(fixed, learning)


def test_a_count_of_zero_gives_an_empty_channel(small, rng):
    paths = sample_paths(small, 3, 2, generator=rng)
    for design, num_paths in ((Design(threshold=1e9), None), (Design(), 0)):
        estimator = ClosedLoopEstimator(small, design)
        assert errors(estimator, paths, 0, rng, num_paths).tolist() == [1, 1, 1]


@pytest.mark.parametrize("receiver", RECEIVERS)
def test_both_ends_keep_to_the_power_rule_and_a_cell_shares_one_downlink(small, rng, receiver):
    system = replace(small, users=3, tx_power=2.0)
    estimator = ClosedLoopEstimator(system, Design(receiver=receiver))
    down, up = estimator(sample_paths(system, 5, 2, generator=rng), 0, rng).soundings
    assert down.block.abs().square().sum((1, 2, 3)).tolist() == pytest.approx([4] * 5)
    assert up.block.abs().square().sum((1, 2, 3)).tolist() == pytest.approx([6] * 5)
    shared = [torch.equal(down.block[link], down.block[link + 1]) for link in range(4)]
    assert shared == [True, True, False, True]
    assert estimator.overhead == down.combiner.shape[1] * 2 + 3 * up.combiner.shape[1] * 3


class Constant(nn.Module):
    def __init__(self, value):
        super().__init__()
        self.value = value

    def forward(self, *_):
        return self.value


def test_any_combiner_works_in_place_of_the_built_in_one(small, rng):
    combiner = torch.randn(9, small.ud.antennas, 3, generator=rng, dtype=torch.complex64)
    combiner[..., 1] = 0.001 * combiner[..., 1] + combiner[..., 0]
    estimator = ClosedLoopEstimator.full_aperture(small, ud_combiner=Constant(combiner))
    assert estimator.overhead == 9 * 2 + 22 * 3
    assert errors(estimator, sample_paths(small, 16, 2, generator=rng), 10, rng).median() < 1e-3


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"ud_combner": Constant(0)}, "must be one of .*'ud_combiner'"),
        ({"ud_combiner": Constant(torch.ones(4, 5, 3))}, r"ud_combiner's output .*antennas=48"),
        ({"bs_combiner": Constant(torch.ones(9, 35, 5))}, "5 streams, but there are 4 RF chains"),
        ({"bs_combiner": Constant(torch.ones(2, 35, 3))}, "give it more slots"),
        ({"uplink_pilots": Constant(torch.full((8, 3), torch.nan))}, "uplink_pilots holds NaN"),
        ({"threshold": Constant(torch.tensor(-1.0))}, "threshold must return a positive factor"),
    ],
)
def test_a_part_that_does_not_fit_is_named(small, rng, parts, cause):
    with pytest.raises(ValueError, match=cause):
        ClosedLoopEstimator(small, **parts)(sample_paths(small, 2, generator=rng), 0, rng)


def test_impossible_requests_are_refused(small, rng):
    paths = sample_paths(small, 2, generator=rng)
    with pytest.raises(ValueError, match="num_paths=20 is more paths than can be identified"):
        ClosedLoopEstimator(small)(paths, 0, rng, num_paths=20)
    with pytest.raises(ValueError, match="every pairing fits"):
        ClosedLoopEstimator(replace(small, uplink_symbols=1, max_paths=1))(paths, 0, rng, 2)
    with pytest.raises(ValueError, match="slots=5 has no meaning for receiver='esprit'"):
        Design(slots=5)
