"""The look that every figure shares. No global state of Matplotlib is touched."""

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchce.study.scoring.colours import distinct_colours

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay apart for colour-blind readers; markers help in greyscale.
_STYLES = {
    "closed_loop": ("#0072B2", "o"),
    "paper": ("#0072B2", "o"),
    "known_count": ("#56B4E9", "s"),
    "random_uplink": ("#CC79A7", "D"),
    "omp": ("#D55E00", "^"),
    "swomp": ("#E69F00", "v"),
    "full_aperture": ("#009E73", "P"),
    "full_aperture_known_count": ("#66C2A5", "X"),
    "nomp": ("#AA3377", "d"),
    "adaptive": ("#4B0092", "*"),
    "tracker": ("#117733", "o"),
    "ls": ("#999999", "<"),
    "lmmse": ("#8C510A", ">"),
    "gmm": ("#808000", "h"),
    "gmm_cdl": ("#808000", "h"),
    "nomp_4beams": ("#EE6677", "D"),
    "adaptive_4beams": ("#8F6FE8", "P"),
    "ls_4beams": ("#555555", "v"),
    "lmmse_4beams": ("#D8B365", "^"),
    "gmm_4beams": ("#BBCC33", "p"),
    "diffusion_cdl": ("#0099BB", "s"),
    "shared_support_sbl": ("#44AA99", "8"),
    "unfolded": ("#CC3311", "o"),
    "ping_pong": ("#332288", "o"),
    "ping_pong_3bit": ("#33BBEE", "s"),
    "fixed_beams": ("#EE7733", "^"),
    "nomp_bound": ("#D8A0C0", "1"),
    "adaptive_bound": ("#A080D0", "2"),
    "bound": ("#000000", "x"),
    "full_aperture_bound": ("#777777", "+"),
    "perfect": ("#000000", "x"),
}
LEGEND: dict[str, Any] = {"loc": "outside upper center", "frameon": False, "fontsize": 9}


def new_figure(width: float, height: float) -> "Figure":
    """An empty figure, in inches, that needs no display."""
    from matplotlib.figure import Figure  # A slow import, which workers do not need.

    return Figure((width, height), layout="constrained")


def styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A marker and a colour of its own for each curve.

    A built-in scheme looks the same in every figure, unless an earlier curve has its colour.
    """
    names = list(dict.fromkeys(names))
    pairs: dict[str, tuple[str, str]] = {}
    for name in names:
        if name in _STYLES and all(_STYLES[name][0] != colour for colour, _ in pairs.values()):
            pairs[name] = _STYLES[name]
    others = [name for name in names if name not in pairs]
    colours = distinct_colours(len(others), [colour for colour, _ in pairs.values()])
    pairs |= zip(others, zip(colours, itertools.cycle("hp8sD^v")), strict=True)
    common = {"linewidth": 1.3, "markersize": 4.5}
    return {name: {"color": pairs[name][0], "marker": pairs[name][1], **common} for name in names}


def literal(text: str) -> str:
    """Escapes a user's text, so that Matplotlib does not typeset it as mathematics."""
    return text.replace("$", r"\$")


def save(figure: "Figure", folder: Path, name: str) -> list[str]:
    """Writes a PNG, and a PDF with the TrueType fonts that publishers ask for."""
    import matplotlib

    files = [f"{name}.png", f"{name}.pdf"]
    with matplotlib.rc_context({"pdf.fonttype": 42}):
        for file in files:
            figure.savefig(folder / file, dpi=130)
    return files
