"""What every scheme promises, whatever its kind."""

import copy
import functools
import math

import pytest
import torch

import torchce
from torchce import (
    LMMSE,
    NOMP,
    OMP,
    SWOMP,
    AdaptiveEstimator,
    ClosedLoopEstimator,
    Design,
    GaussianMixture,
    LeastSquares,
    Paths,
    nmse,
    sample_paths,
)
from torchce.estimators.design import LEARNABLE
from torchce.learned.ping_pong import LearnedFixedBeams, PingPong
from torchce.metrics.nmse import mean_power


@functools.cache
def covariance(system, seed=2):
    examples = sample_paths(system, 64, 3, generator=torch.Generator().manual_seed(seed))
    return torchce.fit_covariance(examples, system)


SCHEMES = {
    "paper": ClosedLoopEstimator,
    "exact": lambda system: ClosedLoopEstimator(system, Design(subspace="svd", count="centred")),
    "learning": lambda system: ClosedLoopEstimator(system, Design(learn=LEARNABLE)),
    "full_aperture": lambda system: ClosedLoopEstimator.full_aperture(system, 8),
    "full_aperture_learning": lambda system: ClosedLoopEstimator(
        system, Design(receiver="full_aperture", slots=8, learn=LEARNABLE)
    ),
    "nomp": NOMP,
    "nomp_learning": lambda system: NOMP(system, overhead=24, learnable=True),
    "nomp_2beams": lambda system: NOMP(system, overhead=24, tx_beams=2, learnable=True),
    "adaptive": AdaptiveEstimator,
    "adaptive_2beams": lambda system: AdaptiveEstimator(system, overhead=36, tx_beams=2),
    "adaptive_learning": lambda system: AdaptiveEstimator(system, overhead=36, learnable=True),
    "omp": lambda system: OMP(system, max_atoms=12, subcarriers=4),
    "swomp": lambda system: SWOMP(system, max_atoms=12),
    "ls": lambda system: LeastSquares(system, overhead=12),
    "lmmse": lambda system: LMMSE(system, covariance(system), overhead=12),
    "lmmse_2beams": lambda system: LMMSE(system, covariance(system), overhead=12, tx_beams=2),
    "gmm": lambda it: GaussianMixture(it, [covariance(it), covariance(it, 3)], overhead=6),
    "ping_pong": lambda system: PingPong(system, overhead=4, width=8),
    "fixed_beams": lambda system: LearnedFixedBeams(system, overhead=3, width=8),
}
# These have no paths, and with fewer samples than unknowns they find little of a sparse channel.
LINEAR = LeastSquares | LMMSE | GaussianMixture
# These end in a pair of beams, so they are scored by their gain. Untrained, it is low.
BEAMS = PingPong | LearnedFixedBeams


@pytest.fixture(params=SCHEMES)
def scheme(request, small):
    return SCHEMES[request.param](small)


@pytest.fixture
def paths(small, rng):
    return sample_paths(small, 4, (1, 3), generator=rng, dtype=torch.complex128)


def score(scheme, channel, snr_db=10.0, seed=1, **options):
    estimate = scheme(channel, snr_db, generator=torch.Generator().manual_seed(seed), **options)
    return metric(scheme, estimate, channel).detach()


def metric(scheme, estimate, channel):
    if isinstance(scheme, BEAMS):
        power = mean_power(channel, scheme.system).clamp_min(1e-30)
        return torchce.beamforming_gain(estimate.channel, channel, scheme.system) / power
    return nmse(estimate.channel, channel, scheme.system)


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("batch", [1, 4])
def test_shape_and_precision_follow_the_channel(scheme, paths, rng, dtype, batch):
    paths = paths[:batch].to(dtype)
    estimate = scheme(paths, torch.full((batch,), 20.0), rng)
    error = nmse(estimate.channel, paths, scheme.system)
    assert (error.shape, estimate.num_paths.shape) == ((batch,), (batch,))
    assert (error.dtype, estimate.channel.dtype) == (dtype.to_real(), dtype)
    if not isinstance(scheme, BEAMS):
        assert error.median() < (0.99 if isinstance(scheme, LINEAR) else 0.5)


def test_the_overhead_and_the_power_are_what_is_radiated(scheme, paths, rng):
    soundings = scheme(paths, 0.0, rng).soundings
    assert scheme.overhead == sum(s.combiner.shape[1] * s.block.shape[3] for s in soundings)
    for sounding in soundings:
        power = sounding.block.abs().square().sum(2).mean(2)
        torch.testing.assert_close(power, torch.full_like(power, scheme.system.tx_power))


def test_the_seed_alone_decides_the_result(scheme, paths):
    state = torch.get_rng_state()
    assert torch.equal(score(scheme, paths), score(scheme, paths))
    assert not torch.equal(score(scheme, paths), score(scheme, paths, seed=2))
    assert torch.equal(state, torch.get_rng_state())


def test_a_copy_and_a_restored_state_give_the_same_result(scheme, paths):
    expected, copied = score(scheme, paths), copy.deepcopy(scheme)
    assert torch.equal(score(copied, paths), expected)
    for value in copied.state_dict().values():
        assert not value.is_complex()
        value.add_(0.5)
    copied.load_state_dict(scheme.state_dict())
    assert torch.equal(score(copied, paths), expected)


