"""Shares the vertices of a graph among ranks, so that few of its edges run between them."""

import numpy as np
import scipy.sparse as sp

# A partitioner's largest part may exceed the mean by this share. On a small graph it can be far off.
_IMBALANCE = 0.03


def graph_parts(graph: sp.csr_matrix, parts: int) -> np.ndarray:
    """The part of each vertex, for a symmetric graph whose entries are the weights of its edges. Not collective.

    The vertices should follow a space-filling curve. Equal stretches of it are taken where PETSc has neither METIS
    nor Scotch, and where those do no better, as for a square in four.
    """
    # Late, since PETSc is optional and must be started first. With several ranks it has been.
    from r0fem.linalg.petsc.partitioning import partitioned

    count = graph.shape[0]
    along_curve = np.arange(count) * parts // count
    found = partitioned(graph, parts) if count > parts else None
    if found is None or np.bincount(found).max() > (1 + _IMBALANCE) * np.bincount(along_curve).max():
        return along_curve
    return min(along_curve, found, key=lambda owners: cut(graph, owners))


def cut(graph: sp.csr_matrix, owners: np.ndarray) -> float:
    """The weight of the edges between different parts."""
    edges = graph.tocoo()
    return float(edges.data[owners[edges.row] != owners[edges.col]].sum()) / 2
