"""What each scheme costs: the paper's Tables I to III as functions of the system (Section VI-B)."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchce.channel.factors import Channel, factorise
from torchce.checks import check_integer
from torchce.radio.propagation import noise_power_at, sound
from torchce.radio.sounding import Sounding, symbol_times
from torchce.random_numbers import Draw
from torchce.receivers.pursuit.dictionary import count_atoms
from torchce.system import System, check_system


@dataclass(frozen=True)
class Cost:
    """The cost of estimating one link, by the paper's formulas for a plain implementation.

    Attributes:
        steps: The operations of each row of Table I or II, with the constants of `O(...)` taken as
            1.
        overhead: The number of pilot symbols.
        feedback_bits: The bits that the UD feeds back so that the BS has the CSI. They are infinite
            without quantisation.
        storage: The number of real entries in the largest matrix that a receiver holds.
    """

    steps: dict[str, float]
    overhead: int
    feedback_bits: float
    storage: int

    @property
    def operations(self) -> float:
        """The sum over `steps`."""
        return sum(self.steps.values())


def closed_loop_cost(system: System, num_paths: int) -> Cost:
    """The closed loop's cost, by Table I of Liao et al. (IEEE Trans. Communications, 2019).

    The feedback is two angles for each path, or one angle if the UD has a linear array. The storage
    is the larger of the two spatially smoothed matrices. Only the pilot subcarriers are processed.

    Returns:
        A record of the total `operations`, the operations of each of the `steps`, the pilot
        `overhead`, the `feedback_bits`, and the `storage` in real numbers.

    Examples:
        >>> import torchce
        >>> from torchce.metrics.complexity import closed_loop_cost
        >>> cost = closed_loop_cost(torchce.System(), num_paths=3)
        >>> cost.overhead, cost.feedback_bits  # two angles of 10 bits for each path
        (132, 60.0)
    """
    check_system(system)
    paths, subcarriers = check_integer("num_paths", num_paths, 0), len(system.pilots)
    ud, bs = system.ud, system.bs
    ud_sub, bs_sub = math.prod(ud.sub_array), math.prod(bs.sub_array)
    downlink = _smoothed(
        ud.sub_array, system.downlink_smoothing, subcarriers * system.downlink_symbols
    )
    uplink = _smoothed(
        (*bs.sub_array, subcarriers),
        (*system.uplink_smoothing, system.subcarrier_smoothing or max(subcarriers // 2, 1)),
        system.uplink_symbols,
    )
    ud_axes, bs_axes = len(ud.axes), len(bs.axes) + 1
    groups = min(system.subcarriers // system.coherent_subcarriers, subcarriers)
    fit = paths**3 + 2 * paths**2 * subcarriers * bs_sub * system.uplink_symbols
    steps = {
        "combiners": sum(e.slots * e.antennas * e.rf_chains * (1 + e.streams) for e in (ud, bs)),
        "path count": ud_sub**3 + ud_sub**2 * system.downlink_symbols * groups,
        "downlink ESPRIT": _esprit(*downlink, paths, ud_axes) + paths**3 / 4,
        "uplink ESPRIT": _esprit(*uplink, paths, bs_axes) + bs_axes * paths**4 / 4,
        "pairing and gains": math.factorial(paths) * fit,
        "reconstruction": system.subcarriers * paths * bs.antennas * ud.antennas,
    }
    storage = 2 * max(math.prod(downlink), math.prod(uplink))
    return Cost(_floats(steps), system.overhead, _bits(system, ud_axes * paths), storage)


def omp_cost(system: System, num_paths: int, oversampling: int = 2) -> Cost:
    """The cost of OMP by the paper's Table II, with `num_paths` iterations on each subcarrier.

    This is a lower bound, because an off-grid path needs several atoms. The feedback is a grid
    index and a complex gain for each atom of each subcarrier. As in the paper, the storage is one
    measurement matrix for each subcarrier.

    Returns:
        The same record as `closed_loop_cost`.

    Examples:
        >>> import torchce
        >>> from torchce.metrics.complexity import omp_cost
        >>> omp_cost(torchce.System(), num_paths=3).feedback_bits  # 128 * 3 * (19 + 2 * 10)
        14976.0
    """
    check_system(system)
    steps, subcarriers = check_integer("num_paths", num_paths, 0), system.subcarriers
    samples, antennas, atoms = _sizes(system, oversampling)
    cubes, squares, linear = _sums(steps)
    each = {
        "measurement matrix": samples * antennas * atoms,
        "correlation": samples * atoms * steps,
        "projection": cubes + 2 * squares * samples,
        "residual": samples * linear,
        "mean square error": samples * steps,
        "reconstruction": antennas * steps,
    }
    feedback = subcarriers * (steps * math.ceil(math.log2(atoms)) + _bits(system, 2 * steps))
    total = _floats({name: subcarriers * count for name, count in each.items()})
    return Cost(total, system.overhead, feedback, 2 * subcarriers * samples * atoms)


def swomp_cost(system: System, num_paths: int, oversampling: int = 2) -> Cost:
    """The cost of SW-OMP by the paper's Table II, with `num_paths` iterations.

    This is a lower bound, because an off-grid path needs several atoms. The feedback is a grid
    index for each atom, and its complex gain on each subcarrier. The storage is the measurement
    matrix.

    Returns:
        The same record as `closed_loop_cost`.

    Examples:
        >>> import torchce
        >>> from torchce.metrics.complexity import swomp_cost
        >>> swomp_cost(torchce.System(), num_paths=3).feedback_bits  # 3 * (19 + 128 * 2 * 10)
        7737.0
    """
    check_system(system)
    steps, subcarriers = check_integer("num_paths", num_paths, 0), system.subcarriers
    samples, antennas, atoms = _sizes(system, oversampling)
    cubes, squares, linear = _sums(steps)
    total = {
        "measurement matrix": samples * antennas * atoms,
        "whitening": samples * (samples**2 + subcarriers + atoms),
        "correlation": samples * atoms * subcarriers * steps,
        "projection": cubes + 2 * subcarriers * squares * samples,
        "residual": samples * subcarriers * linear,
        "mean square error": samples * subcarriers**2 * steps,
        "reconstruction": antennas * subcarriers * steps,
    }
    feedback = steps * math.ceil(math.log2(atoms)) + _bits(system, 2 * subcarriers * steps)
    return Cost(_floats(total), system.overhead, feedback, 2 * samples * atoms)


def received_snr(
    channel: Channel, sounding: Sounding, system: System, snr_db: float | Tensor
) -> Tensor:
    """The SNR after combining, over all pilot subcarriers and slots: `[B]`, not in decibels.

        sum_{k, m} |W[m]^H H[k] X[m]|_F^2  /  E sum_{k, m} |W[m]^H N[k, m]|_F^2

    Here `X[m]` is the pilot matrix of slot `m`, `W[m]` its combiner and `N` the noise. `sounding`
    is one of an estimate's `.soundings`. The result is 0 for a link with no signal.

    Examples:
        >>> import torch, torchce
        >>> from torchce.metrics.complexity import received_snr
        >>> system = torchce.System(bs_array=(4, 4), ud_array=(4, 4), subcarriers=16)
        >>> boresight = torch.zeros(1, 1, 2)
        >>> paths = torchce.Paths(torch.ones(1, 1), torch.zeros(1, 1), boresight, boresight)
        >>> beam = torch.full((1, 1, 16, 1), 0.25 + 0j)  # of unit power, towards the boresight
        >>> received_snr(paths, torchce.Sounding(beam, beam), system, snr_db=0.0).round()
        tensor([256.])
    """
    check_system(system)
    factors = factorise(channel, system)
    gain = factors.gain
    # The air draws noise even at zero power, which must not advance the global generator.
    draw = Draw(len(gain), gain.dtype, gain.device, torch.Generator(gain.device))
    noise_power = noise_power_at(snr_db, draw)
    pilots = system.pilots if sounding.subcarriers is None else sounding.subcarriers
    (times,) = symbol_times([sounding], system)
    silence = torch.zeros_like(noise_power)
    clean = sound(factors, replace(sounding, subcarriers=pilots), silence, draw, times)
    signal = torch.view_as_real(clean).square().sum(-1).mean((1, 4)).sum((1, 2))
    signal = signal * (system.subcarriers / len(pilots))
    noise = noise_power * sounding.combiner.abs().square().sum((1, 2, 3))
    return signal / noise.where(signal > 0, 1)


def _smoothed(sizes: tuple[int, ...], shifts: tuple[int, ...], snapshots: int) -> tuple[int, int]:
    """The rows and columns of a smoothed matrix."""
    shifts = tuple(map(min, shifts, sizes))
    rows = math.prod(size - shift + 1 for size, shift in zip(sizes, shifts, strict=True))
    return rows, snapshots * math.prod(shifts)


def _esprit(rows: int, columns: int, paths: int, dimensions: int) -> float:
    """Smoothing, the real transform, the subspace and the shift-invariance equations."""
    invariance = paths**3 + 2 * paths**2 * rows + 2 * (paths + 1) * rows**2
    return 9 * rows * columns + rows * paths**2 / 4 + dimensions / 4 * invariance


def _sizes(system: System, oversampling: int) -> tuple[int, int, int]:
    """The numbers of samples on each subcarrier, of antenna pairs and of atoms."""
    antennas = system.bs.antennas * system.ud.antennas
    atoms = count_atoms(system, check_integer("oversampling", oversampling))
    return system.overhead * system.bs_rf_chains, antennas, atoms


def _sums(count: int) -> tuple[int, int, int]:
    """The sums of `i^3`, `i^2` and `i` over `count` iterations."""
    linear = count * (count + 1) // 2
    return linear**2, linear * (2 * count + 1) // 3, linear


def _bits(system: System, numbers: int) -> float:
    """The bits for so many real numbers."""
    return float(numbers * (system.feedback_bits or math.inf)) if numbers else 0.0


def _floats(steps: dict) -> dict[str, float]:
    return {name: float(count) for name, count in steps.items()}
