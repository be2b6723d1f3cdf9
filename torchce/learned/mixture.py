"""A Gaussian mixture model of the channel, fitted by expectation-maximisation (EM).

This is an example to copy. It uses public names only, and each of its components is an `LMMSE`.
"""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import torch
from scipy.cluster.vq import kmeans, vq
from torch import Tensor, nn

from torchce import LMMSE, Air, Covariance, Estimate, Paths, Sounding, System, fit_covariance

# EM reads as many subcarriers of each example as fit into so many entries, and at least one.
SNAPSHOT_ENTRIES = 2**11
# EM ends when the mean change of a link's responsibilities is under the tolerance.
MOST_ITERATIONS, TOLERANCE = 20, 5e-3
# A component whose responsibility for a link is under this ignores the link.
NEGLIGIBLE = 1e-3
# A component with fewer examples than this is dropped.
FEWEST_EXAMPLES = 2


class GaussianMixture(nn.Module):
    """The posterior mean for channels from a mixture of Gaussians, `sum_c w[c] CN(0, R[c])`.

        h = sum_c p(c | y) R[c] A^H (A R[c] A^H + sigma^2 I)^-1 y,    p(c | y) ~ w[c] p(y | c)

    Each term is the estimate of an `LMMSE`, whose beams and form of covariance it shares. The
    examples need no labels: EM finds the kinds of channel among them. With one component it is
    `LMMSE`.

    Args:
        system: The link.
        channels: Examples at the scale of the links to come: `Paths`, impaired paths or a dense
            `[B, K, N_UD, N_BS]`. Keep the scored links out of them. A list of `Covariance`s is
            taken as the components, with equal weights.
        components: How many Gaussians to fit. One that gets fewer than two examples is dropped.
        overhead: Training symbols; `system.overhead` by default.
        seed: Seeds the start of EM, and the random beams, which all links share.
        tx_beams: How many transmit beams share each symbol's subcarriers and power.

    Attributes:
        gaussians: The `LMMSE` of each component.
        log_weights: The logarithms of their weights `w`.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(1, 16), ud_array=(1, 8), subcarriers=1)
        >>> rng = torch.Generator().manual_seed(0)
        >>> def draw(links, model):
        ...     return torchce.sample_cdl(system, links, model, delay_spread=0, generator=rng)
        >>> examples = torchce.Paths.cat([draw(30, "C"), draw(10, "D")])
        >>> mixture = torchce.GaussianMixture(system, examples, components=2, overhead=8)
        >>> paths = draw(2, "D")
        >>> torchce.nmse(mixture(paths, 20.0, rng).channel, paths, system) < 0.1
        tensor([True, True])
    """

    log_weights: Tensor

    def __init__(
        self,
        system: System,
        channels: Paths | Tensor | np.ndarray | list[Covariance],
        *,
        components: int = 6,
        overhead: int | None = None,
        seed: int = 0,
        tx_beams: int = 1,
    ) -> None:
        super().__init__()
        for name, value, least in (("components", components, 1), ("seed", seed, 0)):
            if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
                raise ValueError(f"{name} must be an integer of at least {least}, got {value!r}")
        if isinstance(channels, list):
            if not channels or not all(isinstance(each, Covariance) for each in channels):
                raise TypeError(
                    "channels must be Paths, impaired paths, a dense array or a list of "
                    f"Covariances, got {channels!r:.60}; Paths.cat joins several batches"
                )
            covariances, counts = list(channels), torch.ones(len(channels), dtype=torch.float64)
        else:
            shares = share_out(channels, system, components, seed)
            covariances = [fit_covariance(channels, system, weights=each) for each in shares]
            counts = shares.sum(1)
        gaussians = [
            LMMSE(system, each, overhead=overhead, seed=seed, tx_beams=tx_beams)
            for each in covariances
        ]
        first = gaussians[0]
        self.system, self.components, self.beams = system, len(gaussians), first.beams
        self.overhead, self.seed, self.tx_beams = first.overhead, first.seed, first.tx_beams
        for each in gaussians:
            each.beams = self.beams
        self.gaussians: Any = nn.ModuleList(gaussians)
        self.register_buffer("log_weights", (counts / counts.sum()).log().cpu())

    @classmethod
    def from_weights(cls, system: System, weights: Mapping[str, Tensor], **options: Any) -> Self:
        """The scheme with the covariances of a `state_dict`, as a checkpoint needs it."""
        covariances = []
        for index in range(options.get("components", 0)):
            own = {key.removeprefix(f"gaussians.{index}."): it for key, it in weights.items()}
            covariances.append(LMMSE.from_weights(system, own, overhead=1).covariance)
        return cls(system, covariances, **options)

    def forward(
        self,
        channel: Paths | Tensor,
        snr_db: float | Tensor,
        generator: torch.Generator | None = None,
        num_paths: int | Tensor | None = None,
    ) -> Estimate:
        """Sounds a batch of channels and estimates them densely. It ignores `num_paths`.

        Returns:
            An `Estimate` whose `channel` is a tensor, `[B, K, N_UD, N_BS]`.
        """
        air = Air(channel, self.system, snr_db, generator)
        air.sound(self.beams())
        return Estimate.from_air(air, self.receive(air.samples, air.noise_power, air.soundings))

    def responsibilities(
        self,
        samples: Sequence[Tensor | np.ndarray] | Tensor | np.ndarray,
        noise_power: float | Tensor | np.ndarray | None,
        soundings: Sequence[Sounding] | Sounding,
    ) -> Tensor:
        """`p(c | y)`, `[components, B]`. The arguments are those of `LMMSE.receive`."""
        evidence = [each.log_likelihood(samples, noise_power, soundings) for each in self.gaussians]
        return (torch.stack(evidence) + self.log_weights[:, None].to(evidence[0])).softmax(0)

    def receive(
        self,
        samples: Sequence[Tensor | np.ndarray] | Tensor | np.ndarray,
        noise_power: float | Tensor | np.ndarray | None,
        soundings: Sequence[Sounding] | Sounding,
    ) -> Tensor:
        """The receiver alone, as `LMMSE.receive`. It returns the channel, `[B, K, N_UD, N_BS]`."""
        shares = without_negligible(self.responsibilities(samples, noise_power, soundings))
        total: Any = 0
        for gaussian, share in zip(self.gaussians, shares, strict=True):
            if share.any():
                estimate = gaussian.receive(samples, noise_power, soundings)
                total = total + share.to(estimate.real)[:, None, None, None] * estimate
        return total