def test_a_told_count_is_kept_for_each_link(scheme, paths, rng):
    counts = torch.tensor([2, 0, 3, 1])
    expected = [0] * 4 if isinstance(scheme, LINEAR | BEAMS) else counts.tolist()
    assert scheme(paths, 10.0, rng, num_paths=counts).num_paths.tolist() == expected


@pytest.mark.parametrize("fault", ["empty", "duplicated", "faint", "padded with NaN"])
def test_an_odd_link_works_and_leaves_the_others_as_they_were(scheme, paths, fault):
    expected = score(scheme, paths)
    odd = copy.deepcopy(paths)
    fields = (odd.gain, odd.delay, odd.ud, odd.bs)
    odd.mask[0] = fault != "empty"
    for field in fields:
        field[0, 1] = field[0, 0] if fault == "duplicated" else field[0, 1]
        field[0, 2] = torch.nan if fault == "padded with NaN" else field[0, 2]
    odd.mask[0, 2] = False
    odd.gain[0] *= 1e-9 if fault == "faint" else 1
    found = score(scheme, odd)
    assert found.isfinite().all()
    torch.testing.assert_close(found[1:], expected[1:])


def test_gains_near_1e_9_give_the_same_error_at_the_same_received_snr(scheme, paths):
    paths = paths.to(torch.complex64)
    faint = Paths(paths.gain * 2**-30, paths.delay, paths.ud, paths.bs, paths.mask)
    copied = copy.deepcopy(scheme)
    for part in copied.modules():
        if isinstance(part, LMMSE):
            part.covariance_power *= 2**-60  # Its statistics include the scale.
    found = score(copied, faint, 10 + 600 * math.log10(2))
    torch.testing.assert_close(found, score(scheme, paths), rtol=0.02, atol=0)


def test_autocast_changes_no_bit_of_the_result(scheme, paths):
    single = paths.to(torch.complex64)
    with torch.autocast("cpu"):
        cast = score(scheme, single)
    assert torch.equal(cast, score(scheme, single))


def test_the_samples_are_what_the_soundings_give(scheme, paths, rng):
    estimate, dense = scheme(paths, math.inf, rng), paths.frequency_response(scheme.system)
    assert len(estimate.samples) == len(estimate.soundings) > 0
    for samples, sounding in zip(estimate.samples, estimate.soundings, strict=True):
        torch.testing.assert_close(samples, sounding.apply(dense))


def test_a_checkpoint_gives_the_same_scheme_back(scheme, paths, tmp_path):
    for value in scheme.state_dict().values():
        value.add_(0.5)
    torchce.save_estimator(scheme, tmp_path / "a.ckpt")
    torchce.export_design(scheme, tmp_path / "a.mat")
    loaded = torchce.load_estimator(tmp_path / "a.ckpt")
    assert type(loaded) is type(scheme) and loaded.overhead == scheme.overhead
    torch.testing.assert_close(score(loaded, paths), score(scheme, paths))


def test_a_dense_channel_gives_what_its_paths_give(scheme, paths):
    dense = paths.frequency_response(scheme.system)
    torch.testing.assert_close(score(scheme, dense), score(scheme, paths))
    assert torch.equal(score(scheme, dense.numpy()), score(scheme, dense))


def test_an_impaired_channel_gives_what_its_dense_form_gives(scheme, paths, rng):
    system = scheme.system
    channel = torchce.impair(paths, system, beam_squint=True, phase_error_deg=5, generator=rng)
    dense = channel.frequency_response(system)
    torch.testing.assert_close(score(scheme, channel), score(scheme, dense))


def test_bad_input_is_refused_with_its_cause(scheme, paths):
    with pytest.raises(
        ValueError, match=r"must have shape \[batch, subcarriers=24, ud_antennas=48"
    ):
        scheme(paths.frequency_response(scheme.system).mT, 0.0)
    with pytest.raises(ValueError, match="snr_db"):
        scheme(paths, torch.zeros(3))
    with pytest.raises(TypeError, match="generator must be"):
        scheme(paths, 0.0, 42)
    with pytest.raises(ValueError, match="number of links"):
        scheme(paths[:0], 0.0)
    paths.gain[2, 0] = torch.nan
    with pytest.raises(ValueError, match=r"gain holds NaN or infinity, first at index \[2, 0\]"):
        scheme(paths, 0.0)


def test_no_tensor_is_made_off_the_channels_device_or_through_numpy(scheme, paths, monkeypatch):
    expected = score(scheme, paths)
    for name in ("numpy", "__array__"):
        monkeypatch.setattr(torch.Tensor, name, None)
    generator = torch.Generator().manual_seed(1)
    with torch.device("meta"):
        error = metric(scheme, scheme(paths, 10.0, generator), paths)
        if error.requires_grad:
            error.sum().backward()
    assert torch.equal(error, expected)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
def test_cuda_gives_the_result_and_the_gradients_of_the_cpu(scheme, paths):
    results = []
    for device in ("cpu", "cuda"):
        moved, channel = copy.deepcopy(scheme).double().to(device), paths.to(device)
        count = channel.num_paths if isinstance(scheme, ClosedLoopEstimator) else None
        estimate = moved(channel, 10.0, torch.Generator().manual_seed(1), count)
        error = nmse(estimate.channel, channel, scheme.system)
        assert error.device.type == device
        if error.requires_grad:
            error.sum().backward()
        results.append([error, *(p.grad for p in moved.parameters() if p.grad is not None)])
    torch.testing.assert_close(*results, check_device=False, rtol=1e-3, atol=1e-7)
