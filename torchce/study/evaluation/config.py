"""The keys of `evaluate.py`. docs/configuration.md describes them."""

from dataclasses import asdict, dataclass, field, is_dataclass
from typing import Any

from omegaconf import OmegaConf

from torchce.study.scoring.catalogue import EvaluatedScheme, built_in_schemes
from torchce.study.settings.origin import Origin
from torchce.study.settings.schema import ChannelConfig, CommandConfig


@dataclass
class EvaluatedChannels(ChannelConfig):
    """The keys under `channel.`, with `split`, which says which of a file's links to evaluate."""

    split: str = "all"


@dataclass
class Tracking:
    """The arguments of `sample_trajectories` for `study=tracking`.

    With a channel file, only `frames` and `frame_time` are used.
    """

    frames: int = 24
    frame_time: float = 0.01
    speed: float = 10.0
    lifetime: float = 0.5
    lengths: list[float] = field(default_factory=lambda: [20.0, 100.0])


@dataclass
class _Schemes:
    schemes: dict[str, EvaluatedScheme]


@dataclass
class EvaluateConfig(CommandConfig):
    """Everything that `evaluate.py` takes. A key typed `Any` takes one value or a list."""

    channel: EvaluatedChannels = field(default_factory=EvaluatedChannels)
    # Hydra cannot add to a dictionary of dataclasses, so new entries get their type afterwards.
    schemes: dict[str, Any] = field(default_factory=built_in_schemes)
    estimators: Any = "closed_loop"
    add: Any = None
    checkpoint: Any = None
    run: str | None = None
    trust: Any = None
    snr_db: Any = 0
    num_paths: Any = 3
    cases: dict[str, dict[str, Any]] = field(default_factory=dict)
    trials: int | None = None
    batch_size: int | None = None
    metrics: Any = "nmse"
    streams: int = 2
    workers: int | None = None
    threads: int = 1
    x_axis: str = "auto"
    intervals: bool = False
    published: Any = None
    merge: Any = None
    study: str = "sweep"
    array_sizes: Any = None
    array_paths: int = 4
    tracking: Tracking = field(default_factory=Tracking)
    origin = Origin()  # This is not a key; the command sets it.

    def __post_init__(self) -> None:
        # OmegaConf takes long over each scheme, and an unchanged built-in one needs no check.
        for name, built_in in built_in_schemes(self.channel.sector_deg).items():
            if repr(self.schemes.get(name)) == repr(asdict(built_in)):
                self.schemes[name] = built_in
        if added := {name: it for name, it in self.schemes.items() if not is_dataclass(it)}:
            typed: Any = OmegaConf.to_object(OmegaConf.merge(_Schemes, {"schemes": added}))
            self.schemes |= typed.schemes
