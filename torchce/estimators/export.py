"""A scheme's design as arrays, for hardware or MATLAB."""

import copy
import json
import os
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from scipy.io import savemat
from torch import Tensor, nn

from torchce.atomic_write import new_file
from torchce.estimators.checkpoint import checkpoint_entries
from torchce.estimators.closed_loop import ClosedLoopEstimator
from torchce.radio.combiners import HybridCombiner
from torchce.radio.combs import split_into_combs
from torchce.radio.phase_shifters import PhaseShifterNetwork
from torchce.radio.pilots import Pilots
from torchce.radio.precoders import Precoder
from torchce.receivers.threshold import Threshold

FORMAT_VERSION = 1
_THRESHOLD_SNR_DB = range(-20, 31)
_LONGEST_MATLAB_NAME = 63


def export_design(
    estimator: nn.Module, file: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Writes the integer phase codes, baseband matrices, pilots and threshold of a scheme.

    An analog matrix is `exp(2j pi codes / 2^phase_bits) / sqrt(antennas)`, and a slot's combiner is
    its analog matrix times its baseband. A part that is drawn afresh for each link has no arrays.
    A scheme whose `tx_beams` is above 1 also gives `beam_of_subcarrier`: which of a symbol's beams
    each subcarrier carries, from 0, or -1 if it has no pilot.

    Args:
        estimator: Any scheme. One of your own gives its tensors, and the codes of its phase
            shifters.
        file: Its name ends in `.npz` for NumPy or `.mat` for MATLAB.
        overwrite: Whether an existing file may be replaced.

    Examples:
        >>> import numpy, torchce
        >>> torchce.export_design(torchce.ClosedLoopEstimator(torchce.System()), "design.npz")
        >>> with numpy.load("design.npz") as design:
        ...     design["ud_combiner_codes"].shape  # slots, antennas, RF chains
        (22, 144, 4)
    """
    saved, suffix = checkpoint_entries(estimator), Path(file).suffix.lower()
    if suffix not in (".npz", ".mat"):
        raise ValueError(f"file must end in .npz or .mat, got {os.fspath(file)!r}")
    arrays: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "scheme": saved["scheme"],
        "system": json.dumps(saved["system"]),
        "design": json.dumps(saved["design"]),
    }
    if system := saved["system"]:
        arrays |= {"phase_bits": system["phase_bits"] or 0, "tx_power": system["tx_power"]}
        if (tx_beams := getattr(estimator, "tx_beams", 1)) > 1:
            arrays["beam_of_subcarrier"] = _beam_of_subcarrier(system, tx_beams)
    for name, value in _design(estimator):
        wide = value.float() if value.dtype == torch.bfloat16 else value  # NumPy has no such type.
        arrays[_free_name(name, arrays)] = wide.numpy(force=True)
    with new_file(file, overwrite) as stream:
        if suffix == ".mat":
            savemat(stream, arrays, do_compression=True)
        else:
            np.savez_compressed(stream, **arrays)


def _beam_of_subcarrier(system: dict[str, Any], tx_beams: int) -> np.ndarray:
    beam = np.full(system["subcarriers"], -1)
    pilots = system["pilot_subcarriers"] or range(len(beam))
    for number, comb in enumerate(split_into_combs(pilots, tx_beams)):
        beam[list(comb)] = number
    return beam


def _free_name(name: str, taken: dict[str, Any]) -> str:
    """`name`, or if MATLAB would not take it or it is taken, its start and a checksum."""
    plain = re.sub(r"\W", "_", name, flags=re.ASCII)
    plain = plain if plain[0].isalpha() else f"x{plain}"
    # `numpy.savez` has arguments of these two names.
    while plain in (*taken, "file", "allow_pickle") or len(plain) > _LONGEST_MATLAB_NAME:
        plain = f"{plain[: _LONGEST_MATLAB_NAME - 9]}_{zlib.crc32(plain.encode()):08x}"
    return plain


@torch.no_grad()
def _design(estimator: nn.Module) -> Iterator[tuple[str, Tensor]]:
    if not isinstance(estimator, ClosedLoopEstimator):
        yield from ((name[1:], value) for name, value in _arrays("", estimator))
        return
    for name, part in estimator.named_children():
        if not name.endswith("_receiver") or name in estimator.own_parts:
            yield from _arrays(name, part)
    for name, module in estimator.ud_receiver.named_modules():
        if name.rpartition(".")[2] == "threshold":
            snr_db = torch.tensor(_THRESHOLD_SNR_DB, dtype=torch.float64, device="cpu")
            threshold = copy.deepcopy(module).cpu().double().eval()
            yield "threshold_snr_db", snr_db
            yield "threshold_factor", threshold(snr_db).expand_as(snr_db)
            break


def _arrays(name: str, part: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Built-in modules in the form that hardware takes, and any other's tensors as they are."""
    if isinstance(part, PhaseShifterNetwork):
        if part.bits is None:
            yield f"{name}_phases", part.phases
        else:
            yield f"{name}_codes", part.codes()
    elif type(part) is HybridCombiner:
        yield from _arrays(name, part.analog)
        yield f"{name}_baseband", torch.view_as_complex(part.baseband)
    elif type(part) is Precoder:
        yield from _arrays(name, part.analog)
    elif type(part) is Pilots:
        yield name, torch.view_as_complex(part.matrix)
    elif type(part) is not Threshold:
        for key, value in (*part.named_parameters("", False), *part.named_buffers("", False)):
            yield f"{name}_{key}", value
        for key, value in getattr(part, "design_arrays", dict)().items():
            yield f"{name}_{key}", value
        for key, child in part.named_children():
            yield from _arrays(f"{name}_{key}", child)
