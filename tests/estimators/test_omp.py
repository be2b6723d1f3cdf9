import itertools
import math
from dataclasses import replace

import pytest
import torch

import torchce
from torchce.channel.steering import steering, wrap
from torchce.estimators import open_loop
from torchce.estimators.open_loop import random_sounding
from torchce.radio.sounding import Sounding
from torchce.receivers.pursuit import shortlist

both = pytest.mark.parametrize("scheme", [torchce.OMP, torchce.SWOMP])


@pytest.fixture
def tiny():
    return torchce.System(
        bs_array=(4, 3),
        ud_array=(3, 5),
        bs_sub_array=(4, 3),
        ud_sub_array=(3, 5),
        ud_rf_chains=3,
        subcarriers=10,
        max_paths=4,
    )


def seeded(seed=1):
    return torch.Generator().manual_seed(seed)


def grid(array):
    points = itertools.product(range(2 * array[1]), range(2 * array[0]))
    steps = [[h / array[0], v / array[1]] for v, h in points]
    return math.pi * torch.tensor(steps, dtype=torch.float64)


def record(system, paths, snr_db, symbols):
    air = torchce.Air(paths, system, snr_db, seeded())
    return air.sound(random_sounding(system, symbols, air.draw)), air.soundings[0]


def textbook(system, samples, block, combiner, steps):
    """The atoms' directions and gains for `samples [K, T, streams]`, from the dense matrix."""
    ud, bs = grid(system.ud_array), grid(system.bs_array)
    dictionary = torch.kron(
        steering(ud, system.ud_array).contiguous(), steering(bs, system.bs_array).conj()
    )
    rows = [torch.kron(w.mH.contiguous(), x.T) for w, x in zip(combiner, block, strict=True)]
    colour = torch.linalg.cholesky(torch.block_diag(*(combiner.mH @ combiner)))
    matrix = torch.linalg.solve(colour, torch.cat(rows) @ dictionary)
    residual = white = torch.linalg.solve(colour, samples.flatten(1).T)
    support = []
    for _ in range(steps):
        support.append(int(((matrix.mH @ residual).abs().sum(1) / matrix.norm(dim=0)).argmax()))
        gain = torch.linalg.lstsq(matrix[:, support], white).solution
        residual = white - matrix[:, support] @ gain
    support = torch.tensor(support)
    return ud[support // len(bs)], bs[support % len(bs)], gain.T


@both
@pytest.mark.parametrize("snr_db", [0.0, 20.0])
def test_the_atoms_and_gains_are_the_dense_textbook_ones(tiny, rng, scheme, snr_db):
    paths = torchce.sample_paths(tiny, 3, 3, generator=rng, dtype=torch.complex128)
    samples, sounding = record(tiny, paths, snr_db, 30)
    found = scheme(tiny, overhead=30).receive(samples, 10 ** (-snr_db / 10), sounding, num_paths=7)
    groups = [slice(None)] if scheme is torchce.SWOMP else [slice(k, k + 1) for k in (0, 4, 9)]
    for link, group in itertools.product(range(3), groups):
        design = sounding.block[link], sounding.combiner[link]
        ud, bs, gain = textbook(tiny, samples[link, group, ..., 0], *design, 7)
        assert wrap(found.ud[link, group] - ud).abs().max() < 1e-9
        assert wrap(found.bs[link, group] - bs).abs().max() < 1e-9
        torch.testing.assert_close(found.gain[link, group], gain)


@both
def test_a_shortlist_loses_no_accuracy_to_a_scan_at_every_step(small, rng, scheme, monkeypatch):
    system = replace(small, subcarriers=8)
    paths = torchce.sample_paths(system, 6, 3, generator=rng)
    whole = scheme(system)(paths, 0.0, seeded()).channel
    monkeypatch.setattr(shortlist, "_SMALL", 0)
    monkeypatch.setattr(shortlist, "_DIRECTIONS", 24)
    short = scheme(system)(paths, 0.0, seeded()).channel
    assert torch.equal(short.ud[:, :, :2], whole.ud[:, :, :2])
    ratio = torchce.nmse(short, paths, system).mean() / torchce.nmse(whole, paths, system).mean()
    assert abs(10 * ratio.log10()) < 0.2


def on_grid(system, batch, rng, dtype):
    paths = torchce.sample_paths(system, batch, 3, generator=rng, dtype=dtype)
    ud, bs = (
        points[torch.randint(len(points), (batch, 3), generator=rng)]
        for points in (grid(system.ud_array), grid(system.bs_array))
    )
    return torchce.Paths(paths.gain, paths.delay, ud, bs)


@both
@pytest.mark.parametrize(("dtype", "limit"), [(torch.complex64, 1e-9), (torch.complex128, 1e-14)])
def test_paths_on_the_grid_are_recovered_exactly_without_noise(tiny, rng, scheme, dtype, limit):
    paths = on_grid(tiny, 12, rng, dtype)
    estimate = scheme(tiny)(paths, math.inf, rng)
    assert estimate.channel.dtype == dtype
    assert torchce.nmse(estimate.channel, paths, tiny).max() < limit
    assert estimate.num_paths.median() == 3


@pytest.mark.parametrize(
    "build", [torchce.SWOMP, lambda system: torchce.OMP(system, subcarriers=4)]
)
def test_recovery_is_exact_at_the_papers_size(rng, build):
    system = torchce.System()
    paths = on_grid(system, 3, rng, torch.complex64)
    estimate = build(system)(paths, math.inf, rng)
    assert torchce.nmse(estimate.channel, paths, system).max() < 1e-9
    assert estimate.num_paths.tolist() == [3, 3, 3]


@both
def test_training_has_the_closed_loops_overhead_and_power(tiny, rng, scheme):
    system = replace(tiny, users=2)
    estimator = scheme(system)
    (sounding,) = estimator(torchce.sample_paths(system, 2, generator=rng), 0.0, rng).soundings
    assert estimator.overhead == system.overhead == sounding.block.shape[1]
    power = sounding.block.abs().square().sum((2, 3))
    torch.testing.assert_close(power, torch.full_like(power, system.tx_power))
    levels = (sounding.combiner * math.sqrt(system.ud.antennas)) ** 8
    torch.testing.assert_close(levels, torch.ones_like(levels), atol=1e-4, rtol=0)


@both
def test_a_link_does_not_depend_on_its_batch_or_its_chunk(tiny, rng, scheme, monkeypatch):
    monkeypatch.setattr(shortlist, "_SMALL", 0)
    monkeypatch.setattr(shortlist, "_DIRECTIONS", 12)
    paths = torchce.sample_paths(tiny, 5, (0, 4), generator=rng, dtype=torch.complex128)
    snr_db = torch.tensor([20.0, -5, 10, 0, 5])
    samples, sounding = record(tiny, paths, snr_db, tiny.overhead)
    together = scheme(tiny).receive(samples, 10 ** (-snr_db / 10), sounding)
    for link in range(5):
        design = Sounding(sounding.block[link, None], sounding.combiner[link, None])
        alone = scheme(tiny).receive(samples[link, None], 10 ** (-snr_db[link] / 10), design)
        torch.testing.assert_close(
            alone.frequency_response(tiny), together[link].frequency_response(tiny)
        )
    monkeypatch.setattr(open_loop, "_CHUNK", 1)
    chunked = scheme(tiny).receive(samples, 10 ** (-snr_db / 10), sounding)
    torch.testing.assert_close(chunked.frequency_response(tiny), together.frequency_response(tiny))


@both
def test_every_kind_of_channel_gives_the_same_estimate(tiny, rng, scheme):
    paths = torchce.sample_paths(tiny, 2, generator=rng, dtype=torch.complex128)
    paths = torchce.impair(paths, tiny, beam_squint=True)
    dense = paths.frequency_response(tiny)
    first, *others = (
        scheme(tiny)(each, 5.0, seeded()).channel.frequency_response(tiny)
        for each in (paths, dense, dense.numpy())
    )
    for other in others:
        torch.testing.assert_close(other, first)


@both
def test_empty_links_and_no_noise_stay_finite(tiny, rng, scheme):
    paths = torchce.sample_paths(tiny, 2, 2, generator=rng)
    paths.mask[0] = False
    estimate = scheme(tiny)(paths, math.inf, rng)
    error = torchce.nmse(estimate.channel, paths, tiny)
    assert estimate.num_paths[0] == 0 == error[0]
    assert error[1] < 0.1
    nothing = torchce.sample_paths(tiny, 2, 0, generator=rng)
    assert scheme(tiny)(nothing, math.inf, rng).num_paths.tolist() == [0, 0]


@both
def test_noise_alone_gives_hardly_an_atom(tiny, rng, scheme):
    found = scheme(tiny)(torchce.sample_paths(tiny, 16, 0, generator=rng), 0.0, rng).channel
    assert found.mask.sum(-1).float().mean() < 0.5


@both
@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_scale_of_a_channel_does_not_matter(tiny, rng, scheme, scale):
    paths = torchce.sample_paths(tiny, 2, generator=rng)
    scaled = torchce.Paths(paths.gain * scale, paths.delay, paths.ud, paths.bs)
    expected = torchce.nmse(scheme(tiny)(paths, 0.0, seeded()).channel, paths, tiny)
    found = scheme(tiny)(scaled, -20 * math.log10(scale), seeded()).channel
    torch.testing.assert_close(torchce.nmse(found, scaled, tiny), expected, rtol=1e-3, atol=0)


@both
def test_num_paths_is_the_number_of_atoms(tiny, rng, scheme):
    paths = torchce.sample_paths(tiny, 3, generator=rng)
    count = torch.tensor([5, 0, 2])
    assert torch.equal(scheme(tiny)(paths, 0.0, rng, num_paths=count).num_paths, count)


def test_a_subset_of_subcarriers_is_part_of_the_whole_estimate(tiny, rng):
    paths = torchce.sample_paths(tiny, 2, generator=rng, dtype=torch.complex128)
    whole = torchce.OMP(tiny)(paths, 0.0, seeded()).channel
    part = torchce.OMP(tiny, subcarriers=5)(paths, 0.0, seeded()).channel
    assert part.subcarriers.tolist() == [1, 3, 5, 7, 9]
    expected = whole.frequency_response(tiny)[:, 1::2]
    torch.testing.assert_close(part.frequency_response(tiny), expected)


def test_no_tensor_is_made_on_the_default_device(tiny, rng):
    paths = torchce.sample_paths(tiny, 2, generator=rng)
    with torch.device("meta"):
        for estimator in (torchce.OMP(tiny, subcarriers=2), torchce.SWOMP(tiny)):
            estimate = estimator(paths, 0.0, rng)
            assert torchce.spectral_efficiency(estimate.channel, paths, tiny, 0.0).min() > 0
        assert torchce.cramer_rao_bound(paths, estimate.soundings, tiny, 0.0).nmse.min() > 0
        assert torchce.parameter_errors(paths, paths, tiny).matched.all()


def test_bad_input_is_named(tiny, rng):
    paths = torchce.sample_paths(tiny, 2, generator=rng)
    for name in ("overhead", "oversampling", "max_atoms", "subcarriers"):
        with pytest.raises(ValueError, match=name):
            torchce.OMP(tiny, **{name: 0})
    for count in (-1, 2.5, True, 10_000, torch.tensor([1, 2, 3])):
        with pytest.raises(ValueError, match="num_paths"):
            torchce.SWOMP(tiny)(paths, 0.0, rng, num_paths=count)
    samples, sounding = record(tiny, paths, 0.0, tiny.overhead)
    with pytest.raises(ValueError, match="samples must have shape"):
        torchce.SWOMP(tiny).receive(samples[:, 1:], 1.0, sounding)
    with pytest.raises(ValueError, match="samples holds NaN"):
        torchce.SWOMP(tiny).receive(samples * math.nan, 1.0, sounding)
    with pytest.raises(ValueError, match=r"sounding\.combiner must have shape"):
        short = replace(sounding, combiner=sounding.combiner[:, 1:])
        torchce.SWOMP(tiny).receive(samples, 1.0, short)
