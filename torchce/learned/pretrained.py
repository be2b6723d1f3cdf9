"""The learned schemes by name, and the trained weights that ship with torchce."""

from pathlib import Path
from typing import Any

from torch import nn

from torchce.checks import check_choice
from torchce.estimators.checkpoint import LEARNED_SCHEMES, load_estimator
from torchce.learned.diffusion import DiffusionPrior
from torchce.learned.mixture import GaussianMixture
from torchce.learned.ping_pong import LearnedFixedBeams, PingPong
from torchce.learned.unfolded import SharedSupportSBL, UnfoldedSBL

_WEIGHTS = Path(__file__).parent / "weights"
# Each learned class under the name that its checkpoints carry, so that they load without `into=`.
_SCHEMES: dict[str, type[nn.Module]] = {
    "diffusion": DiffusionPrior,
    "gmm": GaussianMixture,
    "learned_fixed_beams": LearnedFixedBeams,
    "ping_pong": PingPong,
    "shared_support_sbl": SharedSupportSBL,
    "unfolded": UnfoldedSBL,
}
LEARNED_SCHEMES.update(_SCHEMES)


def pretrained(name: str, *, overhead: int | None = None) -> Any:
    """A learned scheme with the trained weights that ship with torchce.

    The weights were trained for one link, which is the scheme's `.system`, and for one channel
    model. The file holds only tensors and plain values, so reading it runs no code.

    Args:
        name: `"ping_pong"`, `"ping_pong_3bit"`, `"fixed_beams"`, `"diffusion_cdl"`, `"gmm_cdl"`
            or `"unfolded"`.
        overhead: Another number of pilot symbols, with new random beams. Only the two priors take
            it, because their weights do not depend on the beams.

    Returns:
        The scheme on the CPU, in evaluation mode and frozen. `requires_grad_()` lets it train on.

    Examples:
        >>> import torchce
        >>> from torchce.learned.pretrained import shipped_weights
        >>> schemes = {name: torchce.pretrained(name) for name in shipped_weights()}
    """
    shipped = shipped_weights()
    check_choice("name", name, shipped)
    scheme = load_estimator(shipped[name])
    if overhead in (None, scheme.overhead):
        return scheme
    other: nn.Module
    if isinstance(scheme, GaussianMixture):
        covariances = [each.covariance for each in scheme.gaussians]
        other = GaussianMixture(scheme.system, covariances, overhead=overhead)
        other.log_weights = scheme.log_weights
    elif isinstance(scheme, DiffusionPrior):
        other = DiffusionPrior(
            scheme.system, overhead=overhead, layers=scheme.layers, width=scheme.width
        )
        other.denoiser = scheme.denoiser
    else:
        raise ValueError(
            f"{name} was trained for overhead={scheme.overhead}, got {overhead!r}; train it for "
            f"another with torchce-train experiment={name} ++scheme.model.overhead={overhead}"
        )
    return other.eval().requires_grad_(False)


def shipped_weights() -> dict[str, Path]:
    """The checkpoint of each name that `pretrained` takes."""
    return {file.stem: file for file in sorted(_WEIGHTS.glob("*.ckpt"))}
