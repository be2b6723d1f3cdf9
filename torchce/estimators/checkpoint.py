"""Checkpoints: any scheme as plain values and tensors, which name no code to run."""

import inspect
import os
import warnings
import zipfile
from dataclasses import asdict, replace
from typing import Any, BinaryIO, TypeVar, overload

import torch
from torch import Tensor, nn

from torchce.atomic_write import new_file
from torchce.estimators.adaptive import AdaptiveEstimator
from torchce.estimators.calibrated import CalibratedNOMP
from torchce.estimators.closed_loop import ClosedLoopEstimator
from torchce.estimators.design import Design
from torchce.estimators.linear import LMMSE, LeastSquares
from torchce.estimators.nomp import NOMP
from torchce.estimators.omp import OMP, SWOMP
from torchce.estimators.tracker import Tracker
from torchce.system import System, settings_of

FORMAT_VERSION = 1
# What a checkpoint calls a closed loop, and a scheme whose code only its user has.
CLOSED_LOOP, OWN = "closed_loop", "own"
# Each of these keeps its keyword arguments as attributes of the same names.
_BUILT_IN: dict[str, type[nn.Module]] = {
    "omp": OMP,
    "swomp": SWOMP,
    "nomp": NOMP,
    "calibrated_nomp": CalibratedNOMP,
    "adaptive": AdaptiveEstimator,
    "tracker": Tracker,
    "ls": LeastSquares,
    "lmmse": LMMSE,
}
# The same for the classes of `torchce.learned`, which enters them here when torchce is imported.
# A class whose arguments hold data has a class method `from_weights(system, weights, **design)`.
LEARNED_SCHEMES: dict[str, type[nn.Module]] = {}
_ENTRIES = {"scheme": str, "system": dict, "design": dict, "own_parts": list, "weights": dict}
# These say only where the weights started and which of them learn.
_STARTING_POINT = ("learn", "learnable", "seed", "threshold")
# The settings of a system that a scheme's weights do not depend on.
CONDITIONS = ("beam_squint", "min_range", "max_speed", "hardware", "feedback_delay")
CODE_IS_NOT_STORED = "A checkpoint stores no code, so the loaded scheme does not meet them"

Module = TypeVar("Module", bound=nn.Module)


