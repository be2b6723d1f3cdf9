"""Spectral efficiency, and the PCA hybrid beamformers that it uses (Section VI-A)."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchce.channel.factors import Channel, Factors, factorise, precision
from torchce.checks import check_integer
from torchce.linalg.regularised import identity_like, soft_root
from torchce.metrics.band import in_precision, mean_over_band, noise_of
from torchce.metrics.beamforming import AnalogStage, HybridDesign, pca_beams
from torchce.system import System, check_system


class Beamformers(NamedTuple):
    """The hybrid precoder `F[k] = F_RF F_BB[k]` and the hybrid combiner `W[k] = W_RF W_BB[k]`.

    Attributes:
        analog_precoder: `F_RF`, `[B, N_BS, RF chains]`, with entries of modulus `1 / sqrt(N_BS)`.
        digital_precoder: `F_BB`, `[B, K, RF chains, streams]`.
        analog_combiner: `W_RF`, `[B, N_UD, RF chains]`, with entries of modulus `1 / sqrt(N_UD)`.
        digital_combiner: `W_BB`, `[B, K, RF chains, streams]`.
    """

    analog_precoder: Tensor
    digital_precoder: Tensor
    analog_combiner: Tensor
    digital_combiner: Tensor

    @property
    def precoder(self) -> Tensor:
        """`F`, `[B, K, N_BS, streams]`. Its streams share a total power of 1 by water-filling."""
        return self.analog_precoder[:, None] @ self.digital_precoder

    @property
    def combiner(self) -> Tensor:
        """`W`, `[B, K, N_UD, streams]`. Its columns are orthonormal, so the noise stays white."""
        return self.analog_combiner[:, None] @ self.digital_combiner


def hybrid_beamformers(
    estimate: Channel, system: System, snr_db: float | Tensor, streams: int = 2
) -> Beamformers:
    """The downlink precoder and combiner that `spectral_efficiency` designs on an estimate.

    Each analog stage takes the phases of the principal components of all subcarriers' fully
    digital beams. Its phases are not quantised. An RF chain or a stream that the estimate leaves
    unused has a column of zeros. The result is differentiable.

    Args:
        estimate: What they are designed on, as any kind of channel.
        system: The link.
        snr_db: Of the data; a finite number, or `[B]`.
        streams: Data streams, as in `spectral_efficiency`.

    Examples:
        >>> import torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 2), subcarriers=16)
        >>> beams = torchce.hybrid_beamformers(torchce.sample_paths(system, 3), system, 10.0)
        >>> beams.analog_precoder.shape, beams.combiner.shape
        (torch.Size([3, 16, 4]), torch.Size([3, 16, 8, 2]))
    """
    streams = _checked_streams(streams, system)
    found = factorise(estimate, system, warn=False)
    design = _design(found, system, noise_of(snr_db, found), streams)
    precoder = design.precoder * soft_root(design.power)[:, :, None]
    stages = (
        *_two_stages(design.bs, precoder, system.bs_rf_chains, streams),
        *_two_stages(design.ud, design.combiner, system.ud_rf_chains, streams),
    )
    return Beamformers(*(stage.to(precision(estimate)) for stage in stages))


def spectral_efficiency(
    estimate: Channel, channel: Channel, system: System, snr_db: float | Tensor, streams: int = 2
) -> Tensor:
    """`mean_k log2 det(I + R_n^-1 W^H H F F^H H^H W / N_s)` for each link.

    `F` and `W` are the `hybrid_beamformers` of `estimate`, and `H` is `channel`, as in Section VI-A
    of Liao et al. (IEEE Trans. Communications, 2019). For perfect CSI, pass the channel as its own
    estimate. As in the paper's equation, data is sent with unit power, whatever `system.tx_power`
    the pilots had.

    It is differentiable. An estimate that covers only some subcarriers is designed and scored on
    those, and an empty one scores 0. A subcarrier that is not among `system.pilot_subcarriers`, and
    on which the channel is null, is left out.

    Args:
        estimate: What the beamformers are designed on, as any kind of channel.
        channel: The true channel.
        system: The link.
        snr_db: Of the data; a finite number, or `[B]`.
        streams: Data streams `N_s`, at most the RF chains of either array. The default becomes 1
            where an array has one RF chain.

    Returns:
        Each link's rate in bit/s/Hz, `[B]`.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> boresight = torch.zeros(1, 1, 2)
        >>> paths = torchce.Paths(torch.ones(1, 1), torch.zeros(1, 1), boresight, boresight)
        >>> rate = torchce.spectral_efficiency(paths, paths, system, snr_db=0.0, streams=1)
        >>> round(rate.item(), 2)  # log2(1 + 16 * 16)
        8.01
    """
    streams = _checked_streams(streams, system)

    def rate(found: Factors, true: Factors, noise_power: Tensor) -> Tensor:
        design = _design(found, system, noise_power, streams)
        true = in_precision(true, torch.complex128)
        received = design.ud.basis[:, None].mH @ true.ud
        transmitted = true.bs.mH @ design.bs.basis[:, None]
        between_chains = (received * true.gain[:, :, None]) @ transmitted
        link = design.combiner.mH @ between_chains @ design.precoder
        snr = (link * (design.power / noise_power[:, None, None])[:, :, None]) @ link.mH
        return torch.linalg.slogdet(identity_like(snr) + snr).logabsdet / math.log(2)

    return mean_over_band(rate, estimate, channel, system, snr_db)


def _checked_streams(streams: int, system: System) -> int:
    check_system(system)
    chains = min(system.ud_rf_chains, system.bs_rf_chains)
    return min(check_integer("streams", streams, 1, max(chains, 2)), chains)


def _design(found: Factors, system: System, noise_power: Tensor, streams: int) -> HybridDesign:
    if not (noise_power > 0).all():
        raise ValueError("snr_db must be finite: without noise, spectral efficiency is infinite")
    return pca_beams(in_precision(found, torch.complex128), system, noise_power, streams)


def _two_stages(
    analog: AnalogStage, beams: Tensor, rf_chains: int, streams: int
) -> tuple[Tensor, Tensor]:
    """The analog and the digital matrix whose product is `analog.basis @ beams`, at full size."""
    scale = math.sqrt(analog.weights.shape[1])
    digital = torch.linalg.solve_triangular(analog.triangle[:, None], beams, upper=True) * scale
    spare_chains, spare_streams = rf_chains - digital.shape[2], streams - digital.shape[3]
    return (
        pad(analog.weights / scale, (0, spare_chains)),
        pad(digital, (0, spare_streams, 0, spare_chains)),
    )
