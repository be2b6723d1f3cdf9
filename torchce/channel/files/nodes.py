"""Which end of a link is the BS, in a file that pairs its nodes both ways round."""

import numpy as np

from torchce.channel.files.groups import node_pairs
from torchce.channel.files.labels import spell
from torchce.channel.files.options import Options
from torchce.channel.files.rays import Rays
from torchce.checks import abridged


def choose_links(rays: Rays, options: Options) -> tuple[np.ndarray, tuple[str, ...]]:
    """Which links have a BS at the BS's end and a user at the other, `[links]`, and warnings."""
    everything = np.ones(rays.links, dtype=bool)
    if rays.nodes is None:
        unused = f"bs_nodes had no effect, as this file ({rays.format}) names no pairs of nodes"
        return everything, (() if options.bs_nodes is None else (unused,))
    bs, ud = rays.nodes.T if options.transmitter == "bs" else rays.nodes.T[::-1]
    # No node is linked to itself, so a file with such a link numbers BSs and users apart.
    numbered_apart = bool((bs == ud).any())
    pairs = node_pairs(bs, ud)

    if options.bs_nodes is None:
        both_ways = not numbered_apart and np.isin(pairs[bs < ud], pairs[bs > ud]).any()
        # By custom, node 0 of a file of all pairs is a BS.
        if both_ways or (rays.all_pairs and (bs != "0").any()):
            return everything, (
                f"the BS's end was given to each of the nodes {_listed(bs)}, which may be users; "
                "name the BS's nodes, as in bs_nodes=[0]",
            )
        return everything, ()

    stations = [spell(node) for node in np.ravel(options.bs_nodes)]
    if absent := [node for node in stations if node not in bs and node not in ud]:
        raise ValueError(f"bs_nodes holds {absent[0]}, but the nodes are {_listed(rays.nodes)}")
    from_bs, to_bs = np.isin(bs, stations), np.isin(ud, stations) & (not numbered_apart)
    chosen = from_bs & ~to_bs
    other = f"transmitter={'ud' if options.transmitter == 'bs' else 'bs'!r}"
    if not chosen[rays.link].any():
        raise ValueError(
            f"no path has one of bs_nodes={stations} at the BS's end and a user at the other; if "
            f"the file holds only the other direction, set {other}"
        )
    if one_way := int((to_bs & ~from_bs & ~np.isin(pairs, pairs[chosen])).sum()):
        return chosen, (f"{one_way:,} links are there only the other way round; {other} has them",)
    return chosen, ()


def _listed(nodes: np.ndarray) -> str:
    names = list(dict.fromkeys(nodes.ravel().tolist()))
    return abridged(names, 8)