def save_estimator(
    estimator: nn.Module, file: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Writes a checkpoint that `load_estimator` and `evaluate.py` read.

    Args:
        estimator: Any scheme, built in or your own.
        file: Where to write. It appears whole or not at all.
        overwrite: Whether an existing file may be replaced.

    Examples:
        >>> import torchce
        >>> estimator = torchce.ClosedLoopEstimator(torchce.System())
        >>> torchce.save_estimator(estimator, "loop.ckpt")
    """
    entries = checkpoint_entries(estimator)
    with new_file(file, overwrite) as stream:
        torch.save(entries, stream)


@overload
def load_estimator(checkpoint: str | os.PathLike[str], into: None = None) -> Any: ...
@overload
def load_estimator(checkpoint: str | os.PathLike[str], into: Module) -> Module: ...
def load_estimator(checkpoint: str | os.PathLike[str], into: nn.Module | None = None) -> nn.Module:
    """Reads the scheme in a checkpoint of `train.py` or `save_estimator`.

    Args:
        checkpoint: The file. It is read with `weights_only=True`, so it cannot run code.
        into: A scheme of the same kind, system and design, which takes the weights. It is needed if
            the scheme or one of its parts is your own. Its system may differ in `hardware`,
            `feedback_delay`, `max_speed`, `min_range` and `beam_squint`.

    Returns:
        The scheme, in evaluation mode. Without `into` it is built on the CPU, and frozen;
        `requires_grad_()` lets it train on.

    Examples:
        >>> import torchce
        >>> torchce.save_estimator(torchce.NOMP(torchce.System(), overhead=24), "nomp.ckpt")
        >>> torchce.load_estimator("nomp.ckpt").overhead
        24
    """
    if not isinstance(into, nn.Module | None):
        raise TypeError(f"into must be a scheme, an nn.Module, got {type(into).__name__}")
    saved = read_checkpoint(checkpoint)
    if into is None and (saved["own_parts"] or saved["scheme"] == OWN):
        parts = ", ".join(map(str, saved["own_parts"]))
        what = f"parts of your own ({parts})" if parts else "a scheme of your own"
        raise ValueError(
            f"{checkpoint} holds {what}, but no code; build the scheme and pass it as "
            "load_estimator(checkpoint, into=scheme)"
        )
    try:
        system = System(**saved["system"])
        design = saved["design"]
        if saved["scheme"] == CLOSED_LOOP:
            design = asdict(Design(**design))
        estimator = _build(saved, system, design) if into is None else into
    except (TypeError, ValueError) as error:
        raise ValueError(f"{checkpoint} is damaged: {error}") from None
    given = _describe(estimator)
    names = {given["scheme"], saved["scheme"]}
    # A learned scheme is an example to copy, so it shares weights with a class of the user's own.
    is_copy = OWN in names and bool(names & LEARNED_SCHEMES.keys())
    if len(names) > 1 and not is_copy:
        raise ValueError(
            f"{checkpoint} holds the scheme {saved['scheme']!r}, which a "
            f"{type(estimator).__name__} is not"
        )
    if saved["system"] and given["system"]:
        _check_same(checkpoint, "system", settings_of(system), given["system"], CONDITIONS)
    if into is None and saved.get("impaired"):
        warnings.warn(
            f"{checkpoint} was saved with impairments of your own. {CODE_IS_NOT_STORED}; build the "
            "scheme on a system that has them, and pass it as into=",
            stacklevel=2,
        )
    if not is_copy:
        _check_same(checkpoint, "design", design, given["design"], ignore=_STARTING_POINT)
    _check_fit(checkpoint, saved["weights"], estimator.state_dict())
    # A new scheme takes the saved precision too; the caller's keeps its own, and its device.
    estimator.load_state_dict(saved["weights"], assign=into is None)
    return estimator.eval()


def under_conditions(estimator: nn.Module, system: System) -> nn.Module:
    """A built-in scheme with the `CONDITIONS` of `system`. Any other is returned as it is."""
    own, described = getattr(estimator, "system", None), _describe(estimator)
    if not isinstance(own, System) or described["scheme"] == OWN or described["own_parts"]:
        return estimator
    wanted = replace(own, **{name: getattr(system, name) for name in CONDITIONS})
    if wanted == own:
        return estimator
    weights = estimator.state_dict()
    rebuilt = _build(described | {"weights": weights}, wanted, described["design"])
    rebuilt.load_state_dict(weights, assign=True)
    return rebuilt.train(estimator.training)


def checkpoint_entries(estimator: nn.Module) -> dict[str, Any]:
    """What a checkpoint says of its scheme. A training run adds its own state beside these."""
    if not isinstance(estimator, nn.Module):
        raise TypeError(f"estimator must be a scheme, an nn.Module, got {type(estimator).__name__}")
    weights = estimator.state_dict()
    if fault := _first_not_finite(weights):
        raise ValueError(f"the estimator's {fault} holds NaN or infinity, so it was not saved")
    weights = {k: v.cpu() if isinstance(v, Tensor) else v for k, v in weights.items()}
    return {"torchce_format": FORMAT_VERSION, **_describe(estimator), "weights": weights}


def _describe(estimator: nn.Module) -> dict[str, Any]:
    """The scheme's name and arguments, from which `_build` makes a built-in one again."""
    kind, system = type(estimator), getattr(estimator, "system", None)
    name = next((name for name, each in (_BUILT_IN | LEARNED_SCHEMES).items() if each is kind), OWN)
    design: dict[str, Any] = {}
    own_parts: list[str] = []
    if isinstance(estimator, ClosedLoopEstimator):
        name, design, own_parts = CLOSED_LOOP, asdict(estimator.design), list(estimator.own_parts)
    elif name != OWN:
        arguments = inspect.signature(kind).parameters.values()
        keywords = [each.name for each in arguments if each.kind is each.KEYWORD_ONLY]
        design = {key: getattr(estimator, key) for key in keywords}
    link: dict[str, Any] = {"system": {}}
    if isinstance(system, System):
        link = {"system": settings_of(system), "impaired": bool(system.hardware.impairments)}
    return {"scheme": name, **link, "design": design, "own_parts": own_parts}


def _build(saved: dict[str, Any], system: System, design: dict[str, Any]) -> nn.Module:
    name = saved["scheme"]
    if name == CLOSED_LOOP:
        return ClosedLoopEstimator(system, Design(**design)).requires_grad_(False)
    if (kind := (_BUILT_IN | LEARNED_SCHEMES).get(name)) is None:
        raise ValueError(f"this torchce has no scheme {name!r}")
    if from_weights := getattr(kind, "from_weights", None):
        return from_weights(system, saved["weights"], **design).requires_grad_(False)
    return kind(system, **design).requires_grad_(False)


def read_checkpoint(file: str | os.PathLike[str]) -> dict[str, Any]:
    """All that a checkpoint holds, checked to be whole and of a format that is known here."""
    if not isinstance(file, str | os.PathLike):
        raise TypeError(f"checkpoint must be the name of a file, got {type(file).__name__}")
    if not os.path.isfile(file):
        cause = "is a folder; name a .ckpt file in it" if os.path.isdir(file) else "does not exist"
        raise FileNotFoundError(f"the checkpoint {file} {cause}")
    with open(file, "rb") as stream:
        saved = _unpack(stream, file)
    version = saved.get("torchce_format") if isinstance(saved, dict) else None
    if not isinstance(version, int) or version < 1:
        raise ValueError(
            f"{file} is a PyTorch file, but no torchce checkpoint; "
            "those come from train.py and save_estimator"
        )
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{file} has checkpoint format {version}, but this torchce reads formats up to "
            f"{FORMAT_VERSION}; upgrade torchce"
        )
    saved.setdefault("scheme", CLOSED_LOOP)
    for name, kind in _ENTRIES.items():
        if not isinstance(saved.get(name), kind):
            raise ValueError(f"{file} is damaged: it has no {name!r}")
    if fault := _first_not_finite(saved["weights"]):
        raise ValueError(f"{file} is damaged: its {fault} holds NaN or infinity")
    for name, value in saved["weights"].items():
        if isinstance(value, Tensor) and value.dtype in (torch.float16, torch.bfloat16):
            saved["weights"][name] = value.float()  # Half precision only keeps a file small.
    return saved


