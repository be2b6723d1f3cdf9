"""Checks of the precoders, pilots and combiners that a scheme's parts return."""

from torch import Tensor

from torchce.checks import check_finite, check_shape
from torchce.random_numbers import Draw
from torchce.system import System


def precoded_block(
    analog: Tensor, pilots: Tensor, system: System, draw: Draw, *, uplink: bool
) -> Tensor:
    """`F_RF F_BB S`, `[B, antennas, symbols]`."""
    end, name = (system.ud, "uplink") if uplink else (system.bs, "downlink")
    symbols = system.uplink_symbols if uplink else system.downlink_symbols
    analog = for_links(
        f"the {name}_precoder's output",
        analog,
        draw,
        antennas=end.antennas,
        rf_chains=end.rf_chains,
    )
    pilots = for_links(
        f"the {name}_pilots' output", pilots, draw, rf_chains=end.rf_chains, symbols=symbols
    )
    check_finite(**{f"{name}_precoder": analog, f"{name}_pilots": pilots})
    return analog @ pilots


def combiner_matrix(combiner: Tensor, system: System, draw: Draw, *, uplink: bool) -> Tensor:
    """A combiner's output `[slots, antennas, streams]`, checked, in the batch's precision."""
    end, name = (system.bs, "bs_combiner") if uplink else (system.ud, "ud_combiner")
    check_shape(f"the {name}'s output", combiner, slots=None, antennas=end.antennas, streams=None)
    if not 1 <= combiner.shape[2] <= end.rf_chains:
        raise ValueError(
            f"the {name} has {combiner.shape[2]} streams, but there are {end.rf_chains} RF chains"
        )
    check_finite(**{name: combiner})
    return combiner.to(draw.device, draw.dtype).resolve_conj()


def for_links(name: str, matrix: Tensor, draw: Draw, **axes: int) -> Tensor:
    """A matrix for each link, from one for all (with or without a batch axis) or one for each."""
    if isinstance(matrix, Tensor) and matrix.shape[:-2] in ((), (1,)) and matrix.ndim >= 2:
        matrix = matrix.expand(draw.batch, *matrix.shape[-2:])
    check_shape(name, matrix, batch=draw.batch, **axes)
    return matrix.to(draw.device, draw.dtype)
