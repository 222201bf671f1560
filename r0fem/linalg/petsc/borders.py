"""What the borders between ranks add to a Galerkin product Pᵀ A P.

Write P = P₀ + P₁ and A = A₀ + A₁, where the first of each has the columns that the row's rank owns. Then
Pᵀ A P = P₀ᵀ A₀ P₀ + P₁ᵀ A P + P₀ᵀ (A₀ P₁ + A₁ P). Each rank forms the first term by itself, with PETSc's serial
product, which is over twice as fast for each row as its parallel one. The other terms involve few rows.
"""

from __future__ import annotations

from contextlib import ExitStack

import numpy as np
import scipy.sparse as sp
from mpi4py import MPI
from petsc4py import PETSc

from r0fem.linalg.petsc.objects import owned
from r0fem.linalg.sparse import Sparse, with_values


def border_factors(matrix: Sparse, prolongation: Sparse, mat: PETSc.Mat) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """This rank's rows of L and R, such that those terms are Lᵀ R. `mat` is the prolongation's. Collective."""
    coarse = prolongation.columns
    rows = _border_rows(matrix, prolongation)
    # These rows of A, and the rows of P that they multiply: first this rank's, which are `near`, and then the ghosts.
    own, others = (block[rows] for block in matrix.blocks)
    near = np.union1d(rows, own.indices)
    ghosts = np.unique(others.indices)
    a = sp.hstack([_on_columns(own, near), _on_columns(others, ghosts)], format="csr")
    p = sp.vstack([_own_rows(prolongation, near), _fetched_rows(mat, ghosts)], format="csr")

    is_inner = coarse.owns(p.indices)
    is_inner[p.indptr[len(near)] :] = False
    reached = np.unique(p.indices)
    p = _on_columns(p, reached)
    inner = with_values(p, np.where(is_inner, p.data, 0.0))
    outer = with_values(p, np.where(is_inner, 0.0, p.data))
    at_rows = np.searchsorted(near, rows)
    left = sp.vstack([outer[at_rows], inner[at_rows]], format="csr")
    left.eliminate_zeros()
    right = sp.vstack([a @ p, a @ outer], format="csr")
    return _spread(left, reached, coarse.size), _spread(right, reached, coarse.size)


def _border_rows(matrix: Sparse, prolongation: Sparse) -> np.ndarray:
    """The rows in which P₁, A₁ or A₀ P₁ has entries."""
    own, others = matrix.blocks
    leaves = np.diff(prolongation.blocks[1].indptr) > 0
    is_border = leaves | (np.diff(others.indptr) > 0)
    entries = np.flatnonzero(leaves[own.indices])
    is_border[np.searchsorted(own.indptr, entries, side="right") - 1] = True
    return np.flatnonzero(is_border)


def _on_columns(block: sp.csr_matrix, columns: np.ndarray) -> sp.csr_matrix:
    """With just these rising columns, which hold all its entries. SciPy's products need memory for each column."""
    arrays = block.data, np.searchsorted(columns, block.indices), block.indptr
    return sp.csr_matrix(arrays, (block.shape[0], len(columns)))


def _spread(block: sp.csr_matrix, columns: np.ndarray, width: int) -> sp.csr_matrix:
    """Undoes `_on_columns`."""
    return sp.csr_matrix((block.data, columns[block.indices], block.indptr), (block.shape[0], width))


def _own_rows(matrix: Sparse, rows: np.ndarray) -> sp.csr_matrix:
    """With global columns."""
    own, others = (block[rows] for block in matrix.blocks)
    return sp.csr_matrix((own.data, own.indices + matrix.columns.start, own.indptr), others.shape) + others


def _fetched_rows(mat: PETSc.Mat, rows: np.ndarray) -> sp.csr_matrix:
    """Some rows of any rank, with global columns. Collective."""
    width = mat.getSize()[1]
    with ExitStack() as stack:
        wanted = stack.enter_context(owned(PETSc.IS().createGeneral(rows.astype(PETSc.IntType), MPI.COMM_SELF)))
        every_column = stack.enter_context(owned(PETSc.IS().createStride(width, 0, 1, MPI.COMM_SELF)))
        fetched = stack.enter_context(owned(mat.createSubMatrices([wanted], [every_column])[0]))
        pointers, indices, values = fetched.getValuesCSR()
    return sp.csr_matrix((values, indices, pointers), (len(rows), width))
