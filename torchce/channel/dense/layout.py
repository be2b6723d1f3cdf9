"""Dense channels as simulators and radios give them, brought into the form that schemes take."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchce.channel.dense.content_checks import not_a_response, subcarrier_warnings
from torchce.channel.dense.delay_profile import advanced, dense_window
from torchce.channel.dense.layout_checks import first_links, layout_warnings, warn_of_dense
from torchce.channel.dense.unused import check_pilots, without_unused
from torchce.checks import as_samples, check_boolean, check_choice
from torchce.system import System, check_system

_CHOICES = {
    "antenna_order": ("rows", "columns", "columns_from_top"),
    "subcarrier_order": ("ascending", "fft"),
    "time_of_flight": ("keep", "remove"),
}
_AXIS_NAMES = ("link", "subcarrier", "ud", "bs", "rx", "tx", "time", "tap", "complex")


@dataclass(frozen=True)
class _Layout:
    """The options of `convert_dense`, with the axes for each rank that an array may have."""

    axes: tuple[str, ...] = ("link subcarrier ud bs", "subcarrier ud bs")
    antenna_order: str = "rows"
    subcarrier_order: str = "ascending"
    time_of_flight: str = "keep"


_LAYOUTS = {
    "torchce": _Layout(),
    "sionna": _Layout(
        ("link link rx link tx time subcarrier", "link rx link tx time subcarrier"),
        antenna_order="columns_from_top",
    ),
    "deepmimo": _Layout(
        ("link rx tx subcarrier", "link rx tx subcarrier time"), time_of_flight="remove"
    ),
}


def convert_dense(
    channel: Tensor | np.ndarray,
    system: System,
    *,
    layout: str = "torchce",
    axes: str | Sequence[str] | None = None,
    antenna_order: str | None = None,
    subcarrier_order: str | None = None,
    time_of_flight: str | None = None,
    transmitter: str = "bs",
    normalize: bool = True,
) -> Tensor:
    """Converts a simulated or measured channel to `H [B, K, N_UD, N_BS]`, which schemes accept.

    It warns if the data clearly contradict the declared layout. It refuses a real array or an
    impulse response, unless `axes` declares it. Subcarriers without pilots are set to 0 if they
    hold round-off errors, NaN or meaningless values instead of the channel.

    Args:
        channel: The array. It may have all subcarriers, or only `system.pilot_subcarriers`. In that
            case the others are set to 0.
        system: The link.
        layout: A preset for those of the next four options that are `None`. It is `"torchce"`,
            `"sionna"` for Sionna PHY's OFDM channels and Sionna RT's `cfr`, or `"deepmimo"` for
            DeepMIMO's `compute_channels`.
        axes: A name for each axis, as in `"link ud bs subcarrier"`. You may write `rx` and `tx`
            instead of `ud` and `bs`. Several `link` axes are merged into one. Of a `time` axis,
            only the first step is read. A `complex` axis holds the real and the imaginary part. For
            an impulse response with one tap per sample, write `tap` instead of `subcarrier`; its
            DFT is then read in `subcarrier_order`.
        antenna_order: How antenna `(h, v)` is numbered. `"rows"` is `v * N_h + h` and `"columns"`
            is `h * N_v + v`, both with `v` counted from the bottom. `"columns_from_top"` counts `v`
            from the top.
        subcarrier_order: `"ascending"` in frequency, or `"fft"`, which starts at the carrier.
        time_of_flight: `"keep"`, or `"remove"`, which shifts each link in delay so that its paths
            lie within the cyclic prefix. This corrects both a time of flight and a receiver's
            timing offset.
        transmitter: Whether the axis `tx` belongs to the `"bs"` or the `"ud"`.
        normalize: Whether to scale each link so that its entries have a mean power of 1 on the
            non-zero subcarriers. `snr_db` is then that link's SNR.

    Returns:
        A complex tensor on the array's device. The links keep their order.

    Examples:
        >>> import torch, torchce
        >>> system = torchce.System(bs_array=(8, 4), ud_array=(2, 2), subcarriers=64)
        >>> torchce.convert_dense(torch.ones(5, 4, 32, 64), system, layout="deepmimo").shape
        torch.Size([5, 64, 4, 32])
    """
    check_system(system)
    check_choice("layout", layout, _LAYOUTS)
    check_choice("transmitter", transmitter, ("bs", "ud"))
    check_boolean("normalize", normalize)
    given = {
        "antenna_order": antenna_order,
        "subcarrier_order": subcarrier_order,
        "time_of_flight": time_of_flight,
    }
    chosen = {
        name: getattr(_LAYOUTS[layout], name) if value is None else value
        for name, value in given.items()
    }
    for name, value in chosen.items():
        check_choice(name, value, _CHOICES[name])

    dense = as_samples("channel", channel)
    names = _axis_names(axes, layout, dense.shape, transmitter)
    dense = _order_axes(*_as_response(dense, names, system), system)
    dense = _order_subcarriers(dense, chosen["subcarrier_order"], system)
    check_pilots(dense, system)
    dense = _order_antennas(dense, 2, system.ud_array, chosen["antenna_order"])
    dense = _order_antennas(dense, 3, system.bs_array, chosen["antenna_order"])
    sample = first_links(dense, system)
    if len(sample) and (reason := not_a_response(sample, system)):
        raise ValueError(f"read as [{', '.join(names)}], {reason}")
    messages = list(subcarrier_warnings(sample, system)) if len(sample) else []
    dense = without_unused(dense, system)
    if chosen["time_of_flight"] == "remove":
        dense = advanced(dense, dense_window(dense, system).start)
    dense = _normalized(dense) if normalize else dense
    warn_of_dense(list(dict.fromkeys(messages + layout_warnings(dense, system))))
    return dense.contiguous()


def _axis_names(
    axes: str | Sequence[str] | None, layout: str, shape: torch.Size, transmitter: str
) -> list[str]:
    """A name for each axis, with `ud` and `bs` for the ends."""
    known = _LAYOUTS[layout].axes if axes is None else (axes,)
    options = [it.replace(",", " ").split() if isinstance(it, str) else list(it) for it in known]
    names = next((names for names in options if len(names) == len(shape)), None)
    if names is None:
        source = f"layout={layout!r} has the axes" if axes is None else "axes names"
        raise ValueError(
            f"it has shape {list(shape)}, but {source} [{', '.join(map(str, options[0]))}]; set "
            f"layout to one of {', '.join(map(repr, _LAYOUTS))}, or name each axis with axes"
        )
    for name in names:
        check_choice("each of axes", name, _AXIS_NAMES)
    ends = {"tx": transmitter, "rx": "ud" if transmitter == "bs" else "bs"}
    names = [ends.get(name, name) for name in names]
    repeated = any(names.count(name) > 1 for name in ("ud", "bs", "complex"))
    if repeated or names.count("subcarrier") + names.count("tap") != 1:
        raise ValueError(
            f"axes must name the subcarrier or the tap once, and no end twice, got {axes!r}"
        )
    return names


def _as_response(dense: Tensor, names: list[str], system: System) -> tuple[Tensor, list[str]]:
    """Joins real and imaginary parts, and takes the DFT of taps. The axes' names follow."""
    if "complex" in names:
        parts = dense.unbind(names.index("complex"))
        if len(parts) != 2 or dense.imag.nan_to_num().any():
            raise ValueError(
                "the axis 'complex' must hold two real numbers, but it has "
                + ("complex ones" if len(parts) == 2 else f"size {len(parts)}")
            )
        dense = torch.complex(parts[0].real, parts[1].real)
        names = [name for name in names if name != "complex"]
    if "tap" in names:
        if not 0 < (taps := dense.shape[names.index("tap")]) <= system.subcarriers:
            raise ValueError(
                f"it has {taps} taps, but a symbol holds from 1 to subcarriers={system.subcarriers}"
            )
        dense = torch.fft.fft(dense, system.subcarriers, names.index("tap"))
        names = ["subcarrier" if name == "tap" else name for name in names]
    return dense, names


