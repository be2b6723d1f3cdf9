"""What feeds the RF chains: the product `F_BB S` of baseband precoder and pilots (Section II-B).

A pilots part is called with a `Draw` and returns `[B or 1, RF chains, symbols]`. Its scale does
not matter, because `Air` scales the result to the transmit power.
"""

import math

import torch
from torch import Tensor, nn

from torchce.channel.steering import phasor
from torchce.checks import check_shape
from torchce.radio.state import Part, hold
from torchce.random_numbers import Draw


class RandomPilots(nn.Module):
    """The paper's `F_BB` and `S`: uniform random phases, drawn afresh for each link."""

    def __init__(self, rf_chains: int, streams: int, symbols: int) -> None:
        super().__init__()
        self.rf_chains, self.streams, self.symbols = rf_chains, streams, symbols

    def forward(self, draw: Draw) -> Tensor:
        baseband = phasor(draw.phase(self.rf_chains, self.streams))
        return baseband @ phasor(draw.phase(self.streams, self.symbols))


class Pilots(Part):
    """One matrix `[RF chains, symbols]` for every link, fixed or learnable."""

    matrix: Tensor

    def __init__(self, matrix: Tensor, *, learnable: bool = False) -> None:
        super().__init__()
        check_shape("matrix", matrix, rf_chains=None, symbols=None)
        hold(self, "matrix", matrix.to(torch.complex128), learnable)

    def forward(self, draw: Draw) -> Tensor:
        return torch.view_as_complex(self.matrix)[None]


def orthogonal_pilots(rf_chains: int, symbols: int, *, learnable: bool = False) -> Pilots:
    """The first columns of the DFT over the RF chains; its first rows if there are more symbols.

    The rows come in bit-reversed order. The multi-beam precoder gives each beam every `L`-th chain,
    and in their natural order those rows can cancel in all symbols but the first, which gives all
    paths the same pilot sequence, so that pairing could not tell them apart.
    """
    size, digits = max(rf_chains, symbols), rf_chains.bit_length()
    reversed_bits = [int(f"{chain:0{digits}b}"[::-1], 2) for chain in range(rf_chains)]
    rows = torch.tensor(reversed_bits, device="cpu").argsort().argsort()
    columns = torch.arange(symbols, dtype=torch.float64, device="cpu")
    return Pilots(phasor(-2 * math.pi / size * columns * rows[:, None]), learnable=learnable)
