"""The beam patterns of the UD's analog precoders (Fig. 4)."""

import torch
from torch import Tensor

from torchce.channel.models.sparse import sample_paths
from torchce.channel.steering import angles_to_direction, array_response
from torchce.radio.precoders import MultiBeamPrecoder, RandomPrecoder
from torchce.random_numbers import Draw
from torchce.study.evaluation.config import EvaluateConfig
from torchce.study.evaluation.figures import new_figure
from torchce.study.evaluation.plan import chosen_counts, chosen_sizes
from torchce.study.evaluation.report import report_study
from torchce.study.scoring.results import Row
from torchce.study.settings.schema import build_system
from torchce.study.settings.seeds import generator_for
from torchce.system import End

_STEP_DEG = 1.5


def beam_gain(precoder: Tensor, end: End, direction: Tensor) -> Tensor:
    """The gain over an isotropic antenna of `F_RF [antennas, chains]` in directions `[N, 2]`."""
    sent = array_response(direction, end).mT @ precoder
    return sent.abs().square().sum(-1) / precoder.abs().square().sum()


def run_beams(config: EvaluateConfig) -> list[Row]:
    """A random precoder on the first of `array_sizes`, and the multi-beam one on each."""
    system, sizes, counts = build_system(config.system), chosen_sizes(config), chosen_counts(config)
    if len(counts) > 1:
        raise ValueError(f"study=beams draws one link, so num_paths must be a number, got {counts}")
    generator = generator_for(config.seed, "beams")
    draw = Draw(1, torch.complex128, generator.device, generator)
    sector = config.channel.sector_deg
    paths = sample_paths(
        system, 1, counts[0], generator=generator, sector_deg=sector, dtype=draw.dtype
    )
    axis = torch.arange(-90, 90.1, _STEP_DEG, dtype=torch.float64, device=draw.device)
    grid, marks = torch.cartesian_prod(axis, axis), paths.ud_angles[0].rad2deg()
    angles = torch.cat([marks, grid])

    panels = {}
    designs = [("Random", RandomPrecoder, sizes[0])]
    for name, kind, size in designs + [("Multi-beam", MultiBeamPrecoder, size) for size in sizes]:
        end = system.ud._replace(array=(size, size))
        precoder = kind(end, system.phase_bits)(draw, paths.ud, paths.mask)[0]
        gain = beam_gain(precoder, end, angles_to_direction(angles.deg2rad()))
        panels[f"{name}, {size} x {size}"] = 10 * gain.log10()
    rows = [
        {
            "panel": panel,
            "path": number if number <= len(marks) else None,
            "azimuth_deg": azimuth,
            "elevation_deg": elevation,
            "gain_db": gain,
        }
        for panel, gains in panels.items()
        for number, ((azimuth, elevation), gain) in enumerate(
            zip(angles.tolist(), gains.tolist(), strict=True), 1
        )
    ]

    figure = new_figure(3.1 * len(panels) + 0.8, 3.3)
    everywhere = figure.subplots(1, len(panels), sharey=True)
    top, edge = float(torch.stack(list(panels.values())).max()), 90 + _STEP_DEG / 2
    ticks = range(-90, 91, 30)
    for axes, (panel, gains) in zip(everywhere, panels.items(), strict=True):
        pattern = gains[len(marks) :].view(len(axis), -1).T
        limits = {"extent": (-edge, edge, -edge, edge), "vmin": top - 20, "vmax": top}
        image = axes.imshow(pattern.numpy(), origin="lower", **limits)
        axes.plot(*marks.T.numpy(), "o", color="red", markerfacecolor="none", markersize=9)
        axes.set(title=panel, xlabel="Azimuth (deg)", xticks=ticks, yticks=ticks)
    everywhere[0].set_ylabel("Elevation (deg)")
    figure.colorbar(image, ax=everywhere, label="Gain (dBi)", shrink=0.8)
    report_study(config, rows, [row for row in rows if row["path"]], figure)
    return rows
