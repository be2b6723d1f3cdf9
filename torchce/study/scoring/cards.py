"""Curves as pictures of the size of TensorBoard's cards.

TensorBoard smooths scalars by default, which moves a curve of few points by many decibels, and it
opens the first two groups of tags. So both commands give it two groups of pictures first.
"""

from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure

from torchce.study.scoring.colours import distinct_colours

Curve = tuple[str, Sequence[float], Sequence[float], dict[str, Any]]


def card(curves: Sequence[Curve], x_title: str, y_title: str) -> Figure:
    """Each curve is a label, its `x`, its `y` and its style. The legend has its last value."""
    # TensorBoard shrinks a picture by dropping pixels, so each stroke must be two of them wide.
    figure = Figure((3.9, 2.05), dpi=200, layout="constrained")
    axes = figure.subplots()
    axes.set_prop_cycle(color=distinct_colours(len(curves)))
    small: dict[str, Any] = {"markersize": 3}
    lines = [axes.plot(x, y, **(style | small))[0] for _, x, y, style in curves]
    axes.set_xlabel(x_title, fontsize=8.5)
    axes.set_ylabel(y_title, fontsize=8.5)
    axes.tick_params(labelsize=8.5)
    axes.grid(alpha=0.3)
    labels = [f"{label[:21]}: {y[-1]:.3g}".replace("$", r"\$") for label, _, y, _ in curves]
    look: dict[str, Any] = {"fontsize": 8.5, "frameon": False, "handlelength": 1.2}
    figure.legend(lines, labels, loc="outside right upper", labelspacing=0.3, **look)
    return figure
