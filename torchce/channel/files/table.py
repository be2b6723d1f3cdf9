"""A plain table of paths, from text or from arrays, as `Rays`."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from torchce.channel.files.columns import KEYS, LABELS, Column, numbers_paths, words
from torchce.channel.files.fields import collect
from torchce.channel.files.groups import node_pairs
from torchce.channel.files.labels import Labels, read_labels
from torchce.channel.files.links import combine, separate
from torchce.channel.files.options import Options
from torchce.channel.files.quantities import Quantities
from torchce.channel.files.rays import Rays


@dataclass(frozen=True)
class Table:
    """The columns of a table.

    Attributes:
        format: The format's name.
        found: The column for each role.
        values: For each role `[N]`, with a row for each path. Or else `[links, paths]`, and
            `[links]` for the labels.
        unread: The columns that have no role, as far as they have a value for each row.
        lines: The line of each row in a text file.
    """

    format: str
    found: Mapping[str, Column]
    values: Mapping[str, np.ndarray]
    unread: Mapping[str, np.ndarray] = field(default_factory=dict)
    lines: np.ndarray | None = None


def table_rays(table: Table, options: Options) -> Rays:
    """The rays of a table, with its links in the order of their labels."""
    quantities = Quantities(table.found, table.values, options, table.lines)
    gain = quantities.gain()
    departure, arrival = quantities.direction("tx"), quantities.direction("rx")
    fields = gain, quantities.delay(), departure, arrival, quantities.doppler()
    labels = {
        role: read_labels(table.found[role].name, values)
        for role, values in table.values.items()
        if table.found[role].role in LABELS
    }
    if gain.values.ndim == 2:
        rays, first = collect(table.format, *fields), np.arange(len(gain.values))
    else:
        exists = np.isfinite(gain.values) & (gain.values != 0) & (table.values["delay"] != -1)
        link, notes, warnings = _number_links(table, labels, exists)
        first = np.unique(link, return_index=True)[1]
        rays = collect(table.format, *fields, link=link, links=len(first), lines=table.lines)
        rays = rays.noting(*notes).warning(*warnings)
    rays = _relate(rays, table, labels, first, options)
    spellings = (text for column in labels.values() for text in column.warnings)
    phases = (
        f"the gains are real, and {name!r} was not read; if it is their phase, set "
        f"columns={{{name!r}: 'phase_deg'}} or 'phase_rad'"
        for name in table.unread
        if "phase" in name.lower() and not np.iscomplexobj(gain.values)
    )
    return rays.warning(*spellings, *phases, *quantities.unit_warnings(rays))


def not_read(names: Iterable[str]) -> tuple[str, ...]:
    """A note of the columns that have no role."""
    listed = ", ".join(repr(name) for name in names if not numbers_paths(name))
    return (f"not read: {listed}",) if listed else ()


def _number_links(
    table: Table, labels: Mapping[str, Labels], exists: np.ndarray
) -> tuple[np.ndarray, tuple[str, ...], tuple[str, ...]]:
    """The link of each row, with notes and warnings. `exists` is false for rows that pad."""
    keys = [role for key in KEYS for role in labels if table.found[role].role == key]
    for role in keys:
        if table.values[role].dtype.kind == "f" and np.isnan(table.values[role][exists]).any():
            raise ValueError(f"{table.found[role].name!r} holds NaN; every path needs a label")
    link = combine(len(exists), (labels[role].rank for role in keys))
    unread = {name: values[exists] for name, values in table.unread.items()}
    found = separate(link[exists], unread, keyed=bool(keys))
    if (found.link != link[exists]).any():
        link = np.zeros_like(link)
        link[exists] = found.link
    if not keys and not link.any():
        return link, ("no column numbers the links, so all paths are one link",), found.warnings
    return link, (), found.warnings


def _relate(
    rays: Rays, table: Table, labels: Mapping[str, Labels], first: np.ndarray, options: Options
) -> Rays:
    """Adds the nodes and the groups of the links, whose first rows are `first`."""
    nodes = groups = None
    if {"transmitter", "receiver"} <= labels.keys():
        nodes = np.stack([labels[end].names(first) for end in ("transmitter", "receiver")], -1)
        groups = node_pairs(*nodes.T)
        # A column named after the BS holds the BS, whoever transmits.
        if options.transmitter == "ud" and "bs" in words(table.found["transmitter"].name):
            nodes = nodes[:, ::-1]
    elif lasting := [key for key in labels if table.found[key].role not in ("step", "group")]:
        groups = combine(len(labels[lasting[0]].rank), (labels[key].rank for key in lasting))[first]
    if "group" in labels:
        groups = labels["group"].rank[first]
    return replace(rays, groups=groups, nodes=nodes)
