"""Tables held as named arrays: `[links, paths]` each, or a vector each with a row for each path."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchce.channel.files.arrays.variables import Variable, in_memory
from torchce.channel.files.columns import KEYS, LABELS, Column, assign
from torchce.channel.files.groups import node_pairs
from torchce.channel.files.options import PLACING, TABLES, Options
from torchce.channel.files.rays import Rays
from torchce.channel.files.table import check_columns, table_rays

POSES = ("tx_pos", "rx_pos", "tx_orientation", "rx_orientation")


def read_array_table(
    format: str, variables: Sequence[Variable], options: Options, matlab: bool = False
) -> Rays:
    """The rays of named arrays, or of one matrix whose columns `options.columns` lists."""
    if options.column_list is not None:
        variables = _matrix_columns(variables, options.column_list)
    named = {variable.name: variable for variable in variables}
    names = [variable.name for variable in variables if variable.name not in POSES]
    found = assign(names, options)
    if len(variables) == 1:
        raise ValueError(
            f"it holds only {variables[0].name!r} of shape {list(variables[0].shape)}; if that "
            "has a row for each path, list what its columns hold with columns=['link', ...]"
        )
    check_columns(found, names)
    for column in found.values():
        named[column.name].check_size()
    values = {
        role: named[column.name].read("biufUS" if role in LABELS else "biufc")
        for role, column in found.items()
    }
    values, labels, notes, warnings = _arrange(values, found, options.link_axis, matlab)
    rays = table_rays(format, found, values, names, options)

    given = ((name, _per_link(named[name], rays.links)) for name in POSES if name in named)
    pose = {name: triples for name, triples in given if triples is not None}
    groups = rays.groups
    if "group" in labels:
        groups = labels["group"]
    elif {"transmitter", "receiver"} <= labels.keys():
        groups = node_pairs(labels["transmitter"], labels["receiver"])
    elif groups is None and {"tx_pos", "rx_pos"} <= pose.keys():
        groups = node_pairs(pose["tx_pos"], pose["rx_pos"])
    return replace(
        rays,
        groups=groups,
        tx_orientation=pose.get("tx_orientation"),
        rx_orientation=pose.get("rx_orientation"),
        notes=rays.notes + notes,
        warnings=rays.warnings + warnings + options.unused(format, *PLACING, *TABLES, "link_axis"),
    )


def _matrix_columns(variables: Sequence[Variable], names: list[str]) -> list[Variable]:
    fitting = [v for v in variables if len(v.shape) <= 3 and v.shape[-1:] == (len(names),)]
    if len(fitting) != 1:
        shapes = {variable.name: list(variable.shape) for variable in variables}
        raise ValueError(
            f"columns lists {len(names)} names, so exactly one array must have that many "
            f"columns, but it holds {shapes}"
        )
    matrix = np.atleast_2d(fitting[0].read())
    columns = np.moveaxis(matrix, -1, 0)
    return [
        in_memory(name, column if (abs(column.imag) > 0).any() else column.real)
        for name, column in zip(names, columns, strict=True)
    ]


def _arrange(
    values: dict[str, np.ndarray], found: Mapping[str, Column], link_axis: int | None, matlab: bool
) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray], tuple[str, ...], tuple[str, ...]]:
    """The values with links first, the labels that stand apart for each link, notes, warnings."""
    delay = values["delay"]
    described = f"{found['delay'].name!r} has shape {list(delay.shape)}"
    vector = delay.size == max(delay.shape, default=1)
    if delay.ndim > 2 and not vector:
        raise ValueError(f"{described}; reshape every array to [links, paths]")
    rows = any(key in values and values[key].size == delay.size for key in KEYS)
    labels = {} if rows else {r: values.pop(r).ravel() for r in LABELS if r in values}
    for role, value in values.items():
        alike = vector and value.size == delay.size == max(value.shape, default=1)
        if value.shape != delay.shape and not alike:
            raise ValueError(
                f"{found[role].name!r} has shape {list(value.shape)} but {described}; every "
                "array needs one value for each path"
            )
    if rows:
        return {role: value.ravel() for role, value in values.items()}, {}, (), ()

    shape = delay.shape
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    if delay.ndim != 2:
        shape = (1, delay.size) if link_axis is None else (delay.size, 1)
        if link_axis is None:
            notes = (f"{described}, read as one link; link_axis=0 reads a link for each entry",)
    elif link_axis is None and matlab and shape[0] > 1 == shape[1]:
        raise ValueError(
            f"{described}, which may be one link or a path for each of {shape[0]} links; set "
            "link_axis=1 for one link, or link_axis=0 for a link in each row"
        )
    elif link_axis is None and _ends_padded(delay.T) and not _ends_padded(delay):
        warnings = (
            f"{described} and was read as [links, paths], but its padding ends its columns; set "
            "link_axis=1 if a column is a link, or link_axis=0 if a row is",
        )
    values = {role: value.reshape(shape) for role, value in values.items()}
    if link_axis == 1:
        values = {role: value.T for role, value in values.items()}
    links = len(values["delay"])
    if "group" in labels and len(labels["group"]) != links:
        raise ValueError(f"{found['group'].name!r} needs one entry for each of the {links} links")
    return values, {r: label for r, label in labels.items() if len(label) == links}, notes, warnings


def _ends_padded(delay: np.ndarray) -> bool:
    """Whether, in every row, no path comes after padding."""
    padding = np.isnan(delay) | (delay == -1)
    return bool((padding[:, 1:] >= padding[:, :-1]).all())


def _per_link(variable: Variable, links: int) -> np.ndarray | None:
    """A triple for each link. Positions of another shape are of no use, and are passed over."""
    if variable.shape in ((3,), (1, 3), (3, 1), (links, 3)):
        return np.broadcast_to(variable.read("iuf").reshape(-1, 3).astype(float), (links, 3))
    if variable.name.endswith("orientation"):
        raise ValueError(
            f"{variable.name!r} must have shape [3] or [{links}, 3], got {list(variable.shape)}"
        )
    return None
