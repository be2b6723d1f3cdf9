"""Squinted, spherical and moving channels, built from positions, distances and frequencies."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchce
from torchce import NOMP, AdaptiveEstimator, Hardware, Paths, Sounding, System, nmse
from torchce.channel.squint import band_nodes, frequency_ratios, squint_phase
from torchce.channel.steering import phasor
from torchce.radio.plan import Plan, PlanCode
from torchce.radio.sounding import symbol_times
from torchce.receivers.joint.measurements import Measurements

LIGHT = 299_792_458.0
PLANAR = System(bs_array=(7, 5), ud_array=(4, 6), subcarriers=32, bs_spacing=(0.5, 0.45))
LINE = System(bs_array=(48, 1), ud_array=(1, 1), subcarriers=16, cyclic_prefix=16, bandwidth=3e9)
LINKS = {
    "squint": replace(PLANAR, beam_squint=True),
    "near field": replace(PLANAR, min_range=0.15),
    "both": replace(PLANAR, beam_squint=True, min_range=0.15),
    "wide band": replace(LINE, beam_squint=True, min_range=0.6),
    "wide band at both ends": replace(LINE, ud_array=(1, 3), ud_rf_chains=3, beam_squint=True),
    "narrowband": replace(PLANAR, subcarriers=1, min_range=0.15),
    "wide spacing": replace(PLANAR, bs_spacing=(1.1, 0.5), beam_squint=True),
}
links = pytest.mark.parametrize("system", LINKS.values(), ids=LINKS)


def decibels(value):
    return float(10 * value.log10())


def scene(system, count=2, seed=0):
    """Paths, and their dense channel from the distance of each antenna to each source."""
    rng = np.random.default_rng(seed)
    gain = np.exp(2j * np.pi * rng.random(count))
    delay = system.delay_spread * rng.random(count)
    offsets = system.bandwidth / system.subcarriers * np.arange(system.subcarriers)
    carrier = np.full_like(offsets, system.carrier_frequency)
    frequency = carrier + system.beam_squint * (offsets - offsets.mean())
    fields, responses = {}, []
    for name, end, sign in (("ud", system.ud, 1), ("bs", system.bs, -1)):
        up, across = np.divmod(np.arange(end.antennas), end.array[0])
        places = np.stack([0 * up, across * end.spacing[0], up * end.spacing[1]], -1)
        places = (places - places.mean(0)) * LIGHT / system.carrier_frequency
        towards = np.concatenate([np.ones((count, 1)), rng.uniform(-1, 1, (count, 2))], 1)
        towards /= np.linalg.norm(towards, axis=1, keepdims=True)
        fields[name] = sign * np.pi * towards[:, 1:]
        way = -towards @ places.T
        if system.min_range is not None:
            distance = fields[f"{name}_range"] = system.min_range * rng.uniform(1, 3, count)
            way = np.linalg.norm((distance[:, None] * towards)[:, None] - places, axis=-1)
        way = way - way[:, :1]
        responses.append(np.exp(-2j * np.pi * frequency[:, None, None] * way / LIGHT))
    spectrum = gain * np.exp(-2j * np.pi * offsets[:, None] * delay)
    dense = np.einsum("kl,klu,klb->kub", spectrum, *responses)
    fields |= {"gain": gain, "delay": delay}
    paths = Paths(**{name: torch.as_tensor(value)[None] for name, value in fields.items()})
    return paths, torch.as_tensor(dense)[None]


def soundings(system, rng):
    def normal(*shape):
        return torch.randn(shape, generator=rng, dtype=torch.complex128)

    ud, bs = system.ud, system.bs
    return (
        Sounding(normal(1, 3, bs.antennas, 2), normal(1, 3, ud.antennas, ud.rf_chains)),
        Sounding(normal(1, 4, ud.antennas, 1), normal(1, 4, bs.antennas, 2), uplink=True),
    )


@links
def test_paths_give_the_channel_of_first_principles(system):
    paths, dense = scene(system)
    torch.testing.assert_close(paths.frequency_response(system), dense, rtol=0, atol=1e-9)
    single = paths.to(torch.complex64).frequency_response(system)
    torch.testing.assert_close(single.to(dense), dense, rtol=0, atol=1e-4)


@links
@pytest.mark.parametrize("kind", [NOMP, AdaptiveEstimator])
@pytest.mark.filterwarnings("ignore:a dense channel")
def test_noiseless_paths_come_back(system, kind, rng):
    paths, dense = scene(system)
    found = kind(system, overhead=48)(dense, math.inf, rng).channel
    assert found.num_paths == 2
    assert decibels(nmse(found, dense, system)) < -100
    if system.min_range is not None:
        torch.testing.assert_close(
            found.bs_range.sort()[0], paths.bs_range.sort()[0], rtol=1e-3, atol=0
        )


@links
def test_the_derivatives_of_every_term_are_those_of_autograd(system, rng):
    system = replace(system, max_speed=50.0, hardware=Hardware(phase_noise="tr38803"))
    paths = replace(scene(system)[0], doppler=torch.tensor([[900.0, -2500.0]]))
    air = torchce.Air(paths, system, 10.0, rng)
    for each in soundings(system, rng):
        air.sound(each)
    measured = Measurements.whitened(system, air.soundings, air.samples, air.noise_power)
    signal, phases = measured.signal, torch.rand(1, 10, generator=rng, dtype=torch.float64)
    parameters = signal.parameters_of(paths)

    def samples(steps, phases):
        atoms = replace(measured.model, phases=phases).atoms(parameters + steps * signal.resolution)
        return atoms.subtracted_from(
            torch.zeros_like(measured.samples), -torch.ones_like(paths.gain)
        )

    def real_samples(*point):
        return torch.view_as_real(samples(*point).flatten())

    point = torch.zeros_like(parameters), phases
    by_steps, by_phases = torch.func.jacfwd(real_samples, (0, 1))(*point)
    columns = torch.cat([by_steps.mT.flatten(2), by_phases.flatten(2)], -1)
    columns = torch.complex(*columns.unbind(1))
    model = replace(measured.model, phases=phases)
    atoms = model.atoms(parameters, derivatives=True)
    gram, expected = model.gram_with_phases(atoms, samples(*point))[0], columns.mH @ columns
    torch.testing.assert_close(gram[2:, 2:], expected, rtol=0, atol=1e-9 * expected.abs().max())
    matched = columns[:, : 2 * signal.size].mH @ measured.samples.flatten()
    torch.testing.assert_close(atoms.match(measured.samples)[0, 2:], matched)


@pytest.mark.parametrize(
    ("name", "common_phase"),
    [("both", False), ("wide band", True), ("wide band at both ends", False), ("narrowband", True)],
)
def test_the_bound_is_that_of_the_dense_jacobian(name, common_phase, rng):
    system, later = replace(LINKS[name], max_speed=50.0), 3e-5
    paths, rounds = scene(system)[0], soundings(system, rng)
    paths = replace(paths, doppler=torch.tensor([[900.0, -2500.0]]))
    steps = {"gain": [1, 1j], "doppler": [1e4], "delay": [1e-9] * (system.subcarriers > 1)}
    for name, end in (("ud", system.ud), ("bs", system.bs)):
        steps[name] = [torch.eye(2, dtype=torch.float64)[axis] for axis in end.axes]
        steps[f"{name}_range"] = [1.0] * bool(system.min_range and end.axes)

    def moved(name, path, step):
        field = getattr(paths, name).clone()
        field[0, path] += step
        return replace(paths, **{name: field})

    def whitened(link):
        parts = []
        for sounding, times in zip(rounds, symbol_times(rounds, system), strict=True):
            whiten = torch.linalg.cholesky(sounding.combiner.mH @ sounding.combiner).inverse()[0]
            for (slot, symbol), time in np.ndenumerate(times.numpy()):
                samples = sounding.apply(link.at(time).frequency_response(system))
                parts.append(samples[0, :, slot, :, symbol] @ whiten[slot].T)
        return torch.cat(parts, 1)

    unknowns = [(name, path, it) for name in steps for path in (0, 1) for it in steps[name]]

    def jacobian(function):
        ends = ([function(moved(n, p, s * it)) for s in (1e-6, -1e-6)] for n, p, it in unknowns)
        return torch.stack([(up - down).flatten() for up, down in ends], 1) / 2e-6

    sampled, whole = (
        jacobian(whitened),
        jacobian(lambda it: it.at(later).frequency_response(system)),
    )
    covariance = torch.linalg.inv(2 * (sampled.mH @ sampled).real / 0.1)
    channel = paths.at(later).frequency_response(system).flatten()
    if common_phase:
        turning = 1j * channel[:, None] / channel.norm()
        whole = whole - turning * (turning.mH @ whole).real
    expected = ((whole.mH @ whole).real @ covariance).trace() / channel.norm() ** 2

    bound = torchce.cramer_rao_bound(
        paths, rounds, system, 10.0, time=later, common_phase=common_phase
    )
    assert float(bound.nmse) == pytest.approx(float(expected), rel=1e-4)
    variance = {name: [] for name in steps}
    for (name, _, _), value in zip(unknowns, covariance.diagonal().tolist(), strict=True):
        variance[name].append(value)
    assert float(bound.gain.sum()) == pytest.approx(sum(variance["gain"]), rel=1e-4)
    assert bound.bs[..., system.bs.axes].flatten().tolist() == pytest.approx(
        variance["bs"], rel=1e-4
    )
    delays = variance["delay"] or [math.inf] * 2
    assert (bound.delay[0] * 1e18).tolist() == pytest.approx(delays, rel=1e-4)


@given(antennas=st.integers(2, 200), share=st.floats(1e-4, 0.3), subcarriers=st.integers(1, 300))
def test_the_nodes_give_the_squint_of_the_outermost_antenna(antennas, share, subcarriers):
    sizes = {"bs_array": (antennas, 1), "ud_array": (1, 1), "subcarriers": subcarriers}
    system = System(**sizes, bandwidth=share * 30e9, beam_squint=True)
    like, phase = torch.zeros((), dtype=torch.float64), math.pi * (antennas - 1) / 2
    ratio, basis = band_nodes(system, like, 1e-6)
    exact = phasor(phase * frequency_ratios(system, like))
    found = phasor(phase * ratio) if basis is None else phasor(phase * ratio) @ basis.to(exact)
    assert (found - exact).abs().max() < 1e-5
    assert squint_phase(system)[0] == pytest.approx(phase * share / 2 * (1 - 1 / subcarriers))


def test_the_systems_squint_is_the_one_of_impair():
    paths, dense = scene(LINKS["squint"])
    untold = torchce.impair(paths, PLANAR, beam_squint=True).frequency_response(PLANAR)
    torch.testing.assert_close(untold, dense)


def test_plane_waves_in_the_near_field_get_no_negative_range(rng):
    paths = torchce.sample_paths(PLANAR, 8, generator=rng)
    found = NOMP(LINKS["near field"])(paths, 10.0, rng).channel
    assert (found.bs_range > 1).all() and found.bs_range.isinf().any()
    assert decibels(nmse(found, paths, PLANAR).median()) < -40


def test_the_adaptive_loop_focuses_both_ends_on_the_range(rng):
    system = System(bs_array=(64, 1), ud_array=(64, 1), subcarriers=8, min_range=0.7)
    paths = scene(system, 1)[0]
    estimate = AdaptiveEstimator(system, overhead=48)(paths, 0.0, rng)
    received = estimate.soundings[1].apply(paths.frequency_response(system)).abs().square()
    # Beams 0.4 of a resolution off keep 0.57 of the gain. Plane waves would keep under 0.2 each.
    assert received[:, :, -8:].mean() > 0.3 * system.tx_power * 64 * 64


def test_a_curvature_arrives_within_half_a_cell(rng):
    system = System(ud_array=(64, 1), min_range=0.7)
    code, most = PlanCode(system), system.wavelength / 0.7
    waves = torch.rand(1, 5, 3, generator=rng, dtype=torch.float64) * torch.tensor([3, 0, most])
    message, sent = code.encode(Plan(torch.tensor([5]), torch.tensor([0]), waves))
    plan, cell = code.decode(message & sent, torch.float64)
    error = (plan.waves[:, :5] - waves).abs().amax(1)[0]
    assert error[0] <= cell / 2 and error[2] <= most * cell / (4 * math.pi)


def test_absent_fields_are_filled_when_links_are_joined(rng):
    near, plain = scene(LINKS["both"])[0], torchce.sample_paths(PLANAR, 2, 3, generator=rng)
    moving = replace(plain, doppler=torch.full((2, 3), 50.0))
    joined = Paths.cat([near, plain, moving])
    for links, part in ((slice(0, 1), near), (slice(1, 3), plain), (slice(3, 5), moving)):
        assert nmse(joined[links].at(1e-3), part.at(1e-3), PLANAR).max() < 1e-10
    torch.testing.assert_close(moving.at(5e-3).gain, 1j * moving.gain)


@pytest.mark.parametrize("distance", [0.0, -3.0, math.nan])
def test_a_range_must_be_above_zero(distance, rng):
    paths = torchce.sample_paths(PLANAR, 1, 1, generator=rng)
    with pytest.raises(ValueError, match="bs_range"):
        replace(paths, bs_range=torch.tensor([[distance]])).frequency_response(PLANAR)
