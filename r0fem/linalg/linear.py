"""Linear solves, by the means that suit an operator's size and kind."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from r0fem.linalg.marching import marching_inverse
from r0fem.linalg.multigrid import Inverse, averaged_inverse, uses_multigrid
from r0fem.linalg.operators import Operator
from r0fem.linalg.scipy_backend import Singular, downwind_order, superlu
from r0fem.linalg.sparse import Layout, Sparse
from r0fem.messages import notify

_DENSE_SIZE = 260
_EXPLICIT_ENTRIES = 400_000
_THIN_SIZE = 50
_SWEEP_SIZE = 20_000
# A factorisation pays for itself over the many solves of an eigen-solve, but seldom for a single one.
_MULTIGRID_SIZE = 1_500_000
_SINGLE_SOLVE_SIZE = 25_000
_KRYLOV_BYTES = 1.5e9
_STALLED = 50
_ITERATIONS = 600


def is_factorised(operator: Operator) -> bool:
    """Whether the operator is best solved with by factorising its explicit matrix."""
    if len(operator.time_weights) == 1 and all(isinstance(item.space, Sparse) for item in operator.products):
        return operator.size <= _MULTIGRID_SIZE or not uses_multigrid(operator)
    if operator.size <= _DENSE_SIZE or operator.entries <= _EXPLICIT_ENTRIES:
        return True
    # With few unknowns in space the matrix is a thin band in time, and hardly fills.
    return operator.layout.size <= _THIN_SIZE and operator.entries <= 20 * _EXPLICIT_ENTRIES


def basis_size(operator: Operator, wanted: int) -> int:
    """How many Krylov vectors to keep."""
    return int(np.clip(_KRYLOV_BYTES / (8 * operator.size / operator.layout.comm.size), 6, wanted))


def inverse(operator: Operator, tol: float, scale: Any = 1.0, once: bool = False) -> Inverse:
    """The function (b, transposed) → A⁻¹ b. It and its making raise LinAlgError where they fail.

    An iteration measures its error in units of `scale`, and a transposed one in units of 1/scale.
    """
    if not is_factorised(operator) or (once and operator.size > _SINGLE_SOLVE_SIZE and uses_multigrid(operator)):
        return _Iteration(operator, tol, scale)
    if len(operator.time_weights) == 1 or operator.layout.comm.size > 1:
        return factorise(operator.explicit())
    # Time stepping makes many small solves, for which PETSc's overhead would dominate.
    return _shaped(
        _dense_inverse(operator.dense()) if operator.size <= _DENSE_SIZE else superlu(operator.explicit().csr)
    )


def preconditioner(operator: Operator, multigrid: bool = True) -> Inverse:
    return averaged_inverse(operator, factorise, multigrid)


def factorise(matrix: Sparse) -> Inverse:
    """A direct solver. Pure transport needs no fill: it is swept downwind."""
    layout, comm = matrix.rows, matrix.rows.comm
    if layout.size > _SWEEP_SIZE * comm.size:
        own = matrix.csr if comm.size == 1 else matrix.csr[:, layout.start : layout.stop]
        order = downwind_order(own)
        if all(comm.allgather(order is not None)):
            with comm.together():
                sweep = _shaped(superlu(own, order))
            return sweep if comm.size == 1 else _across_ranks(matrix, sweep)
    return _shaped(comm.backend.factorise(matrix))


def _across_ranks(matrix: Sparse, sweep: Inverse) -> Inverse:
    """Each pass carries the flow over one more boundary between ranks. A flow that circles needs a factorisation."""
    layout, comm, entries = matrix.rows, matrix.rows.comm, matrix.csr.tocoo()
    foreign = (entries.col < layout.start) | (entries.col >= layout.stop)
    links = sp.csr_matrix((entries.data[foreign], (entries.row[foreign], entries.col[foreign])), entries.shape)
    crossing, fallback = Sparse(layout, layout, links), cache(lambda: _shaped(comm.backend.factorise(matrix)))

    def solve(right_side: np.ndarray, transposed: bool) -> np.ndarray:
        load = right_side.ravel()
        inflow, solution = np.zeros(len(load)), sweep(load, transposed)
        for _ in range(0 if fallback.cache_info().currsize else 2 * comm.size + 4):
            previous, inflow = inflow, crossing.apply(solution, transposed)
            changed = not np.array_equal(inflow, previous)
            if not any(comm.allgather(changed)):
                return solution.reshape(right_side.shape)
            solution = sweep(load - inflow, transposed) if changed else solution
        return fallback()(right_side, transposed)

    return solve


def gmres(
    apply: Callable[[np.ndarray], np.ndarray],
    right_side: np.ndarray,
    layout: Layout,
    tol: float,
    basis: int,
    limit: int,
    units: Any = 1.0,
) -> np.ndarray | None:
    """GMRES on vectors shaped as `right_side`, measured in `units`. None if it does not converge."""
    if np.ndim(units):
        scaled = gmres(lambda vector: apply(vector * units) / units, right_side / units, layout, tol, basis, limit)
        return None if scaled is None else scaled * units
    shape, size = right_side.shape, layout.comm.norm(right_side)
    if not 0 < size < np.inf:
        return None if size else np.zeros(shape)
    solution = layout.comm.backend.gmres(
        lambda vector: apply(vector.reshape(shape)).ravel(),
        right_side.ravel(),
        layout.times(shape[1]),
        tol,
        basis,
        limit,
    )
    return None if solution is None else solution.reshape(shape)


class _Iteration:
    """Preconditioned GMRES, which takes a stronger preconditioner each time that it stalls."""

    def __init__(self, operator: Operator, tol: float, scale: Any) -> None:
        self.operator, self.tol, self.scale = operator, max(tol, 1e-13), scale
        self.marches = operator.shape[1] > operator.stages
        self.multigrid = uses_multigrid(operator) and not self.marches
        self.exact = operator.is_autonomous and not uses_multigrid(operator)
        step_entries = max(item.space.entries for item in operator.products) * operator.stages**2
        if self.marches and not self.exact and step_entries <= _EXPLICIT_ENTRIES:
            self._march()
        else:
            self.approximate = preconditioner(operator)

    def _march(self) -> None:
        self.marches, self.approximate = False, marching_inverse(self.operator, partial(inverse, tol=self.tol / 10))

    def __call__(self, right_side: np.ndarray, transposed: bool) -> np.ndarray:
        def apply(vector: np.ndarray) -> np.ndarray:
            return self.approximate(self.operator.apply(vector, transposed), transposed)

        start, basis = self.approximate(right_side, transposed), basis_size(self.operator, 100)
        if self.exact:
            # One refinement removes the round-off of diagonalising d/dt.
            return 2 * start - apply(start)
        limit = _STALLED if self.multigrid or self.marches else _ITERATIONS
        units = 1 / self.scale if transposed else self.scale
        if (solution := gmres(apply, start, self.operator.layout, self.tol, basis, limit, units)) is not None:
            return solution
        if self.marches:
            self._march()
        elif self.multigrid:
            notify("Multigrid stalled, so a direct solver took over. The result is as accurate, but took longer.")
            self.multigrid, self.approximate = False, preconditioner(self.operator, multigrid=False)
        else:
            raise np.linalg.LinAlgError("GMRES did not converge")
        return self(right_side, transposed)


def _shaped(solve: Inverse) -> Inverse:
    return lambda right_side, transposed: solve(right_side.ravel(), transposed).reshape(right_side.shape)


def _dense_inverse(matrix: np.ndarray) -> Inverse:
    diagonal = np.abs(matrix.diagonal())
    scale = 1 / np.where(diagonal > 0, diagonal, 1)
    factors, pivots, singular = lapack.dgetrf(matrix * scale[:, None], overwrite_a=True)
    if singular:
        raise Singular("the matrix is singular")

    def solve(right_side: np.ndarray, transposed: bool) -> np.ndarray:
        if transposed:
            return scale * lapack.dgetrs(factors, pivots, right_side, trans=1)[0]
        return lapack.dgetrs(factors, pivots, scale * right_side)[0]

    return solve
