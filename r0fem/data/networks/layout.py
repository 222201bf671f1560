"""A map for a network that has none: its tree, with the outlet on the right and distances from there to scale."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components, depth_first_order, dijkstra

from r0fem.data.networks.network import Course, NetworkData

# A reach is drawn through so many points, and one that closes a loop bends by this share of the gap between branches.
_POINTS = 9
_BEND = 0.4


def course_of(network: NetworkData) -> Course:
    if network.course is not None:
        return network.course
    nodes, parent = _nodes_on_map(network)
    start, stop = nodes[network.ends.T]
    share = np.linspace(0, 1, _POINTS)
    points = start[:, None] + share[:, None] * (stop - start)[:, None]
    bend = _BEND * _bends(network, parent)[:, None]
    points[..., 1] += bend * np.sin(np.pi * share)
    # A reach that ends where it starts becomes a closed loop.
    loops = network.ends[:, 0] == network.ends[:, 1]
    points[loops, :, 0] += np.outer(network.lengths[loops] / 4, np.sin(2 * np.pi * share))
    reach = np.repeat(np.arange(network.count), _POINTS)
    return Course(("map_x", "map_y"), points.reshape(-1, 2), reach, np.tile(share, network.count))


def _nodes_on_map(network: NetworkData) -> tuple[np.ndarray, np.ndarray]:
    """The places (nodes, 2), and the parents in a tree. A further node, the last, is the parent of all the outlets."""
    root = len(network.nodes)
    outlets = outlets_of(network)
    pairs = np.vstack([network.ends, np.column_stack([outlets, np.full(len(outlets), root)])])
    pairs, first = np.unique(np.sort(pairs, axis=1), axis=0, return_index=True)
    lengths = np.append(network.lengths, np.full(len(outlets), network.lengths.min()))[first]
    graph = sp.csr_matrix((lengths, pairs.T), (root + 1,) * 2)
    distance, parent = dijkstra(graph, directed=False, indices=root, return_predecessors=True)

    tree = sp.csr_matrix((np.ones(root), (parent[:root], np.arange(root))), graph.shape)
    children = np.diff(tree.indptr)
    in_depth = depth_first_order(tree, root, return_predecessors=False)
    leaves = in_depth[children[in_depth] == 0]
    height = np.zeros(root + 1)
    height[leaves] = -np.arange(len(leaves))
    for node in breadth_first_order(tree, root, return_predecessors=False)[:0:-1].tolist():
        height[parent[node]] += height[node] / children[parent[node]]
    return np.column_stack([network.lengths.min() - distance, height])[:root], parent


def outlets_of(network: NetworkData) -> np.ndarray:
    """One node of each piece: if it can be, a free end at which no reach starts, and of those the last."""
    _, piece = connected_components(network.graph(), directed=False)
    starting = np.bincount(network.ends[:, 0], minlength=len(piece))
    order = np.lexsort((-np.arange(len(piece)), starting, network.degrees > 1, piece))
    return order[np.unique(piece[order], return_index=True)[1]]


def _bends(network: NetworkData, parent: np.ndarray) -> np.ndarray:
    """0 for the reaches of the tree, and 1, −1, 2, ... for further ones between the same two nodes."""
    start, stop = network.ends.T
    _, pair = np.unique(np.sort(network.ends, axis=1), axis=0, return_inverse=True)
    pair = pair.ravel()
    order = np.argsort(pair, kind="stable")
    rank = np.empty(network.count, int)
    rank[order] = np.arange(network.count) - np.searchsorted(pair[order], pair[order])
    rank += (parent[start] != stop) & (parent[stop] != start)
    return np.where(rank % 2, 1, -1) * ((rank + 1) // 2)
