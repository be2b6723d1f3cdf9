"""PyTorch's transforms and casts, through whole schemes."""

import copy

import lightning
import pytest
import torch
from torch.utils.checkpoint import checkpoint
from torch.utils.data import DataLoader

import torchce

SYSTEM = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=8, max_paths=3)
LEARN = ["ud_combiner", "uplink_pilots", "threshold"]
SCHEMES = {
    "esprit": lambda: torchce.ClosedLoopEstimator(SYSTEM, torchce.Design(learn=LEARN)),
    "full_aperture": lambda: torchce.ClosedLoopEstimator(
        SYSTEM, torchce.Design(receiver="full_aperture", slots=4, learn=LEARN)
    ),
    "nomp": lambda: torchce.NOMP(SYSTEM, overhead=16, max_paths=3, learnable=True),
    "adaptive": lambda: torchce.AdaptiveEstimator(SYSTEM, overhead=24, max_paths=3, learnable=True),
}


@pytest.fixture(params=SCHEMES)
def scheme(request):
    return SCHEMES[request.param]()


@pytest.fixture
def paths(rng):
    return torchce.sample_paths(SYSTEM, 2, 2, generator=rng)


def seeded():
    return torch.Generator().manual_seed(1)


def loss(scheme, paths, generator):
    return torchce.nmse(scheme(paths, 15.0, generator).channel, paths, SYSTEM).log().mean()


def gradient(scheme, value):
    scheme.zero_grad()
    value.backward()
    found = {name: parameter.grad for name, parameter in scheme.named_parameters()}
    assert any(each.any() for each in found.values())
    return found


def test_torch_func_gives_the_gradient_of_backward(scheme, paths):
    scheme, paths = scheme.double(), paths.to(torch.complex128)

    def functional(weights):
        return loss(
            lambda *call: torch.func.functional_call(scheme, weights, call), paths, seeded()
        )

    plain = gradient(scheme, loss(scheme, paths, seeded()))
    for transform in (torch.func.grad, torch.func.jacrev):
        found = transform(functional)(dict(scheme.named_parameters()))
        torch.testing.assert_close(found, plain, rtol=1e-6, atol=1e-8)


def test_autocast_leaves_the_gradient_as_it_is(scheme, paths):
    plain = gradient(scheme, loss(scheme, paths, seeded()))
    with torch.autocast("cpu"):
        value = loss(scheme, paths, seeded())
    torch.testing.assert_close(gradient(scheme, value), plain, rtol=0, atol=0)


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.filterwarnings("ignore:activation checkpointing")
def test_checkpointing_keeps_the_gradient_if_the_noise_repeats(scheme, paths, explicit):
    def step():
        return loss(scheme, paths, seeded() if explicit else None)

    torch.manual_seed(0)
    plain = gradient(scheme, step())
    torch.manual_seed(0)
    torch.testing.assert_close(gradient(scheme, checkpoint(step, use_reentrant=False)), plain)


def test_checkpointing_with_a_generator_from_outside_warns(paths, rng):
    scheme = SCHEMES["nomp"]()

    def error():
        return torchce.nmse(scheme(paths, 15.0, rng, 2).channel, paths, SYSTEM).sum()

    with pytest.warns(UserWarning, match="restores only the global generator"):
        checkpoint(error, use_reentrant=False).backward()


@pytest.mark.filterwarnings("ignore:Complex modules")
def test_a_cast_to_complex_is_a_cast_to_its_precision(scheme, paths):
    paths, cast = paths.to(torch.complex128), copy.deepcopy(scheme).to(torch.complex128)
    assert loss(cast, paths, seeded()) == loss(scheme.double(), paths, seeded())


def test_a_second_derivative_is_refused(paths):
    scheme = SCHEMES["esprit"]()

    def error(snr_db):
        return torchce.nmse(scheme(paths, snr_db, seeded(), 2).channel, paths, SYSTEM).log().sum()

    with pytest.raises(NotImplementedError, match="has no second derivative"):
        torch.autograd.functional.hessian(error, torch.tensor(15.0))


def test_esprit_under_vmap_and_jacrev_returns_the_frequencies_and_the_identity():
    def recovered(frequencies):
        samples = torch.exp(1j * torch.arange(8)[:, None] * frequencies).sum(1)
        return torchce.UnitaryESPRIT((3,))(samples[None, :, None], 2).flatten().sort().values

    frequencies = torch.tensor([[-1.0, 0.4], [0.2, 2.0]], dtype=torch.float64)
    torch.testing.assert_close(torch.vmap(recovered)(frequencies), frequencies)
    jacobians = torch.vmap(torch.func.jacrev(recovered))(frequencies)
    torch.testing.assert_close(jacobians, torch.eye(2, dtype=torch.float64).expand(2, 2, 2))


@pytest.mark.filterwarnings("ignore:.*does not have many workers")
def test_lightning_returns_the_estimates_of_a_loader(scheme, paths, tmp_path):
    class Predictor(lightning.LightningModule):
        def predict_step(self, batch):
            return scheme(batch, 15.0, seeded())

    quiet = {"logger": False, "enable_progress_bar": False, "default_root_dir": tmp_path}
    trainer = lightning.Trainer(accelerator="cpu", **quiet)
    (estimate,) = trainer.predict(Predictor(), DataLoader(paths, batch_size=2))
    torch.testing.assert_close(estimate.channel.gain, scheme(paths, 15.0, seeded()).channel.gain)
