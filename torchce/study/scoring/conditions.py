"""The conditions of a study in words, for the caption of a table or a plot."""

import inspect
import math
from collections.abc import Sequence
from pathlib import PurePath
from typing import Any

from torchce.channel.models.cdl import sample_cdl
from torchce.study.settings.keys import listed
from torchce.study.settings.schema import ChannelConfig, CommandConfig, build_system
from torchce.system import System

# Phrases with `{}` in place of their values. A phrase whose value is `None` is left out.
Phrases = dict[str, str | None]

_CDL_DELAY_SPREAD = inspect.signature(sample_cdl).parameters["delay_spread"].default
_PREFIXES = {-3: "n", -2: "µ", -1: "m", 0: "", 1: "k", 2: "M", 3: "G", 4: "T"}


def describe_conditions(cases: Sequence[CommandConfig]) -> str:
    """A sentence each on the channel model, the arrays, the impairments and the SNR."""
    links = [(case, build_system(case.system, own_code=False)) for case in cases]
    topics = {
        "Channels": [_channels(case.channel, system) for case, system in links],
        "Arrays": [_arrays(system) for _, system in links],
        "Impairments": [_impairments(case, system) for case, system in links],
        "SNR": [_snr(case.channel, system) for case, system in links],
    }
    return " ".join(_sentence(topic, phrases) for topic, phrases in topics.items())


def _sentence(topic: str, cases: Sequence[Phrases]) -> str:
    """Each phrase once, with all the values that it has in the cases."""
    values: dict[str, list[str]] = {phrase: [] for case in cases for phrase in case}
    for case in cases:
        for phrase, value in case.items():
            if value is not None and value not in values[phrase]:
                values[phrase].append(value)
    words = [phrase.format(_either(each)) for phrase, each in values.items() if each]
    varies = any(case != cases[0] for case in cases)
    return f"{topic}{', by case' if varies else ''}: {'; '.join(words) or 'none'}."


def _channels(channel: ChannelConfig, system: System) -> Phrases:
    spread, phrases = channel.delay_spread, Phrases()
    if channel.file is not None:
        phrases["the links of {}"] = PurePath(channel.file).name or channel.file
    elif channel.model == "cdl":
        phrases = {
            "3GPP {}": "CDL-" + "/".join(map(str, listed("channel.cdl", channel.cdl))),
            "delay spread {}": _si(_CDL_DELAY_SPREAD if spread is None else spread, "s"),
            "{} elements at the BS": _element(channel.bs_element),
            "{} elements at the UD": _element(channel.ud_element),
        }
    else:
        if channel.model == "clusters":
            phrases["random clusters of {}"] = _count(channel.rays, "ray")
            phrases["angular spread {}"] = f"{channel.angle_spread_deg:g}°"
            phrases["in the horizontal plane"] = "" if channel.horizontal else None
            if channel.k_factor_db is not None:
                phrases["Rician factor {} dB"] = f"{channel.k_factor_db:g}"
        else:
            phrases["sparse random paths"] = ""
        phrases["angles within {}"] = f"±{channel.sector_deg:g}°"
        if not channel.delay_from_range and system.subcarriers > 1:
            phrases["delays up to {}"] = _si(system.delay_spread if spread is None else spread, "s")
    return phrases | {
        "BS orientation {}": _orientation(channel.bs_orientation),
        "UD orientation {}": _orientation(channel.ud_orientation),
        "near field, from {}": _ranges(channel, system),
        "UD speed {} km/h": f"{3.6 * channel.speed:.3g}" if channel.speed else None,
    }


def _arrays(system: System) -> Phrases:
    phrases: Phrases = {}
    for name, end in (("BS", system.bs), ("UD", system.ud)):
        chains = _count(end.rf_chains, "RF chain")
        phrases[f"{name} {{}}"] = f"{end.array[0]} x {end.array[1]} with {chains}"
    pilots = system.pilot_subcarriers
    band = _count(system.subcarriers, "subcarrier")
    if system.subcarriers > 1:
        band += f" over {_si(system.bandwidth, 'Hz')}"
    return phrases | {
        "{} phase shifters": f"{system.phase_bits}-bit" if system.phase_bits else "unquantised",
        "{}": f"{band} at {_si(system.carrier_frequency, 'Hz')}",
        "pilots on {} subcarriers": None if pilots is None else str(len(pilots)),
    }


def _impairments(case: CommandConfig, system: System) -> Phrases:
    channel, hardware = case.channel, system.hardware
    own = case.system.hardware.impairments
    names = [str(each["_target_"]) for each in (own if isinstance(own, list) else [own])]
    mask = "3GPP TR 38.803" if hardware.phase_noise == "tr38803" else "a pole-zero mask"
    candidates = {
        "beam squint": (system.beam_squint, ""),
        "beam squint unknown to the receivers": (channel.beam_squint, ""),
        "carrier offset up to {}": (hardware.cfo, _si(hardware.cfo, "Hz")),
        "phase noise of {}": (hardware.phase_noise, mask),
        "{} ADCs": (hardware.adc_bits, f"{hardware.adc_bits}-bit"),
        "EVM {}": (hardware.evm, f"{100 * hardware.evm:g}%"),
        "antenna gain errors of {} dB": (channel.gain_error_db, f"{channel.gain_error_db:g}"),
        "antenna phase errors of {}": (channel.phase_error_deg, f"{channel.phase_error_deg:g}°"),
        "mutual coupling of {} times that of dipoles": (
            channel.mutual_coupling,
            f"{channel.mutual_coupling:g}",
        ),
        "feedback delay {}": (system.feedback_delay, _si(system.feedback_delay, "s")),
        "{}": (names, " and ".join(name.rpartition(".")[2] for name in names)),
    }
    return {phrase: value if present else None for phrase, (present, value) in candidates.items()}


def _snr(channel: ChannelConfig, system: System) -> Phrases:
    excess = 10 * math.log10(system.tx_power)
    offset = f"{abs(excess):.3g} dB {'more' if excess > 0 else 'less'} than the SNR shown"
    value = f"{offset} (tx_power={system.tx_power:g})" if excess else "the SNR shown"
    return {
        "before beamforming, a receive antenna sees {}": value,
        "the file's path loss comes on top": None if channel.normalize else "",
    }


def _element(element: Any) -> str:
    return "isotropic" if element == "isotropic" else f"TR {element}"


def _orientation(orientation: Any) -> str | None:
    if orientation is None or isinstance(orientation, str):
        return orientation
    if isinstance(orientation[0], list | tuple):
        return "given for each link"
    angles = zip(("yaw", "pitch", "roll"), map(math.degrees, orientation), strict=True)
    return ", ".join(f"{name} {angle:.4g}°" for name, angle in angles if angle or name == "yaw")


def _ranges(channel: ChannelConfig, system: System) -> str | None:
    if channel.ranges is None:
        return None if system.min_range is None else f"{system.min_range:.3g} m"
    near, far = map(float, channel.ranges)
    return f"{near:.3g} to {far:.3g} m" if math.isfinite(near) else None


def _either(values: Sequence[str]) -> str:
    return " or ".join(filter(None, [", ".join(values[:-1]), values[-1]]))


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _si(value: float, unit: str) -> str:
    power = min(max(math.floor(math.log10(value) / 3), -3), 4) if value else 0
    return f"{value / 1000.0**power:.4g} {_PREFIXES[power]}{unit}"
