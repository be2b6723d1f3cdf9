"""What is measured on each link of a batch. NaN marks a link that a quantity does not cover."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchce.channel.factors import Channel, Factored
from torchce.channel.impairments import ImpairedPaths
from torchce.channel.paths import Paths
from torchce.estimators.estimate import Estimate
from torchce.metrics.bound import cramer_rao_bound
from torchce.metrics.complexity import received_snr
from torchce.metrics.efficiency import spectral_efficiency
from torchce.metrics.gain import beamforming_gain, bit_error_rate
from torchce.metrics.nmse import nmse
from torchce.metrics.parameters import parameter_errors
from torchce.radio.sounding import Sounding, count_symbols
from torchce.study.settings.channels import Batch
from torchce.study.settings.keys import listed
from torchce.system import System

Scores = dict[str, Tensor]
# The metrics that score beams for data, and so have a value under perfect CSI too.
BEAM_METRICS = ("spectral_efficiency", "beamforming_gain", "bit_error_rate")


def metrics_of_run(loss: Any, metrics: Any) -> list[str]:
    """What a training run scores: the NMSE, its loss if that is a metric, and its `metrics`."""
    trained = [loss] if loss in BEAM_METRICS else []
    return list(dict.fromkeys(["nmse", *trained, *listed("metrics", metrics, required=False)]))


def score_estimate(
    estimate: Estimate,
    channel: Batch,
    system: System,
    snr_db: float | Tensor,
    metrics: Sequence[str],
    time: float = 0.0,
) -> Scores:
    """The NMSE at `time` and the paths found, and on request parameter errors and costs."""
    found = estimate.channel
    scores = {"nmse": nmse(found, channel, system, time=time, common_phase=system.hardware.drifts)}
    count = getattr(estimate, "num_paths", None)
    if count is not None and isinstance(found, Factored):
        scores["paths_found"] = count
    if soundings := getattr(estimate, "soundings", ()):
        scores["overhead"] = torch.full_like(scores["nmse"], count_symbols(soundings, system))
    paths = channel.paths if isinstance(channel, ImpairedPaths) else channel
    if "parameters" in metrics and isinstance(found, Paths) and isinstance(paths, Paths):
        errors = parameter_errors(found, paths, system)
        squares = (each.square() for each in (errors.ud_angles, errors.bs_angles, errors.delay))
        scores |= _per_path(errors.matched, *squares) | {"count_exact": errors.count == 0}
    if "cost" in metrics:
        if (bits := getattr(estimate, "feedback_bits", None)) is not None:
            scores["feedback_bits"] = bits
        for name, uplink in (("downlink_snr", False), ("uplink_snr", True)):
            if rounds := [each for each in soundings if each.uplink == uplink]:
                scores[name] = _mean_snr(channel, rounds, system, snr_db)
    return scores


def score_bound(
    estimate: Estimate,
    paths: Paths,
    system: System,
    snr_db: float | Tensor,
    metrics: Sequence[str],
    time: float = 0.0,
) -> Scores:
    """The same errors by the joint Cramér-Rao bound of the training that `estimate` sent."""
    soundings, drifts = getattr(estimate, "soundings", ()), system.hardware.drifts
    bound = cramer_rao_bound(paths, soundings, system, snr_db, time=time, common_phase=drifts)
    if "parameters" not in metrics:
        return {"nmse": bound.nmse}
    return {"nmse": bound.nmse} | _per_path(
        paths.mask, bound.ud_angles, bound.bs_angles, bound.delay
    )


def score_beams(
    found: Channel,
    true: Channel,
    system: System,
    snr_db: float | Tensor,
    metrics: Sequence[str],
    streams: int,
    qam_order: int,
) -> Scores:
    """Those of `metrics` that score the beams designed on `found`.

    Spectral efficiency comes with how far it falls short of perfect CSI on the same link.
    """
    scores = {}
    if "beamforming_gain" in metrics:
        scores["beamforming_gain"] = beamforming_gain(found, true, system)
    if "bit_error_rate" in metrics:
        scores["bit_error_rate"] = bit_error_rate(found, true, system, snr_db, qam_order)
    if "spectral_efficiency" in metrics:
        rate = spectral_efficiency(found, true, system, snr_db, streams)
        scores["spectral_efficiency"] = rate
        if found is not true:
            best = spectral_efficiency(true, true, system, snr_db, streams)
            scores["spectral_efficiency_loss"] = best - rate
    return scores


def moves(channel: Channel) -> bool:
    """Whether a channel has Doppler shifts."""
    paths = channel.paths if isinstance(channel, ImpairedPaths) else channel
    return isinstance(paths, Paths) and paths.doppler is not None


def at_time(channel: Any, time: float) -> Any:
    """The channel so many seconds after the first training symbol."""
    return channel.at(time) if moves(channel) else channel


def _mean_snr(
    channel: Batch, soundings: list[Sounding], system: System, snr_db: float | Tensor
) -> Tensor:
    """The received SNR, as a mean over the symbols of several rounds."""
    total = count_symbols(soundings, system)
    shares = [count_symbols([each], system) / total for each in soundings]
    snrs = torch.stack([received_snr(channel, each, system, snr_db) for each in soundings], 1)
    return snrs @ snrs.new_tensor(shares)


def _per_path(mask: Tensor, ud: Tensor, bs: Tensor, delay: Tensor) -> Scores:
    """Mean squares over a link's paths, in square degrees and square nanoseconds."""
    degrees = math.degrees(1) ** 2
    squares = {
        "ud_angle_error": degrees * ud.mean(-1),
        "bs_angle_error": degrees * bs.mean(-1),
        "delay_error": 1e18 * delay.to(torch.float64),
    }
    return {name: each.where(mask, 0).sum(1) / mask.sum(1) for name, each in squares.items()}
