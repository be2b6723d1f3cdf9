"""Groups of links that are too alike to be split between training and test data."""

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from torchce.channel.files.rays import Rays


def group_links(rays: Rays, kept: np.ndarray) -> np.ndarray:
    """A group for each kept link: those of one node pair, and copies of a link, share theirs."""
    # Sums over both ends, so that a link and its reverse count as copies.
    angles = np.sin(rays.departure + 1) + np.sin(rays.arrival + 1)
    features = (rays.gain.real, rays.gain.imag, rays.delay, *angles.T)
    sums = [np.bincount(rays.link, feature, rays.links)[kept] for feature in features]
    return merge(np.stack(sums, -1), None if rays.groups is None else rays.groups[kept])


def merge(fingerprints: np.ndarray, groups: np.ndarray | None) -> np.ndarray:
    """Numbers the groups from 0, after joining those in which two links share a fingerprint."""
    count = len(fingerprints)
    groups = np.arange(count) if groups is None else number(groups)
    # A graph with a node for each group and each fingerprint, in which every link is an edge.
    edges = coo_array((np.ones(count), (groups, count + number(fingerprints))), (2 * count,) * 2)
    return number(connected_components(edges, directed=False)[1][groups])


def node_pairs(transmitter: np.ndarray, receiver: np.ndarray) -> np.ndarray:
    """A number for each pair of nodes, whichever of the two transmits. A node is a row."""
    nodes = number(np.concatenate([transmitter, receiver])).reshape(2, -1)
    return number(np.sort(nodes, 0).T)


def number(keys: np.ndarray) -> np.ndarray:
    """Numbers equal keys, or equal rows of keys, from 0 in the order of their first appearance."""
    if keys.ndim == 2:
        rows = np.ascontiguousarray(keys + 0)  # The sum turns -0 into 0.
        keys = rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0]
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return first.argsort().argsort()[inverse]
