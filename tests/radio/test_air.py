from dataclasses import replace

import pytest
import torch

from torchce import Air, sample_paths
from torchce.channel.factors import factorise
from torchce.radio.propagation import noise_power_at, sound, zadoff_chu
from torchce.radio.sounding import Sounding, whitener
from torchce.random_numbers import Draw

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


@pytest.fixture
def air(small, rng):
    return Air(sample_paths(small, 3, generator=rng, dtype=torch.complex128), small, 0.0, rng)


@pytest.mark.parametrize("lead", [(), (5,), (1, 5), (3, 1), (3, 5)])
def test_the_air_takes_shared_or_own_blocks_and_radiates_the_same_power(air, lead):
    block = 7 * torch.randn(*lead, 48, 2, generator=air.draw.generator)
    samples = air.uplink(block, air.draw.normal(5, 35, 4))
    assert samples.shape == (3, 24, 5, 4, 2) and air.samples[0] is samples
    power = air.soundings[0].block.abs().square().sum((2, 3)) / 2
    torch.testing.assert_close(power, torch.full_like(power, air.system.tx_power))


def test_the_air_counts_a_broadcast_once_and_an_uplink_for_each_user(small, rng):
    air = Air(sample_paths(small, 2, generator=rng), replace(small, users=2), 0.0, rng)
    air.downlink(torch.ones(35, 3), torch.ones(5, 48, 1))
    air.uplink(torch.ones(4, 48, 2), torch.ones(35, 1))
    assert air.symbols == 5 * 3 + 2 * 4 * 2


def test_the_air_counts_the_bits_that_it_carries(air):
    mask = torch.tensor([[True, True], [True, False], [False, False]])
    arrived = air.feed_back(torch.ones(3, 2, 4, dtype=torch.bool), mask)
    assert arrived.sum((1, 2)).tolist() == air.feedback_bits.tolist() == [8, 4, 0]
    air.feed_back(torch.ones(3, dtype=torch.bool))
    air.feed_back(torch.ones(3, 2), mask)
    assert air.feedback_bits.tolist() == [torch.inf, torch.inf, 1]


@pytest.mark.parametrize(
    ("block", "combiner", "message"),
    [
        ((48, 1), (35, 5), "5 streams, but the BS has 4 RF chains"),
        ((35, 1), (35, 4), "block must have shape .*ud_antennas=48"),
        ((2, 1, 48, 1), (35, 4), "block must have shape .*batch=3"),
        ((2, 48, 1), (3, 35, 4), "block must have shape .*slots=3"),
        ((48, 0), (35, 4), "block is empty"),
    ],
)
def test_a_round_that_the_hardware_cannot_make_is_refused_uncounted(air, block, combiner, message):
    with pytest.raises(ValueError, match=message):
        air.uplink(torch.ones(block), torch.ones(combiner))
    assert air.symbols == 0


def test_the_air_offers_nothing_but_its_rounds_and_its_accounts(air):
    assert {name for name in dir(air) if not name.startswith("_")} == {
        *("downlink", "uplink", "sound", "feed_back", "system", "draw", "noise_power"),
        *("soundings", "samples", "symbols", "feedback_bits", "time", "synchronised"),
    }


@pytest.mark.parametrize("uplink", [False, True])
@pytest.mark.parametrize("links", [1, 3])
@pytest.mark.parametrize("blocks", [1, 5])
@pytest.mark.parametrize("subcarriers", [None, (1, 2, 4)])
def test_the_adjoint_passes_the_inner_product_test(air, uplink, links, blocks, subcarriers):
    draw, (sending, listening) = air.draw, (48, 35) if uplink else (35, 48)
    matrices = draw.normal(blocks, sending, 2)[:links], draw.normal(5, listening, 3)[:links]
    sounding = Sounding(*matrices, uplink, subcarriers)
    channel, samples = draw.normal(6, 48, 35), draw.normal(6, 5, 3, 2)
    torch.testing.assert_close(
        (samples.conj() * sounding.apply(channel)).sum((1, 2, 3, 4)),
        (sounding.adjoint(samples).conj() * channel).sum((1, 2, 3)),
    )
