"""Tables held as named arrays: `[links, paths]` each, or a vector each with a row for each path.

Vectors are one link, unless a link column stands beside them or `link_axis=0` gives each link one
path. `link_axis=1` reads `[paths, links]`. One bare `[..., paths, columns]` needs `columns`.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from torchce.channel.files.arrays.variables import Variable, in_memory
from torchce.channel.files.columns import (
    KEYS,
    LABELS,
    assign,
    check_columns,
    missing,
    names_runs,
    unread,
)
from torchce.channel.files.groups import merge, node_pairs
from torchce.channel.files.options import RAY_OPTIONS, TABLE_OPTIONS, Options
from torchce.channel.files.rays import Rays
from torchce.channel.files.table import Table, not_read, table_rays

POSES = ("tx_pos", "rx_pos", "tx_orientation", "rx_orientation")


def read_array_table(
    format: str, variables: Sequence[Variable], options: Options, matlab: bool = False
) -> Rays:
    """The rays of named arrays, or of one matrix whose columns `options.columns` lists."""
    if options.column_list is not None:
        variables = _matrix_columns(variables, options.column_list, options.link_axis)
    named = {variable.name: variable for variable in variables}
    names = [variable.name for variable in variables if variable.name not in POSES]
    found = assign(names, options)
    if missing(found):
        _explain(variables)
    check_columns(found, names)
    for column in found.values():
        named[column.name].check_size()
    values = {
        role: named[column.name].read("biufUS" if column.role in LABELS else "biufc")
        for role, column in found.items()
    }
    others = unread(names, found, options)
    table = _arrange(Table(format, found, values), options.link_axis, matlab)
    columns, messages = _unread_columns([named[name] for name in others], table.values["delay"])
    rays = table_rays(replace(table, unread=columns), options)
    rays = rays.noting(*not_read(others)).warning(*messages)
    if options.link_axis is None and _seems_transposed(table):
        rays = rays.warning(
            f"{_described(table)} and was read as [links, paths], but its padding ends its "
            "columns; set link_axis=1 if a column is a link, or link_axis=0 if a row is"
        )
    rays = _with_poses(rays, named, grouped="group" in table.values or rays.nodes is not None)
    return rays.warning(*options.unused(format, *RAY_OPTIONS, *TABLE_OPTIONS, "link_axis"))


def _explain(variables: Sequence[Variable]) -> None:
    """Refuses arrays that are no table, if more can be said than which columns they lack."""
    for variable in variables:
        if variable.fault:
            raise ValueError(variable.fault)
    if len(variables) == 1:
        raise ValueError(
            f"it holds only {variables[0].name!r} of shape {list(variables[0].shape)}; if that "
            "has a row for each path, list what its columns hold with columns=['link', ...]"
        )


def _matrix_columns(
    variables: Sequence[Variable], names: list[str], link_axis: int | None
) -> list[Variable]:
    """The columns of `[rows, columns]` or `[..., paths, columns]`, where `...` counts links."""
    fitting = [variable for variable in variables if variable.shape[-1:] == (len(names),)]
    if len(fitting) != 1:
        _explain([variable for variable in variables if variable.fault])
        shapes = {variable.name: list(variable.shape) for variable in variables}
        raise ValueError(
            f"columns lists {len(names)} names, so exactly one array must have that many "
            f"columns as its last axis, but it holds {shapes}"
        )
    matrix = np.atleast_2d(fitting[0].read())
    if matrix.ndim > 3 and link_axis != 1:
        matrix = matrix.reshape(math.prod(matrix.shape[:-2]), *matrix.shape[-2:])
    return [
        in_memory(name, column if (abs(column.imag) > 0).any() else column.real)
        for name, column in zip(names, np.moveaxis(matrix, -1, 0), strict=True)
    ]


def _arrange(table: Table, link_axis: int | None, matlab: bool) -> Table:
    """The same table with a row for each path, or as `[links, paths]` and a label a link."""
    delay, shape = table.values["delay"], _shape(table, link_axis, matlab)
    rows, arranged = shape[-1 if link_axis == 1 else 0], {}
    for key, value in table.values.items():
        label = table.found[key].role in LABELS
        alike = value.shape == delay.shape or (
            _is_vector(value) and _is_vector(delay) and value.size == delay.size
        )
        if alike and (len(shape) == 1 or not label):
            arranged[key] = value.reshape(shape).T if link_axis == 1 else value.reshape(shape)
        elif label and value.size == (rows if len(shape) == 2 else 1):
            arranged[key] = np.broadcast_to(value.ravel(), rows)
        elif key in ("transmitter", "receiver") and value.size == 3:
            continue  # A position.
        # Each row of a matrix is a link, whatever else is named like a label.
        elif not label or key == "group" or len(shape) == 1:
            each = "link" if label and len(shape) == 2 else "path"
            raise ValueError(
                f"{_described(table, key)} but {_described(table)}; it needs one value for each "
                f"{each}, or leave it out with columns={{{table.found[key].name!r}: None}}"
            )
    return replace(table, values=arranged)


def _shape(table: Table, link_axis: int | None, matlab: bool) -> tuple[int, ...]:
    """`[N]` if the entries are rows that labels sort into links, or else that of a matrix."""
    delay = table.values["delay"]
    if delay.ndim > 2 and not _is_vector(delay):
        raise ValueError(f"{_described(table)}; reshape every array to [links, paths]")
    keys = [value for key, value in table.values.items() if table.found[key].role in KEYS]
    if any(key.size == delay.size for key in keys):
        return (delay.size,)
    if link_axis is not None:
        return delay.shape if delay.ndim == 2 else (delay.size, 1)
    if matlab and delay.ndim == 2 and delay.shape[0] > 1 == delay.shape[1]:
        raise ValueError(
            f"{_described(table)}, which may be one link or a path for each of {delay.size} "
            "links; set link_axis=1 for one link, or link_axis=0 for a link in each row"
        )
    return delay.shape if delay.ndim == 2 and len(delay) != 1 else (delay.size,)


def _is_vector(values: np.ndarray) -> bool:
    return values.size == max(values.shape, default=1)


def _described(table: Table, key: str = "delay") -> str:
    return f"{table.found[key].name!r} has shape {list(table.values[key].shape)}"


def _unread_columns(
    variables: Sequence[Variable], delay: np.ndarray
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Those variables that have a value for each row, and warnings of any that cannot be read."""
    if delay.ndim != 1:
        return {}, []
    columns, messages = {}, []
    for it in variables:
        if math.prod(it.shape) == delay.size or (it.fault and names_runs(it.name)):
            try:
                columns[it.name] = it.read("biufcUS").reshape(delay.size)
            except ValueError as error:
                messages.append(f"links that differ only in {it.name!r} are merged, as {error}")
    return columns, messages


