"""A scheme with shipped weights brings the link and the channels that it was trained for."""

from collections.abc import Sequence

from omegaconf import DictConfig, OmegaConf

from torchce.learned.pretrained import pretrained
from torchce.study.scoring.catalogue import SHIPPED
from torchce.study.settings.keys import flatten
from torchce.study.settings.origin import experiment_of, named_keys, touches
from torchce.study.settings.schemes import shipped_name
from torchce.system import settings_of


def with_shipped_settings(config: DictConfig, arguments: Sequence[str]) -> DictConfig:
    """The settings of the first shipped scheme in `estimators`, for each key that no argument sets.

    An experiment or a run has its own settings. Where those or the arguments give a system that the
    weights do not fit, the scheme is refused as any checkpoint is.
    """
    if config.run is not None or experiment_of(arguments) is not None:
        return config
    chosen = config.estimators
    names = list(chosen) if OmegaConf.is_list(chosen) else [chosen]
    models = (config.schemes[it].get("model", {}) for it in map(str, names) if it in config.schemes)
    if (name := next((it for it in map(shipped_name, models) if it in SHIPPED), None)) is None:
        return config
    settings, named = dict(SHIPPED[name].settings), named_keys(arguments)
    if touches(named, "channel.file") or touches(named, "channel.model"):
        settings.pop("channel", None)  # The keys of one source have no meaning for another.
    settings["system"] = settings_of(pretrained(name).system)
    for key, value in flatten(settings).items():
        if not touches(named, key):
            OmegaConf.update(config, key, value, merge=False)
    return config
