"""The serial engine: SuperLU, ARPACK and GMRES from SciPy."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as spla
from scipy.sparse.csgraph import connected_components

from r0fem.linalg.sparse import Layout, Sparse

Map = Callable[[np.ndarray], np.ndarray]
Solve = Callable[[np.ndarray, bool], np.ndarray]
_SWEEP_BLOCK = 400


class Singular(np.linalg.LinAlgError):
    """A factorisation met a pivot of 0."""


def downwind_order(matrix: sp.csr_matrix) -> np.ndarray | None:
    """An order that makes the matrix upper triangular with small diagonal blocks, as pure transport allows."""
    count, labels = connected_components(matrix, connection="strong")
    if count < 2 or np.bincount(labels).max() > _SWEEP_BLOCK:
        return None
    if np.any(labels[matrix.indices] > np.repeat(labels, np.diff(matrix.indptr))):
        return None
    return np.argsort(-labels, kind="stable")


def superlu(matrix: sp.csr_matrix, order: np.ndarray | None = None) -> Solve:
    """Factorise a real or complex matrix, in the given order if there is one."""
    # Rows are equilibrated so that the units of a compartment do not steer the pivoting.
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.where(diagonal > 0, diagonal, 1)
    scaled = sp.csr_matrix(
        (matrix.data * np.repeat(scale, np.diff(matrix.indptr)), matrix.indices, matrix.indptr), matrix.shape
    )
    scaled = (scaled if order is None else scaled[order][:, order]).tocsc()
    ordering = "MMD_AT_PLUS_A" if order is None else "NATURAL"
    try:
        factors = spla.splu(scaled, ordering, diag_pivot_thresh=1e-3, options={"SymmetricMode": True})
    except RuntimeError as error:
        raise (Singular if "singular" in str(error) else np.linalg.LinAlgError)(str(error)) from None
    index = slice(None) if order is None else order

    def solve(right_side: np.ndarray, transposed: bool) -> np.ndarray:
        solution = np.empty(len(right_side), matrix.dtype)
        if transposed:
            solution[index] = factors.solve(right_side[index], "T")
            return solution * scale
        solution[index] = factors.solve((right_side * scale)[index])
        return solution

    return solve


def factorise(matrix: Sparse) -> Solve:
    return superlu(matrix.csr)


def gmres(
    apply: Map, right_side: np.ndarray, layout: Layout, tol: float, restart: int, limit: int
) -> np.ndarray | None:
    """Solve A x = b to the relative residual `tol` within `limit` iterations, or return None."""
    operator = spla.LinearOperator((layout.size, layout.size), apply, dtype=float)
    solution, failed = spla.gmres(operator, right_side, rtol=tol, restart=restart, maxiter=1 + limit // restart)
    return None if failed else solution


def eigenpairs(
    apply: Map, start: np.ndarray, layout: Layout, tol: float, basis: int, restarts: int, count: int, by_modulus: bool
) -> list[tuple[complex, np.ndarray]]:
    """The leading eigenvalues that converge, each with the real part of its vector."""
    operator = spla.LinearOperator((layout.size, layout.size), apply, dtype=float)
    try:
        values, vectors = spla.eigs(
            operator, count, which="LM" if by_modulus else "LR", v0=start, ncv=basis, tol=tol, maxiter=restarts
        )
    except spla.ArpackError:
        return []
    return [(value, real_direction(vector)) for value, vector in zip(values, vectors.T, strict=True)]


def real_direction(vector: np.ndarray) -> np.ndarray:
    return (vector / vector[np.argmax(np.abs(vector))]).real.copy()


def algebraic_prolongations(matrix: Sparse) -> list[Sparse]:
    """SciPy has no algebraic multigrid, so unstructured meshes are factorised."""
    return []