@torch.no_grad()
def share_out(examples: Any, system: System, components: int, seed: int) -> Tensor:
    """Each component's responsibility for each example, `[components, B]`. A null link has none."""
    channels, few = snapshots(examples, system)
    if len(broken := (~channels.isfinite()).nonzero()):
        raise ValueError(f"channels holds NaN or infinity, first in link {int(broken[0, 0])}")
    if not (present := channels.flatten(1).any(1)).any():
        raise ValueError("channels holds no link with any power; statistics need at least one")
    found = expectation_maximisation(channels[present], few, components, seed)
    shares = found.new_zeros(len(found), len(channels))
    shares[:, present] = found
    return shares


def expectation_maximisation(
    channels: Tensor, system: System, components: int, seed: int
) -> Tensor:
    """The responsibilities `[components, B]` at which EM comes to rest on dense channels."""
    shares = clusters(channels, min(components, max(len(channels) // FEWEST_EXAMPLES, 1)), seed)
    for _ in range(MOST_ITERATIONS):
        before = shares = without_small(shares)
        if len(shares) == 1:
            break
        # The M-step fits each component to its links, and the E-step shares the links out again.
        with warnings.catch_warnings(action="ignore"):  # Snapshots look like a wrong layout.
            covariances = [fit_covariance(channels, system, weights=each) for each in shares]
        evidence = torch.stack([each.log_likelihood(channels) for each in covariances])
        shares = without_negligible((evidence + shares.sum(1, keepdim=True).log()).softmax(0))
        if (shares - before).abs().sum(0).mean() < TOLERANCE:
            break
    return without_small(shares)


def clusters(channels: Tensor, count: int, seed: int) -> Tensor:
    """The start of EM, `[count, B]`: k-means on the log-power over delays and both ends' beams."""
    power = torch.fft.fftn(channels, dim=(1, 2, 3)).abs().double().square()
    spectra = torch.cat([power.mean(axes) for axes in ((2, 3), (1, 3), (1, 2))], 1)
    features = (spectra + 1e-3 * spectra.mean()).log().numpy(force=True)
    centres, _ = kmeans(features, count, seed=np.random.default_rng(seed))
    nearest = torch.as_tensor(vq(features, centres)[0], device=channels.device)
    return nn.functional.one_hot(nearest.long()).T.double()


def without_negligible(shares: Tensor) -> Tensor:
    """Responsibilities with zeros in place of the negligible ones, which saves their work."""
    shares = shares * (shares >= NEGLIGIBLE * shares.amax(0))
    return shares / shares.sum(0)


def without_small(shares: Tensor) -> Tensor:
    """The responsibilities of the components that have enough examples."""
    kept = shares[shares.sum(1) >= FEWEST_EXAMPLES]
    return kept if len(kept) > 1 else torch.ones_like(shares[:1])


def snapshots(examples: Any, system: System) -> tuple[Tensor, System]:
    """The examples on a few evenly spaced subcarriers, and the system that they then fit.

    A wideband channel can have millions of entries, and a few thousand tell its kind.
    """
    shape, pilots = (system.subcarriers, system.ud.antennas, system.bs.antennas), system.pilots
    count = min(max(SNAPSHOT_ENTRIES // (shape[1] * shape[2]), 1), len(pilots))
    unset: dict[str, Any] = dict.fromkeys(
        ("delay_taps", "subcarrier_smoothing", "pilot_subcarriers")
    )
    few = replace(system, subcarriers=count, cyclic_prefix=count, **unset)
    if isinstance(examples, Tensor | np.ndarray):
        if examples.shape[1:] != shape:
            raise ValueError(
                f"dense channels must have shape [links, {', '.join(map(str, shape))}] "
                f"(subcarriers, UD and BS antennas), got {list(examples.shape)}"
            )
        chosen = [pilots[len(pilots) * index // count] for index in range(count)]
        return torch.as_tensor(examples[:, chosen]), few
    if not hasattr(examples, "frequency_response"):
        raise TypeError(
            "channels must be Paths, impaired paths or a dense array, got "
            f"{type(examples).__name__}"
        )
    # Small chunks bound the memory that the paths' steering vectors take.
    starts = range(0, max(len(examples), 1), 32)
    return torch.cat([examples[at : at + 32].frequency_response(few) for at in starts]), few
