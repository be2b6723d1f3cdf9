"""Batches of channels from a config: random ones, or the links of a file."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchce.channel.dense.layout import convert_dense
from torchce.channel.files import Report, load_paths, read_links
from torchce.channel.impairments import ImpairedPaths, impair
from torchce.channel.models.cdl import sample_cdl
from torchce.channel.models.clusters import sample_clusters
from torchce.channel.models.sparse import sample_paths
from torchce.channel.paths import Paths
from torchce.channel.steering import phasor
from torchce.checks import check_choice
from torchce.random_numbers import Draw
from torchce.study.settings.dense import dense_name, read_dense
from torchce.study.settings.keys import listed
from torchce.study.settings.schema import ChannelConfig, options_of
from torchce.study.settings.splits import SPLITS, split_links
from torchce.system import System

Batch = Paths | ImpairedPaths | Tensor
NumPaths = int | tuple[int, int]
_MODELS: dict[str, Callable[..., Paths]] = {
    "paths": sample_paths,
    "clusters": sample_clusters,
    "cdl": sample_cdl,
}


class Channels:
    """The source that `channel.*` describes. Batches are on the CPU; move them with `.to`.

    Attributes:
        report: What was read from the file and dropped, or `None` for random channels.
        splits: The positions of a file's links in `"all"`, `"train"`, `"validation"` and `"test"`.
    """

    def __init__(
        self, config: ChannelConfig, system: System, dtype: torch.dtype = torch.complex64
    ) -> None:
        check_choice("channel.model", config.model, _MODELS)
        self._config, self._system, self._dtype = config, system, dtype
        self.report: Report | None = None
        self.splits: dict[str, Tensor] = {}
        self._links: Paths | Tensor
        if config.file is None:
            used = ["model", *options_of(_MODELS[config.model]), *options_of(impair)]
            if config.model == "cdl":
                used.append("cdl")
            self._refuse_others(used, f"channel.model={config.model} without a channel.file")
            return
        used = ["file", "validation_share", "test_share", "split_seed", "turn_arrays"]
        if (name := dense_name(config)) is not None:
            options = self._options(convert_dense)
            self._refuse_others([*used, "dense", *options], "a file of dense channels")
            self._links, self.report = read_dense(config.file, name, system, dtype, options)
            if config.turn_arrays:
                warning = "dense channels have no directions, so channel.turn_arrays does nothing"
                self.report = replace(self.report, warnings=(*self.report.warnings, warning))
        else:
            self._refuse_others([*used, *options_of(load_paths), *options_of(impair)], "a file")
            options = self._options(load_paths)
            self._links, self.report = read_links(config.file, system, dtype=dtype, **options)
        if not config.normalize:
            self.report = _with_power_warning(self.report, self._links)
        shares = config.validation_share, config.test_share
        self.splits = split_links(self.report, *shares, config.split_seed)

    def __str__(self) -> str:
        if self.report is None:
            model, letters = self._config.model, map(str, listed("channel.cdl", self._config.cdl))
            return f"random CDL-{', '.join(letters)} links" if model == "cdl" else f"random {model}"
        sizes = ", ".join(f"{len(self.splits[name]):,} {name}" for name in SPLITS[1:])
        return f"{self.report}\n  the split has {sizes} links"

    def draw(
        self, count: int, generator: torch.Generator, num_paths: NumPaths = 3, split: str = "train"
    ) -> Batch:
        """Random channels with `num_paths` paths or clusters, or random links of a file's split."""
        if self.report is None:
            return self.take(0, count, generator, num_paths)
        links = self.links(split)
        chosen = torch.randint(len(links), (count,), generator=generator, device="cpu")
        drawn = self._links[links[chosen]]
        if self._config.turn_arrays and isinstance(drawn, Paths):
            drawn = replace(drawn, ud=_turned(drawn.ud, generator), bs=_turned(drawn.bs, generator))
        return self.impaired(drawn, generator)

    def take(
        self,
        start: int,
        count: int,
        generator: torch.Generator,
        num_paths: NumPaths = 3,
        split: str = "all",
    ) -> Batch:
        """As `draw`, but a file's links come in turn from `start`, and round again at the end."""
        if self.report is not None:
            links = self.links(split)
            turn = torch.arange(start, start + count, device="cpu") % len(links)
            return self.impaired(self._links[links[turn]], generator)
        sample = _MODELS[self._config.model]
        options = self._options(sample) | {"generator": generator, "dtype": self._dtype}
        if self.uses_num_paths:
            return self.impaired(sample(self._system, count, num_paths, **options), generator)
        # A command line gives the element 38.901 as a number.
        options |= {name: str(options[name]) for name in ("bs_element", "ud_element")}
        models = listed("channel.cdl", self._config.cdl)
        if len(models) == 1:
            return self.impaired(sample(self._system, count, models[0], **options), generator)
        drawn = Paths.cat(sample(self._system, count, model, **options) for model in models)
        chosen = torch.randint(len(models), (count,), generator=generator, device="cpu")
        return self.impaired(drawn[chosen * count + torch.arange(count, device="cpu")], generator)

    def variant(self, changes: Any) -> "Channels":
        """Random channels with other values for some keys.

        The remaining keys are inherited, unless this is a file or `changes` names another model.
        """
        keys = [key for key in vars(ChannelConfig()) if key != "file"]
        if not isinstance(changes, dict) or not changes.keys() <= set(keys):
            raise ValueError(
                "fit_channel must be a mapping of keys under channel., other than file, such as "
                f"{{ud_orientation:random}}, or a list of those; got {changes!r}"
            )
        model = self._config.model
        inherits = self.report is None and changes.get("model", model) == model
        config = replace(self._config if inherits else ChannelConfig(), **changes)
        return Channels(config, self._system, self._dtype)

    def links(self, split: str) -> Tensor:
        """`splits[split]`, which must not be empty."""
        check_choice("split", split, SPLITS)
        if not len(self.splits[split]):
            raise ValueError(
                f"{self._config.file} has no link in its {split} split; use a file with more "
                "unrelated links, or change channel.validation_share and channel.test_share"
            )
        return self.splits[split]

    def mean_paths(self, split: str) -> float | None:
        """The mean number of paths of a split's links; `None` unless a file gave paths."""
        if not isinstance(self.stored, Paths):
            return None
        return round(float(self.stored.num_paths[self.links(split)].double().mean()), 2)

    @property
    def stored(self) -> Paths | Tensor | None:
        """Every link that was kept of a file."""
        return None if self.report is None else self._links

    @property
    def uses_num_paths(self) -> bool:
        """Whether `num_paths` decides what is drawn; a file and the CDL models have their own."""
        return self.report is None and self._config.model != "cdl"

    def impaired(self, channel: Paths | Tensor, generator: torch.Generator) -> Batch:
        """The channel with the squint and the antenna errors that `channel.*` asks for."""
        options = self._options(impair)
        if isinstance(channel, Tensor) or options == options_of(impair):
            return channel
        return impair(channel, self._system, generator=generator, **options)

    def _options(self, function: Callable) -> dict[str, Any]:
        return {name: getattr(self._config, name) for name in options_of(function)}

    def _refuse_others(self, used: list[str], source: str) -> None:
        for name, default in vars(ChannelConfig()).items():
            if name not in used and (value := getattr(self._config, name)) != default:
                raise ValueError(f"channel.{name}={value} has no meaning for {source}")


