import copy

import pytest
import torch

from torchce.learned.soap import SOAP


def fit(layer, optimiser, steps):
    """Least squares on inputs that are nearly collinear. The best loss is 0."""
    rng = torch.Generator().manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(8, 8, generator=rng)).Q
    inputs = torch.randn(64, 8, generator=rng) * torch.logspace(0, -2, 8) @ rotation
    targets = inputs @ torch.randn(8, 3, generator=rng) + 1
    for _ in range(steps):
        optimiser.zero_grad()
        loss = (layer(inputs) - targets).square().mean()
        loss.backward()
        optimiser.step()
    return loss.item()


@pytest.fixture
def layer():
    torch.manual_seed(0)
    return torch.nn.Linear(8, 3)


def test_correlated_inputs_slow_it_far_less_than_adam(layer):
    other = copy.deepcopy(layer)
    adam = fit(other, torch.optim.Adam(other.parameters(), 0.05), 150)
    assert fit(layer, SOAP(layer.parameters(), 0.05), 150) < adam / 10


def test_no_step_is_longer_than_the_rate_allows_as_the_bases_turn(layer, rng):
    optimiser = SOAP([layer.weight], 1.0)
    for _ in range(12):
        before = layer.weight.detach().clone()
        layer.weight.grad = torch.randn(3, 1, generator=rng) * torch.randn(8, generator=rng)
        optimiser.step()
        assert (layer.weight - before).norm() <= 24**0.5 + 1e-4


def test_a_restored_state_carries_on_exactly(layer):
    optimiser = SOAP(layer.parameters(), 0.05)
    fit(layer, optimiser, 15)
    other = copy.deepcopy(layer)
    restored = SOAP(other.parameters(), 0.05)
    restored.load_state_dict(copy.deepcopy(optimiser.state_dict()))
    assert fit(layer, optimiser, 10) == fit(other, restored, 10)


def test_bad_settings_are_refused(layer):
    with pytest.raises(ValueError, match="refresh at least 1"):
        SOAP(layer.parameters(), refresh=0)
