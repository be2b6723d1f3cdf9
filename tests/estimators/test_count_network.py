"""A network as the closed loop's `path_count`."""

import pytest
import torch
from torch import nn

import torchce
from torchce.random_numbers import Draw
from torchce.receivers.count_network import other_count

SYSTEM = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=8, max_paths=3)


class ByPower(nn.Module):
    """Logits from the received power. It starts by finding no path anywhere."""

    def __init__(self, counts=3):
        super().__init__()
        self.slope = nn.Parameter(torch.zeros(counts))
        self.offset = nn.Parameter(-0.1 * torch.arange(counts))

    def forward(self, observation):
        power = observation.samples.abs().square().mean((1, 2, 3, 4)) / observation.noise_power
        return (power.log()[:, None] - 1) * self.slope + self.offset


def test_the_gradient_is_that_of_the_expected_metric(rng):
    logits = torch.tensor([0.3, 1.0, -0.5, 0.6], dtype=torch.float64, requires_grad=True)
    metric, draws = torch.tensor([0.0, -1.0, 2.0, -3.0], dtype=torch.float64), 20_000
    draw = Draw(draws, torch.complex128, logits.device, rng)
    other, term = other_count(logits.expand(draws, -1), torch.full((draws,), 1), draw)
    (found,) = torch.autograd.grad((term * (metric[other] - metric[1])).mean(), logits)
    (exact,) = torch.autograd.grad(logits.softmax(0) @ metric, logits)
    torch.testing.assert_close(found, exact, atol=0.02, rtol=0)


def test_it_learns_from_the_error_alone_which_links_have_paths(rng):
    def links(count):
        paths = torchce.sample_paths(SYSTEM, count, 2, generator=rng)
        paths.gain[::2] *= 1e-3  # Far below the noise, where any path that is found is false.
        return paths

    estimator = torchce.ClosedLoopEstimator(SYSTEM, path_count=ByPower())
    optimizer, held_out = torch.optim.Adam(estimator.parameters(), lr=0.2), links(40)
    assert not estimator(held_out, 20.0, rng).num_paths.any()
    for _ in range(12):
        paths = links(16)
        optimizer.zero_grad()
        torchce.nmse(estimator(paths, 20.0, rng).channel, paths, SYSTEM).log().mean().backward()
        optimizer.step()
    assert estimator(held_out, 20.0, rng).num_paths.tolist() == [0, 2] * 20


def test_learning_changes_no_estimate_and_a_told_count_comes_first(rng, tmp_path):
    def error(estimator, **told):
        estimate = estimator(paths, 10.0, torch.Generator().manual_seed(1), **told)
        return torchce.nmse(estimate.channel, paths, SYSTEM).detach()

    paths, paper = torchce.sample_paths(SYSTEM, 4, 2, generator=rng), torchce.ClosedLoopEstimator
    counting = paper(SYSTEM, path_count=ByPower())
    counting.path_count.offset.data[2] = 5
    assert torch.equal(error(counting), error(paper(SYSTEM), num_paths=torch.full((4,), 2)))
    assert torch.equal(error(counting, num_paths=1), error(paper(SYSTEM), num_paths=1))
    torchce.save_estimator(counting, tmp_path / "a.ckpt")
    loaded = torchce.load_estimator(tmp_path / "a.ckpt", into=paper(SYSTEM, path_count=ByPower()))
    samples = counting(paths, 10.0, rng).samples[0]
    assert loaded.receive_downlink(samples, 0.1).num_paths.tolist() == [2] * 4


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda logits: logits.argmax(1), r"real logits \[batch=2, counts\]"),
        (lambda logits: logits * torch.nan, "path_count holds NaN"),
        (lambda logits: logits.repeat(1, 20), "largest count=59 is more paths than"),
    ],
)
def test_what_is_no_logits_is_refused(rng, change, cause):
    network = ByPower()
    network.register_forward_hook(lambda _, __, logits: change(logits))
    with pytest.raises(ValueError, match=cause):
        torchce.ClosedLoopEstimator(SYSTEM, path_count=network)(
            torchce.sample_paths(SYSTEM, 2, generator=rng), 0.0
        )
