"""What the paper's array model leaves out: beam squint, antenna errors and mutual coupling."""

import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchce.channel.coupling import dipole_coupling
from torchce.channel.factors import Factors
from torchce.channel.paths import Paths
from torchce.channel.steering import phasor
from torchce.checks import check_boolean, check_integer, check_not_negative, check_shape, check_size
from torchce.random_numbers import Draw, seeded_draw
from torchce.system import End, System, check_system


@dataclass(frozen=True, eq=False)
class ImpairedPaths:
    """`diag(ud_error) C_UD H[k] C_BS diag(bs_error)`, where `H[k]` is the channel of `paths`.

    Under beam squint, subcarrier `k` sees every spatial frequency times `f_k / f_c`, with
    `f_k = f_c + (k - (K - 1) / 2) f_s / K`. The uplink channel is the transpose, errors included.

    Attributes:
        paths: The channel between ideal arrays.
        ud_error: The complex gain of each antenna of the UD, `[B, N_UD]`.
        bs_error: The same at the BS, `[B, N_BS]`.
        beam_squint: Whether the steering vectors depend on the subcarrier.
        coupling: The matrices `C_UD` and `C_BS`, which all links share, if the antennas couple.
    """

    paths: Paths
    ud_error: Tensor
    bs_error: Tensor
    beam_squint: bool = False
    coupling: tuple[Tensor, Tensor] | None = None

    @property
    def num_paths(self) -> Tensor:
        """The number of paths of each link, `[B]`."""
        return self.paths.num_paths

    @property
    def dtype(self) -> torch.dtype:
        """The precision, which is that of `paths`."""
        return self.paths.dtype

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, links: Any) -> "ImpairedPaths":
        """Some of the links. An integer gives a batch of one."""
        ud, bs = (torch.atleast_2d(error[links]) for error in (self.ud_error, self.bs_error))
        return replace(self, paths=self.paths[links], ud_error=ud, bs_error=bs)

    def at(self, seconds: float | Tensor) -> "ImpairedPaths":
        """The channel after `seconds`, as in `Paths.at`."""
        return replace(self, paths=self.paths.at(seconds))

    def to(self, *args: Any, **kwargs: Any) -> "ImpairedPaths":
        """Moves the channel to another device or precision, as in `Paths.to`."""
        paths = self.paths.to(*args, **kwargs)
        ud, bs = (error.to(paths.gain) for error in (self.ud_error, self.bs_error))
        coupling = self.coupling and (self.coupling[0].to(ud), self.coupling[1].to(bs))
        return replace(self, paths=paths, ud_error=ud, bs_error=bs, coupling=coupling)

    def factors(self, system: System, dtype: torch.dtype | None = None) -> Factors:
        """The impaired steering vectors and the gain of each path on each subcarrier."""
        check_shape("ud_error", self.ud_error, batch=len(self), ud_antennas=system.ud.antennas)
        check_shape("bs_error", self.bs_error, batch=len(self), bs_antennas=system.bs.antennas)
        ideal = self.paths.factors(
            replace(system, beam_squint=True) if self.beam_squint else system, dtype
        )
        if self.coupling is not None:
            at_ud, at_bs = (matrix.to(ideal.ud) for matrix in self.coupling)
            ideal = replace(ideal, ud=at_ud @ ideal.ud, bs=at_bs.mH @ ideal.bs)
        ud, bs = (e.to(ideal.ud)[:, None, :, None] for e in (self.ud_error, self.bs_error))
        return replace(ideal, ud=ideal.ud * ud, bs=ideal.bs * bs.conj())

    def frequency_response(self, system: System) -> Tensor:
        """The dense channel `[B, K, N_UD, N_BS]`."""
        return self.factors(system).dense()


def impair(
    paths: Paths,
    system: System,
    *,
    beam_squint: bool = False,
    gain_error_db: float = 0.0,
    phase_error_deg: float = 0.0,
    generator: torch.Generator | None = None,
    error_seed: int | None = None,
    mutual_coupling: float = 0.0,
) -> ImpairedPaths:
    """Adds antenna errors, mutual coupling and beam squint, without the receivers' knowledge.

    Each antenna gets a complex gain `e` and each array a coupling matrix `C`, so `H[k]` becomes

        diag(e_UD) C_UD H[k] C_BS diag(e_BS),  e = 10^(gain / 20) exp(j phase)

    Both are the same on all subcarriers, and in the downlink and the uplink. With beam
    squint, the spatial frequencies on subcarrier `k` are also multiplied by `f_k / f_c`, the ratio
    of its frequency to the carrier's.

    Every scheme accepts the result, and so do `nmse` and `spectral_efficiency`. `cramer_rao_bound`
    and `parameter_errors` need the ideal channel.

    Args:
        paths: The channel between ideal arrays.
        system: The link.
        beam_squint: Whether to add beam squint around `system.carrier_frequency`. For squint that
            the receivers know of, use `System(beam_squint=True)` instead.
        gain_error_db: The standard deviation of an antenna's Gaussian gain error.
        phase_error_deg: The standard deviation of an antenna's Gaussian phase error.
        generator: The source of randomness.
        error_seed: If given, all links have the same errors, in every call with this seed. By
            default each link has new errors from `generator`.
        mutual_coupling: From 0 to 1. At 1, the antennas couple as short vertical dipoles with
            matched loads do: `C = 2 (Z + I)^-1`, where `Z` is their impedance matrix over their
            radiation resistance. That is about -13 dB between neighbours at half a wavelength. A
            lower value scales the mutual impedances, for antennas that are better isolated.

    Returns:
        The impaired channel, which keeps the ideal one as `.paths`. Like `Paths`, it can be indexed
        by link, and has `len`, `at`, `to` and `frequency_response`.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> rng = torch.Generator().manual_seed(0)
        >>> paths = torchce.sample_paths(system, 2, num_paths=2, generator=rng)
        >>> impaired = torchce.impair(paths, system, phase_error_deg=5.0, generator=rng)
        >>> torchce.nmse(paths, impaired, system) < 0.05
        tensor([True, True])
    """
    if not isinstance(paths, Paths):
        raise TypeError(f"paths must be Paths, got {type(paths).__name__}")
    check_system(system)
    check_boolean("beam_squint", beam_squint)
    check_not_negative("gain_error_db", gain_error_db)
    check_not_negative("phase_error_deg", phase_error_deg)
    if (strength := check_not_negative("mutual_coupling", mutual_coupling)) > 1:
        raise ValueError(f"mutual_coupling must be from 0 to 1, got {mutual_coupling}")
    draw = Draw(len(paths), paths.dtype, paths.gain.device, generator)
    if error_seed is not None:
        draw = seeded_draw(check_integer("error_seed", error_seed, 0, 2**60))

    def errors(antennas: int) -> Tensor:
        normal = math.sqrt(2) * draw.normal(antennas)
        amplitude = 10 ** (gain_error_db / 20 * normal.real)
        error = amplitude * phasor(math.radians(phase_error_deg) * normal.imag)
        return error.to(paths.gain).expand(len(paths), -1).contiguous()

    def coupled(end: End) -> Tensor:
        check_size("a coupling matrix", rows=end.antennas, columns=end.antennas)
        return dipole_coupling(end, strength).to(paths.gain, copy=True)

    ud_error, bs_error = errors(system.ud.antennas), errors(system.bs.antennas)
    coupling = (coupled(system.ud), coupled(system.bs)) if strength else None
    return ImpairedPaths(paths, ud_error, bs_error, beam_squint, coupling)
