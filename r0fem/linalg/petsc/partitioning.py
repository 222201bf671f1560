"""Graph partitioning by METIS or Scotch, through PETSc. Its options have the prefix r0fem_partition_."""

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from r0fem.linalg.petsc.objects import PREFIX, default_options, failing_as, owned

# The first that PETSc has is used. It reaches METIS only through ParMETIS.
_PACKAGES = ("parmetis", "ptscotch")
# The graphs are small, so quality costs little.
_OPTIONS = {"mat_partitioning_use_edge_weights": "1", "mat_partitioning_ptscotch_strategy": "quality"}


def partitioned(graph: sp.csr_matrix, parts: int) -> np.ndarray | None:
    """The part of each vertex of a symmetric graph with no loops, or None if PETSc has no package. Not collective."""
    package = next(filter(PETSc.Sys.hasExternalPackage, _PACKAGES), None)
    if package is None:
        return None
    prefix = PREFIX + "partition_"
    arrays = graph.indptr.astype(PETSc.IntType), graph.indices.astype(PETSc.IntType), graph.data.astype(float)
    with ExitStack() as stack, failing_as("the partitioner"):
        adjacency = stack.enter_context(owned(PETSc.Mat().createAIJ(graph.shape, csr=arrays, comm=MPI.COMM_SELF)))
        partitioner = stack.enter_context(owned(PETSc.MatPartitioning().create(MPI.COMM_SELF)))
        partitioner.setOptionsPrefix(prefix)
        partitioner.setAdjacency(adjacency)
        partitioner.setType(package)
        with default_options(prefix, _OPTIONS | {"mat_partitioning_nparts": str(parts)}):
            partitioner.setFromOptions()
        owners = stack.enter_context(owned(PETSc.IS()))
        partitioner.apply(owners)
        return np.array(owners.getIndices(), int)