def _unpack(stream: BinaryIO, file: object) -> Any:
    # Both readers raise errors of many kinds on a broken file, and torch.load skips the checksums.
    try:
        with zipfile.ZipFile(stream) as archive:
            broken = archive.testzip()
    except Exception:
        raise ValueError(f"{file} is cut off, damaged or no checkpoint at all") from None
    if broken is not None:
        raise ValueError(f"{file} is damaged: the checksum of its {broken} is wrong")
    stream.seek(0)
    try:
        with warnings.catch_warnings(action="ignore"):
            return torch.load(stream, map_location="cpu", weights_only=True)
    except Exception:
        raise ValueError(
            f"{file} is no torchce checkpoint: it holds something other than tensors and plain "
            "values, and none of it was run"
        ) from None


def _first_not_finite(weights: dict[str, Any]) -> str | None:
    tensors = ((name, value) for name, value in weights.items() if isinstance(value, Tensor))
    return next((name for name, value in tensors if not value.isfinite().all()), None)


def _check_same(
    file: object, kind: str, saved: dict, given: dict, ignore: tuple[str, ...] = ()
) -> None:
    differences = [
        f"{name}={value!r}, not {given.get(name)!r}"
        for name, value in saved.items()
        if name not in ignore and value != given.get(name)
    ]
    if differences:
        raise ValueError(f"{file} was made for another {kind}: it has {'; '.join(differences)}")


def _check_fit(file: object, saved: dict[str, Any], wanted: dict[str, Any]) -> None:
    """`load_state_dict` would raise only after it has changed the weights that do fit."""

    def described(weights: dict[str, Any], name: str) -> str:
        if name not in weights:
            return "absent"
        value = weights[name]
        return f"of shape {list(value.shape)}" if isinstance(value, Tensor) else "no tensor"

    for name in {**saved, **wanted}:
        there, here = described(saved, name), described(wanted, name)
        if there != here:
            raise ValueError(
                f"{file} does not fit the scheme: {name} is {there} in the file and {here} in the "
                "scheme, which needs the parts that the saved one had"
            )
