"""Colours that tell any number of curves apart."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

# From the palettes of Paul Tol and of Okabe and Ito, which suit colour-blind readers.
_PALETTE = ("#0072B2", "#D55E00", "#117733", "#882255", "#999933", "#332288", "#44AA99", "#CC6677")
# The eye's sensitivity to red, green and blue, and the least distance that it sees at a glance.
_WEIGHTS, _CLEARLY_APART = np.sqrt([2, 4, 3]), 130


def distinct_colours(count: int, taken: Sequence[str] = ()) -> list[str]:
    """`count` colours as `#RRGGBB`, which differ from each other and from those `taken`.

    Each is the first of the palette that is clearly apart from all so far. Failing that, it is the
    farthest from them on a grid of colours that are dark enough for a white page.
    """
    levels = np.linspace(20, 210, 5 + math.ceil((count + len(taken)) ** (1 / 3))).round()
    grid = [rgb for rgb in itertools.product(levels, repeat=3) if sum(rgb) < 480]
    candidates = np.array([*map(_rgb, _PALETTE), *grid])
    nearest = np.full(len(candidates), np.inf)
    colours = list(taken)
    for index in range(len(taken) + count):
        if index >= len(taken):
            (clear,) = np.nonzero(nearest[: len(_PALETTE)] > _CLEARLY_APART)
            colours.append(_hex(candidates[clear[0] if len(clear) else nearest.argmax()]))
        distance = np.linalg.norm((candidates - _rgb(colours[index])) * _WEIGHTS, axis=1)
        nearest = np.minimum(nearest, distance)
    return colours[len(taken) :]


def lighter(colour: str) -> str:
    """The colour with 30% of white."""
    return _hex(0.7 * _rgb(colour) + 0.3 * 255)


def _rgb(colour: str) -> np.ndarray:
    return np.array(list(bytes.fromhex(colour.removeprefix("#"))), dtype=float)


def _hex(rgb: np.ndarray) -> str:
    return "#" + bytes(round(level) for level in rgb).hex().upper()
