import math

import numpy as np
import pytest
import torch

from torchce import PhaseShifterNetwork, quantise_phases
from torchce.channel.steering import angles_to_direction, direction_to_angles, steering
from torchce.radio.combiners import selection_combiner
from torchce.radio.feedback import AngleFeedback
from torchce.radio.pilots import orthogonal_pilots
from torchce.radio.precoders import MultiBeamPrecoder
from torchce.random_numbers import seeded_draw
from torchce.system import End


@pytest.mark.parametrize("bits", [2, 3])
def test_phases_stay_on_their_levels_while_they_learn(bits):
    network = PhaseShifterNetwork((16, 2), bits, learnable=True)
    optimiser = torch.optim.Adam(network.parameters(), lr=0.2)
    before = network().sum(0).abs().sum()
    for _ in range(60):
        optimiser.zero_grad()
        (-network().sum(0).real.sum()).backward()
        optimiser.step()
    expected = torch.exp(2j * math.pi * network.codes() / 2**bits) / 4
    torch.testing.assert_close(network(), expected)
    assert network().sum(0).abs().sum() > before + 1


def test_the_gradient_of_a_phase_passes_straight_through():
    network = PhaseShifterNetwork((1, 1), 2, phases=torch.tensor([[1.4]]), learnable=True)
    network().real.sum().backward()
    assert network.phases.grad.item() == pytest.approx(-math.sin(math.pi / 2))


def test_fixed_phases_are_no_parameters_and_unquantised_ones_pass_unchanged():
    network = PhaseShifterNetwork((3, 4, 2), None)
    assert not list(network.parameters())
    torch.testing.assert_close(network().angle(), network.phases)


@pytest.mark.parametrize(
    ("end", "bits", "unitary"),
    [
        (End((12, 12), (8, 8), 4), 1, "hadamard"),
        (End((12, 12), (8, 8), 4), 2, "dft"),
        (End((6, 5), (4, 5), 8), 3, "dft"),
        (End((4, 5), (4, 5), 8), 1, None),
        (End((5, 4), (3, 3), 3), None, None),
        (End((3, 4), (2, 3), 2), 1, None),
    ],
)
def test_algorithm_1_selects_the_sub_array(end, bits, unitary):
    combiner = selection_combiner(end, bits, unitary=unitary)
    rows = combiner().mH.flatten(0, 1) * math.sqrt(end.antennas) / end.rf_chains
    wanted = [
        v * end.array[0] + h for v in range(end.sub_array[1]) for h in range(end.sub_array[0])
    ]
    identity = torch.eye(end.antennas, dtype=rows.dtype)
    torch.testing.assert_close(rows[: len(wanted)], identity[wanted], atol=1e-13, rtol=0)


@pytest.mark.parametrize(("chains", "bits"), [(8, 2), (3, 8)])
def test_a_dft_that_quantising_would_spoil_is_refused(chains, bits):
    with pytest.raises(ValueError, match=f"DFT over {chains} RF chains is not orthogonal"):
        selection_combiner(End((4, 4), (2, 2), chains), bits, unitary="dft")


def papers_multi_beam(responses, chains):
    antennas, paths = responses.shape
    repeats, shared = divmod(chains, paths)
    runs = np.array_split(np.arange(shared * antennas), paths)
    rest = np.concatenate([responses[run % antennas, path] for path, run in enumerate(runs)])
    return np.hstack([np.tile(responses, repeats), rest.reshape(shared, antennas).T]).conj()


@pytest.mark.parametrize("chains", [2, 4, 5])
def test_the_multi_beam_precoder_follows_cases_one_to_three(chains):
    end, counts = End((5, 3), (2, 2), chains), torch.arange(9)
    directions = seeded_draw(0).phase(9, 8, 2)[0]
    ours = MultiBeamPrecoder(end, None)(None, directions, torch.arange(8) < counts[:, None])
    np.testing.assert_allclose(ours[0], 1 / math.sqrt(15))
    for count in range(1, 9):
        responses = steering(directions[count, :count], end.array).numpy() / math.sqrt(15)
        np.testing.assert_allclose(ours[count], papers_multi_beam(responses, chains), atol=1e-12)


@pytest.mark.parametrize(("chains", "symbols"), [(4, 3), (2, 5)])
def test_orthogonal_pilots_are_orthogonal(chains, symbols):
    values = torch.linalg.svdvals(orthogonal_pilots(chains, symbols)(None)[0])
    assert values.tolist() == pytest.approx([max(chains, symbols) ** 0.5] * min(chains, symbols))


def test_feedback_sends_the_cell_in_binary_and_decodes_its_centre():
    feedback = AngleFeedback(3)
    directions = angles_to_direction(torch.tensor([30.0, -80.0]).deg2rad()).requires_grad_()
    assert feedback.encode(directions).int().tolist() == [[1, 0, 1], [0, 0, 0]]
    received = feedback(directions)
    assert direction_to_angles(received).rad2deg().tolist() == pytest.approx(
        [33.75, -78.75], abs=1e-3
    )
    received.sum().backward()
    assert directions.grad.tolist() == [1, 1]


def test_hardening_leads_from_free_weights_over_equal_amplitudes_to_the_levels():
    free = torch.tensor([4 * np.exp(0.3j), 0.25 * np.exp(-1.2j)])

    def at(hardness):
        return quantise_phases(free.angle(), 2, amplitudes=free.abs(), hardness=hardness).numpy()

    np.testing.assert_allclose(at(0), free.numpy())
    np.testing.assert_allclose(at(0.4), [2 * np.exp(0.3j), 0.5 * np.exp(-1.2j)])
    np.testing.assert_allclose(at(0.8), np.exp([0.3j, -1.2j]))
    np.testing.assert_allclose(at(0.9), np.exp([0.15j, -0.5j * (1.2 + np.pi / 2)]))
    np.testing.assert_array_equal(at(1), quantise_phases(free.angle(), 2).numpy())


@pytest.mark.parametrize("hardness", [0, 0.5, 0.9, 1])
def test_a_weight_of_zero_has_a_finite_gradient_at_any_hardness(hardness):
    free = torch.tensor([0j, 1 + 2j], requires_grad=True)
    weights = quantise_phases(free.angle(), 3, amplitudes=free.abs(), hardness=hardness)
    weights.real.sum().backward()
    assert free.grad.isfinite().all() and free.grad[1] != 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hardness": 1.5}, "hardness must be from 0 to 1"),
        ({"amplitudes": torch.ones(3)}, "shape of phases"),
        ({"amplitudes": -torch.ones(2)}, "must not be negative"),
        ({"amplitudes": torch.ones(2) * 1j}, "amplitudes must be a real tensor"),
    ],
)
def test_bad_hardening_is_refused(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        quantise_phases(torch.zeros(2), 3, **options)