def _turned(directions: Tensor, generator: torch.Generator) -> Tensor:
    """`(mu, nu)`, `[B, L, 2]`, once each link's array has turned at random about its boresight."""
    draw = Draw(len(directions), directions.dtype.to_complex(), directions.device, generator)
    return torch.view_as_real(torch.complex(*directions.unbind(-1)) * phasor(draw.phase(1)))


def _with_power_warning(report: Report, links: Paths | Tensor) -> Report:
    """Warns if links that are not scaled are so far from unit power that `snr_db` misleads."""
    if isinstance(links, Paths):
        power = links.cleared().gain.abs().double().square().sum(1)
    else:
        power = torch.stack([link.abs().double().square().mean() for link in links])
    level = 10 * math.log10(max(float(power.mean()), 1e-300))
    if abs(level) <= 10:
        return report
    warning = (
        f"the links' mean power is {level:.0f} dB, but snr_db assumes 0 dB; set "
        "channel.normalize=true, or allow for it in snr_db"
    )
    return replace(report, warnings=(*report.warnings, warning))


def true_count(channel: Batch, system: System) -> Tensor:
    """The number of paths that a scheme with `known_count` is given, up to `max_paths`."""
    if isinstance(channel, Tensor):
        raise ValueError("known_count needs channels with paths; a dense channel has no count")
    return channel.num_paths.clamp_max(system.max_paths)