def _seems_transposed(table: Table) -> bool:
    """Whether padding ends the columns of `[links, paths]`, but not the rows."""
    delay, azimuth = table.values["delay"], table.values["tx_azimuth"]
    if delay.ndim != 2:
        return False
    padding = np.isnan(delay) | (delay == -1) | ((delay == 0) & (azimuth == 0))
    ends_rows, ends_columns = ((it[:, 1:] >= it[:, :-1]).all() for it in (padding, padding.T))
    return bool(ends_columns and not ends_rows)


def _with_poses(rays: Rays, named: Mapping[str, Variable], grouped: bool) -> Rays:
    """Adds the orientations and positions that the file states, and groups links by the latter."""
    given = ((name, _per_link(named[name], rays.links)) for name in POSES if name in named)
    pose = {name: triples for name, triples in given if triples is not None}
    if {"tx_pos", "rx_pos"} <= pose.keys():
        rays = replace(rays, separation=pose["rx_pos"] - pose["tx_pos"])
        if not grouped:
            pairs = node_pairs(pose["tx_pos"], pose["rx_pos"])
            rays = replace(rays, groups=merge(pairs, rays.groups))
    return replace(
        rays, tx_orientation=pose.get("tx_orientation"), rx_orientation=pose.get("rx_orientation")
    )


def _per_link(variable: Variable, links: int) -> np.ndarray | None:
    """A triple for each link. Positions of another shape are of no use, and are passed over."""
    if variable.shape in ((3,), (1, 3), (3, 1), (1, 3, 1), (links, 3), (links, 3, 1)):
        return np.broadcast_to(variable.read("iuf").reshape(-1, 3).astype(float), (links, 3))
    if variable.name.endswith("orientation"):
        raise ValueError(
            f"{variable.name!r} must have shape [3] or [{links}, 3], got {list(variable.shape)}"
        )
    return None
