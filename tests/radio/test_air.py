import pytest
import torch

from torchce import sample_paths
from torchce.channel.factors import factorise
from torchce.draw import Draw
from torchce.radio.propagation import noise_power_at, sound, zadoff_chu
from torchce.radio.sounding import Sounding, whitener

CPU = torch.device("cpu")


@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("blocks", [1, 5])
def test_sounding_is_the_papers_equation_with_dense_matrices(small, rng, uplink, dense, blocks):
    draw = Draw(2, torch.complex128, CPU, rng)
    paths = sample_paths(small, 2, 3, generator=rng, dtype=draw.dtype)
    matrices = paths.frequency_response(small)
    h = matrices.mT if uplink else matrices
    combiner, block = draw.normal(5, h.shape[2], 3), draw.normal(blocks, h.shape[3], 4)
    channel = factorise(matrices if dense else paths, small)
    samples = sound(channel, Sounding(block, combiner, uplink), torch.zeros(2).double(), draw)
    torch.testing.assert_close(samples, combiner.mH[:, None] @ h[:, :, None] @ block[:, None])


def test_noise_has_the_combiners_covariance_and_is_fresh_in_each_slot(small, rng):
    draw = Draw(1500, torch.complex64, CPU, rng)
    combiner = draw.normal(2, small.ud.antennas, 3)[:1] / 7
    combiner[..., 1] += 1j * combiner[..., 0]
    silent = factorise(sample_paths(small, draw.batch, 0, generator=rng), small)
    sounding = Sounding(draw.normal(1, small.bs.antennas, 2), combiner)
    noise = sound(silent, sounding, noise_power_at(-3.0103, draw), draw)
    expected = 2 * torch.block_diag(*(combiner.mH @ combiner)[0])
    torch.testing.assert_close(
        noise.movedim(-1, 0).reshape(-1, 6).T.cov(), expected, atol=0.06, rtol=0
    )


def test_whitening_gives_orthonormal_outputs_and_survives_a_repeated_one(rng):
    combiner = torch.randn(2, 9, 3, generator=rng, dtype=torch.complex64)
    white = whitener(combiner) @ combiner.mH
    torch.testing.assert_close(white @ white.mH, torch.eye(3).cfloat().expand(2, 3, 3))
    combiner[..., 2] = combiner[..., 0]
    assert torch.linalg.matrix_norm(whitener(combiner) @ combiner.mH, 2).max() < 1.001


@pytest.mark.parametrize("length", [15, 128])
def test_the_scrambled_symbol_has_a_constant_envelope(length):
    envelope = torch.fft.ifft(zadoff_chu(length, torch.complex128, CPU), norm="ortho").abs()
    torch.testing.assert_close(envelope, torch.ones_like(envelope))


@pytest.mark.parametrize("snr_db", [torch.nan, -torch.inf, torch.tensor([0, torch.nan]), [1, 2, 3]])
def test_a_bad_snr_is_refused(snr_db):
    with pytest.raises(ValueError, match="snr_db"):
        noise_power_at(snr_db, Draw(2, torch.complex64, CPU))
