"""What training minimises: one of the built-in losses, or a class or function of the user's."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from torchce.channel.factors import Channel, Factored, factorise
from torchce.estimators.estimate import Estimate
from torchce.metrics.efficiency import spectral_efficiency
from torchce.metrics.gain import beamforming_gain
from torchce.metrics.nmse import mean_power, nmse
from torchce.radio.sounding import training_time
from torchce.study.scoring.scores import at_time
from torchce.study.settings.channels import Batch
from torchce.study.settings.schemes import to_double
from torchce.study.settings.seeds import seed_for
from torchce.study.settings.targets import build_target, load_target
from torchce.study.training.config import TrainConfig
from torchce.study.training.residual import residual_share
from torchce.system import System

# Keeps the logarithm and the root differentiable for a link that scores exactly 0.
_FLOOR = 1e-12


class Loss(nn.Module):
    """The loss that `config.loss` names.

    Attributes:
        own: The user's loss, if there is one. The parameters of a module learn with the scheme's.
    """

    def __init__(self, config: TrainConfig, system: System) -> None:
        super().__init__()
        self._name, self._system, self._streams = config.loss, system, config.streams
        self.own = _own_loss(config) if isinstance(config.loss, dict) else None

    def forward(
        self, result: Estimate, channel: Batch, snr_db: float | Tensor, time: float
    ) -> Tensor:
        """The loss of each link, `[B]`, with both channels taken at `time`."""
        name, system = self._name, self._system
        if name == "residual":
            return _decibels(residual_share(result, system))
        if self.own is not None or name in ("spectral_efficiency", "beamforming_gain"):
            found, true = at_time(result.channel, time), at_time(channel, time)
            if self.own is not None:
                return _per_link(_call(self.own, found, true, system, snr_db, result), len(true))
            if name == "spectral_efficiency":
                return -spectral_efficiency(found, true, system, snr_db, self._streams)
            # In the mean of the gain itself, the strongest links would outweigh the rest.
            return -(beamforming_gain(found, true, system) + _FLOOR).sqrt()
        error = self._nmse(result.channel, channel, time)
        if name == "mse":
            return error * mean_power(at_time(channel, time), system)
        if name == "both_rounds" and hasattr(result, "first_round"):
            # The final error hardly depends on the first round's beams, once they find a path.
            end = training_time(result.soundings[:1], system)
            return (_decibels(self._nmse(result.first_round, channel, end)) + _decibels(error)) / 2
        # This is also the validation loss of `loss=prior`, whose steps make no estimate.
        return _decibels(error)

    def _nmse(self, found: Channel, true: Batch, time: float) -> Tensor:
        return nmse(found, true, self._system, time=time, common_phase=self._system.hardware.drifts)


def prior_loss(estimator: nn.Module, channel: Batch, generator: torch.Generator) -> Tensor:
    """The loss of each link under `loss=prior`, which the scheme computes from channels alone."""
    own: Any = estimator.prior_loss
    return _per_link(own(channel, generator), len(channel))


def _own_loss(config: TrainConfig) -> Callable:
    loss = load_target("loss", config.loss)
    if not isinstance(loss.func, type):
        return loss
    torch.manual_seed(seed_for(config.seed, "loss"))
    built = build_target("loss", config.loss, object)
    if not callable(built):
        raise TypeError(f"loss._target_ must be callable, but a {type(built).__name__} is not")
    if isinstance(built, nn.Module) and config.precision == "double":
        to_double(built)
    return built


def _call(
    loss: Callable,
    estimate: Channel,
    channel: Batch,
    system: System,
    snr_db: float | Tensor,
    result: Estimate,
) -> Any:
    """Gives the loss the arguments that it names, or else calls it as one of PyTorch's."""
    names = inspect.signature(loss.forward if isinstance(loss, nn.Module) else loss).parameters
    if "estimate" not in names and "result" not in names:
        found, true = _as_real_pairs(estimate, channel, system)
        return loss(found, true)
    offered = {
        "estimate": estimate,
        "channel": channel,
        "system": system,
        "snr_db": snr_db,
        "result": result,
    }
    return loss(**{name: value for name, value in offered.items() if name in names})


def _as_real_pairs(estimate: Channel, channel: Batch, system: System) -> list[Tensor]:
    """Both as `[B, K, N_UD, N_BS, 2]`, on the subcarriers that the estimate covers."""
    found = factorise(estimate, system, warn=False)
    true = factorise(channel, system, found.gain.dtype).at(found.subcarriers)
    pairs = ((found, estimate), (true, channel))
    dense = (it.dense() if isinstance(source, Factored) else it.ud for it, source in pairs)
    return [torch.view_as_real(each.resolve_conj()) for each in dense]


def _per_link(loss: Any, links: int) -> Tensor:
    """A loss of the whole batch counts for each link; one of each entry is averaged by link."""
    if not isinstance(loss, Tensor) or not loss.is_floating_point():
        found = loss.dtype if isinstance(loss, Tensor) else type(loss).__name__
        raise TypeError(f"the loss must be a real tensor, got {found}")
    if loss.ndim and len(loss) != links:
        raise ValueError(
            f"the loss must be one number, or have a first axis of {links} links, got the shape "
            f"{list(loss.shape)}"
        )
    return loss.reshape(links, -1).mean(1) if loss.ndim else loss.expand(links)


def _decibels(error: Tensor) -> Tensor:
    """In decibels, a link that fails weighs no more than one that does well."""
    return 10 * (error + _FLOOR).log10()
