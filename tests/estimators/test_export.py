import json
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.io import loadmat
from torch import nn

import torchce
from torchce import ClosedLoopEstimator, Design, export_design
from torchce.estimators.design import LEARNABLE


def read(file):
    return loadmat(file, squeeze_me=True) if file.suffix == ".mat" else dict(np.load(file))


def analog(arrays, name):
    if arrays["phase_bits"]:
        codes = arrays[f"{name}_codes"]
        assert codes.dtype.kind == "i" and 0 <= codes.min() <= codes.max() < 8
        phases = 2 * np.pi * codes / 2 ** arrays["phase_bits"]
    else:
        phases = arrays[f"{name}_phases"]
    return np.exp(1j * phases) / np.sqrt(phases.shape[-2])


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
@pytest.mark.parametrize(
    ("receiver", "bits"), [("esprit", 3), ("full_aperture", 3), ("full_aperture", None)]
)
def test_the_arrays_rebuild_what_goes_on_the_air(small, rng, tmp_path, suffix, receiver, bits):
    system = replace(small, phase_bits=bits)
    design = Design(receiver=receiver, learn=LEARNABLE, threshold=3)
    estimator = ClosedLoopEstimator(system, design).double()
    with torch.no_grad():
        for name, parameter in estimator.named_parameters():
            parameter += 3 * torch.randn(parameter.shape, generator=rng) * ("thresh" not in name)
        paths = torchce.sample_paths(system, 1, 1, generator=rng, dtype=torch.complex128)
        estimate = estimator(paths, 20.0, rng, num_paths=1)
    export_design(estimator, tmp_path / f"design{suffix}")
    arrays = read(tmp_path / f"design{suffix}")

    def radiated(precoder, pilots):
        block = precoder @ arrays[pilots]
        return block * np.sqrt(arrays["tx_power"] * block.shape[1]) / np.linalg.norm(block)

    (mu, nu), antenna = estimate.feedback[0, 0].numpy(), np.arange(48)[:, None]
    phases = arrays["uplink_precoder_offsets"] - mu * (antenna % 6) - nu * (antenna // 6)
    phases = phases if bits is None else np.round(phases / (np.pi / 4)) * np.pi / 4
    blocks = (
        radiated(analog(arrays, "downlink_precoder"), "downlink_pilots"),
        radiated(np.exp(1j * phases), "uplink_pilots"),
    )
    for sounding, block, end in zip(estimate.soundings, blocks, ("ud", "bs"), strict=True):
        combiner = analog(arrays, f"{end}_combiner") @ arrays[f"{end}_combiner_baseband"]
        np.testing.assert_allclose(combiner, sounding.combiner[0], atol=1e-12)
        np.testing.assert_allclose(block, sounding.block[0, 0], atol=1e-12)
    np.testing.assert_allclose(arrays["threshold_factor"], np.full(51, 3), rtol=1e-6)
    assert torchce.System(**json.loads(str(arrays["system"]))) == system


def test_parts_of_ones_own_give_their_codes_and_tensors(small, tmp_path):
    class Combiner(nn.Module):
        def __init__(self):
            super().__init__()
            self.network = torchce.PhaseShifterNetwork((7, 48, 8), 3)
            self.mix = nn.Linear(8, 8)

    class Threshold(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("calls", torch.tensor(0))
            self.curve = nn.Sequential(nn.Linear(1, 1), nn.Dropout(0.5))
            nn.init.ones_(self.curve[0].weight), nn.init.zeros_(self.curve[0].bias)

        def forward(self, snr_db):
            return self.curve(snr_db[:, None] / 10)[:, 0].exp()

    estimator = ClosedLoopEstimator(small, ud_combiner=Combiner(), threshold=Threshold())
    export_design(estimator, tmp_path / "own.mat")
    arrays = read(tmp_path / "own.mat")
    assert np.array_equal(
        arrays["ud_combiner_network_codes"], estimator.ud_combiner.network.codes()
    )
    assert np.array_equal(arrays["ud_combiner_mix_bias"], estimator.ud_combiner.mix.bias.detach())
    np.testing.assert_allclose(arrays["threshold_factor"], np.exp(np.arange(-20, 31) / 10), 1e-5)
    assert not any(name.startswith("downlink") for name in arrays) and estimator.training


def test_an_export_replaces_nothing_unasked(small, tmp_path):
    estimator, file = ClosedLoopEstimator(small), tmp_path / "design.npz"
    file.write_text("earlier")
    with pytest.raises(FileExistsError):
        export_design(estimator, file)
    with pytest.raises(ValueError, match=r"\.npz or \.mat"):
        export_design(estimator, tmp_path / "design.csv")
    with pytest.raises(TypeError, match="got System"):
        export_design(small, tmp_path / "system.npz")
    assert file.read_text() == "earlier" and list(tmp_path.iterdir()) == [file]
    export_design(estimator, file, overwrite=True)
    assert read(file)["format_version"] == 1


def test_the_codes_of_nomp_are_what_goes_on_the_air(small, rng, tmp_path):
    estimator = torchce.NOMP(small, overhead=5)
    export_design(estimator, tmp_path / "nomp.npz")
    arrays = read(tmp_path / "nomp.npz")
    (sent,) = estimator(torchce.sample_paths(small, 1, generator=rng), 0.0, rng).soundings
    np.testing.assert_allclose(analog(arrays, "beams_combiner"), sent.combiner[0], atol=1e-6)
    np.testing.assert_allclose(2 * analog(arrays, "beams_precoder"), sent.block[0], atol=1e-6)


def test_any_module_is_exported_whole_under_names_that_matlab_takes(tmp_path):
    long = "layer" * 14
    model = nn.Sequential(nn.ModuleDict({f"{long}{n}": nn.Linear(1, 1) for n in range(2)}))
    export_design(model, tmp_path / "own.mat")
    arrays = read(tmp_path / "own.mat")
    exported = sorted(float(value) for name, value in arrays.items() if name.startswith("x0_"))
    assert exported == sorted(each.item() for each in model.parameters())