def _order_axes(dense: Tensor, names: list[str], system: System) -> Tensor:
    """`[B, subcarriers, N_UD, N_BS]`. An end with one antenna needs no axis."""
    sizes = dict(zip(names, dense.shape, strict=True))
    link = sizes["subcarrier"], sizes.get("ud", 1), sizes.get("bs", 1)
    grid = link[0] in (system.subcarriers, len(system.pilots))
    if not grid or link[1:] != (system.ud.antennas, system.bs.antennas) or not dense.numel():
        raise ValueError(
            f"it has shape {list(dense.shape)}, read as [{', '.join(names)}], but the system has "
            f"{system.subcarriers} subcarriers, {system.ud.antennas} UD and {system.bs.antennas} "
            "BS antennas; set layout, axes or transmitter, or else system.subcarriers, "
            "system.ud_array and system.bs_array"
        )
    dense = dense[tuple(0 if name == "time" else slice(None) for name in names)]
    ranks = [_AXIS_NAMES.index(name) for name in names if name != "time"]
    order = sorted(range(len(ranks)), key=lambda axis: ranks[axis])
    return dense.permute(order).reshape(-1, *link)


def _order_subcarriers(dense: Tensor, order: str, system: System) -> Tensor:
    """The whole grid, from its lowest frequency up."""
    count, whole = system.subcarriers, dense.shape[1] == system.subcarriers
    if whole and order == "ascending":
        return dense
    held = list(range(count) if whole else system.pilots)
    if order == "fft":
        held.sort(key=lambda k: (k - count // 2) % count)
    grid = dense.new_zeros(len(dense), count, *dense.shape[2:])
    return grid.index_copy_(1, torch.tensor(held, device=dense.device), dense)


def _order_antennas(dense: Tensor, axis: int, array: tuple[int, int], order: str) -> Tensor:
    """The antennas of one end, row by row from the bottom."""
    if order == "rows":
        return dense
    columns = torch.arange(math.prod(array), device=dense.device).reshape(array)
    columns = columns.flip(1) if order == "columns_from_top" else columns
    return dense.index_select(axis, columns.T.flatten())


def _normalized(dense: Tensor) -> Tensor:
    # A few links at a time, so that double precision never holds them all.
    power = torch.cat([part.to(torch.complex128).norm(dim=(2, 3)) ** 2 for part in dense.split(8)])
    entries = (power > 0).sum(1) * math.prod(dense.shape[2:])
    scale = (entries / power.sum(1).where(entries > 0, 1)).sqrt()
    return dense * scale.to(dense.real.dtype)[:, None, None, None]
