"""A user's scheme takes the place of a built-in one of the same name.

Left to itself, Hydra would merge the two. Here, an argument with `+` or an experiment defines a new
scheme if it gives a `model._target_`, a `design`, `parts` or a `checkpoint`. Such a scheme inherits
nothing. Any other key under a built-in name changes that setting of the built-in scheme.
"""

import re
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from omegaconf import DictConfig, OmegaConf, open_dict

from torchce.study.scoring.catalogue import built_in_schemes
from torchce.study.settings.keys import flatten
from torchce.study.settings.origin import (
    experiment_of,
    experiment_settings,
    leaf_keys,
    named_keys,
    touches,
)

# These loops have always been built in, so a design or a part under their names amends them.
_FIRST_LOOPS = (
    *("closed_loop", "known_count", "random_uplink", "centred_count", "full_aperture"),
    *("full_aperture_known_count", "bound", "full_aperture_bound", "perfect"),
)


def drop_shadowed_schemes(arguments: Sequence[str]) -> list[str]:
    """Removes each built-in scheme whose name the arguments take, as `+schemes.ls.design...`."""
    ours = [each for each in arguments if re.match(r"\+*schemes[.=]", each)]
    added = named_keys(each for each in ours if each.startswith("+"))
    changed = named_keys(each for each in ours if not each.startswith("+"))
    forced = named_keys(each for each in ours if each.startswith("++"))
    removals = []
    for name, scheme in built_in_schemes().items():
        values = flatten(asdict(scheme), f"schemes.{name}.")
        # Hydra refuses to add a key that has a value, and `++` amends wherever that can work.
        clash = any(values.get(each[1:].partition("=")[0]) is not None for each in ours)
        keys = _inside(name, added if scheme.model else [it for it in added if it not in forced])
        # A key that is changed without `+` must exist, so it is the built-in scheme's.
        amends = any(not touches(keys, key) for key in _inside(name, changed))
        if clash or (_defines(name, keys) and not amends):
            removals.append(f"~schemes.{name}")
    return [*(each for each in removals if each not in arguments), *arguments]


def with_own_schemes(config: DictConfig, arguments: Sequence[str]) -> DictConfig:
    """The config without what the experiment's own schemes have inherited from built-in ones."""
    defined = experiment_settings(experiment_of(arguments)).get("schemes", {})
    named, built_in = named_keys(arguments), built_in_schemes()
    for name in defined.keys() & built_in.keys() & config.schemes.keys():
        if _defines(name, leaf_keys(defined[name])):
            merged: Any = OmegaConf.to_container(config.schemes[name])
            own = OmegaConf.merge(defined[name], _only(merged, _inside(name, named)))
            with open_dict(config):
                del config.schemes[name]
                config.schemes[name] = own
    return config


def _defines(name: str, keys: Sequence[str]) -> bool:
    """Whether these keys define a new scheme, and do not merely change the built-in one."""
    kinds = [] if name in _FIRST_LOOPS else ["design", "parts", "checkpoint"]
    wanted = tuple(f"{kind}." for kind in (*kinds, "model._target_"))
    return any(f"{key}.".startswith(wanted) for key in keys)


def _inside(name: str, keys: Sequence[str]) -> list[str]:
    prefix = f"schemes.{name}."
    return [key.removeprefix(prefix) for key in keys if key.startswith(prefix)]


def _only(config: dict[str, Any], keys: Sequence[str]) -> DictConfig:
    part = OmegaConf.create()
    for key, value in flatten(config).items():
        if touches(keys, key):
            OmegaConf.update(part, key, value)
    return part
