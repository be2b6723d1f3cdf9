"""The figures of a validation: NMSE against SNR, and each scheme's beam patterns."""

from collections import defaultdict

import torch
from matplotlib.figure import Figure
from torch import Tensor

from torchce.channel.steering import angles_to_direction, array_response
from torchce.radio.sounding import Sounding, whitener
from torchce.study.scoring.colours import distinct_colours
from torchce.study.training.config import LEARNED
from torchce.study.training.report import mean_db, median_db
from torchce.study.training.trials import HeldOutScores
from torchce.system import System

_ANGLES_DEG = range(-90, 91, 3)
_RANGE_DB = 12
_BEAMS = ("BS transmit", "UD receive", "BS receive")


def nmse_against_snr(scores: dict[str, HeldOutScores]) -> Figure:
    """The median and the mean of every scheme."""
    figure = Figure((8, 3.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, title, curve in zip(panels, ("Median", "Mean"), (median_db, mean_db), strict=True):
        axes.set_prop_cycle(color=distinct_colours(len(scores)))
        for name, each in scores.items():
            style = {"marker": "o", "zorder": 3} if name == LEARNED else {"marker": "x", "ls": "--"}
            axes.plot(each.snr_db, curve(each), label=name, **style)
        axes.set(title=title, xlabel="SNR (dB)", xticks=scores[LEARNED].snr_db)
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("NMSE (dB)")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def beam_patterns(scores: dict[str, HeldOutScores], system: System) -> Figure:
    """A column for each scheme and a row for each of its beams, on one scale."""
    figure = Figure((2 * len(scores) + 1.6, 6.2))
    spacing = {"left": 0.9 / figure.get_figwidth(), "right": 0.98, "bottom": 0.08, "top": 0.95}
    panels = figure.subplots(
        len(_BEAMS), len(scores), sharex=True, sharey=True, squeeze=False, gridspec_kw=spacing
    )
    angles = torch.tensor(_ANGLES_DEG, dtype=torch.float32, device="cpu").deg2rad()
    directions = angles_to_direction(torch.cartesian_prod(angles, angles))
    ticks = (-60, 0, 60)
    for column, (name, each) in zip(panels.T, scores.items(), strict=True):
        gains = beam_gains(each.soundings, system, directions)
        for axes, beam in zip(column, _BEAMS, strict=True):
            gain = gains.get(beam, directions[:, 0] * torch.nan).view(len(angles), -1).T
            gain_db, extent = 10 * gain.clamp_min(1e-6).log10().numpy(), (-91.5, 91.5) * 2
            image = axes.imshow(
                gain_db, "RdBu_r", vmin=-_RANGE_DB, vmax=_RANGE_DB, origin="lower", extent=extent
            )
        column[0].set(title=name, xticks=ticks, yticks=ticks)
        column[-1].set_xlabel("azimuth (°)")
    for axes, beam in zip(panels[:, 0], _BEAMS, strict=True):
        axes.set_ylabel(f"{beam}\nelevation (°)")
    figure.colorbar(image, ax=panels, label="gain over one antenna (dB)", shrink=0.6, pad=0.02)
    return figure


def beam_gains(
    soundings: tuple[Sounding, ...], system: System, directions: Tensor
) -> dict[str, Tensor]:
    """The power gain towards `directions [N, 2]`, as a mean over symbols or whitened outputs.

    The uplink's transmit beams are left out, because they follow each link's own paths. So are the
    later rounds in a direction, unless all links share their beams.
    """
    ud, bs = (array_response(directions, end) for end in (system.ud, system.bs))
    gains: dict[str, list[Tensor]] = defaultdict(list)
    for sounding in soundings:
        is_first = ("BS receive" if sounding.uplink else "UD receive") not in gains
        if not is_first and max(len(sounding.block), len(sounding.combiner)) > 1:
            continue
        combiner = sounding.combiner @ whitener(sounding.combiner).mH
        if sounding.uplink:
            gains["BS receive"].append(_mean_gain(combiner, bs.conj()))
        else:
            gains["UD receive"].append(_mean_gain(combiner, ud))
            gains["BS transmit"].append(_mean_gain(sounding.block.flatten(3), bs) / system.tx_power)
    return {beam: torch.stack(rounds).mean(0) for beam, rounds in gains.items()}


def _mean_gain(weights: Tensor, responses: Tensor) -> Tensor:
    """The mean of `|w^H a|^2` over the columns `w` of `weights [..., antennas, columns]`."""
    rows = weights.mT.flatten(0, -2)
    covariance = (rows.mT @ rows.conj() / len(rows)).to(responses)
    return (responses.conj() * (covariance @ responses)).sum(0).real
