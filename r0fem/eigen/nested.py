"""Nested iteration: each level's eigenpair gives the next finer level its start vector and its shift.

Krylov–Schur solves the coarsest level, and finds the gap to the second eigenvalue. On the others, Davidson's
method needs no solve with M, only a few cycles of multigrid for M − B/σ.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.eigen.balancing import prolonged_balancing
from r0fem.eigen.eigenpair import Eigenpair, Eigensolver, Route, rayleigh_quotient
from r0fem.eigen.krylov_schur import krylov_schur
from r0fem.linalg.eigensolvers import preconditioned_pairs
from r0fem.linalg.preconditioners import averaged_inverse, suits_multigrid
from r0fem.linalg.problems import Iteration, PencilProblem
from r0fem.linalg.scaling import LogScaling
from r0fem.linalg.solvers import basis_size, is_factorised
from r0fem.linalg.sparse import Sparse, share_patterns
from r0fem.messages import notify, phase
from r0fem.tolerances import EPSILON, SolverBudget

# Davidson's method finds an eigenvalue near its start. That is the dominant one if it lies within this share of the
# coarse gap from the coarse value: the second would have had to move more than twice as far to overtake it.
_SAFE_SHARE_OF_GAP = 0.3
# The gap means something only if the coarse value is known to this share of it.
_KNOWN_SHARE_OF_GAP = 1e-2
# The shift lies this share of the gap above the coarse value. A step then damps the second mode five times, and
# M − B/σ is still far enough from singular for multigrid.
_SHIFT_SHARE_OF_GAP = 0.25
# As (basis, steps). SLEPc holds several copies of the basis, so the smallest comes first. That is enough with
# multigrid, which gains a digit a step, and mostly with an average over the seasons, which takes four steps for one.
_EFFORTS = ((3, 40), (12, 150))
# If the eigenvalue misses its tolerance, the residuals are made this much smaller, once.
_TIGHTENING = 100
# A residual cannot fall far below the round-off in M u.
_RESIDUAL_FLOOR = 10 * EPSILON


def nested_iteration(pencil: Pencil, tol: float, needs_left: bool = True) -> Eigenpair:
    """The pair, by Davidson's method, or by Krylov–Schur where that is not safe.

    Unless it `needs_left`, the left vector stays the coarse one, which is enough for the eigenvalue.
    """
    coarsening = pencil.coarsening()
    assert coarsening is not None
    share_patterns(pencil.sparse_matrices)
    coarse = _with_gap(pencil.coarser(coarsening), tol)
    return _from_coarse(pencil, coarse, coarsening.prolongation, tol, needs_left, with_gap=False)


def _with_gap(pencil: Pencil, tol: float) -> Eigenpair:
    """The pair of a coarser level, with the gap."""
    is_coarsest = is_factorised(pencil.M) and not suits_multigrid(pencil.M)
    coarsening = None if is_coarsest else pencil.coarsening()
    if coarsening is None:
        return krylov_schur(pencil, tol, with_gap=True)
    coarse = _with_gap(pencil.coarser(coarsening), tol)
    # This pair only guides the next level, so it need not be much better than that asks of it.
    rough = max(tol, _KNOWN_SHARE_OF_GAP * coarse.gap / 10)
    return _from_coarse(pencil, coarse, coarsening.prolongation, rough, needs_left=True, with_gap=True)


def _from_coarse(
    pencil: Pencil, coarse: Eigenpair, prolongation: Sparse, tol: float, needs_left: bool, with_gap: bool
) -> Eigenpair:
    balancing = prolonged_balancing(coarse, prolongation)
    if coarse.error <= _KNOWN_SHARE_OF_GAP * coarse.gap:
        with phase(f"Davidson on {pencil.M.size:,} unknowns"), suppress(_Unsafe, np.linalg.LinAlgError):
            return _Davidson(pencil, coarse, prolongation, balancing, needs_left).solve(tol)
    return krylov_schur(pencil, tol, balancing, with_gap)


class _Unsafe(Exception):
    """Davidson's method has stalled, or what it found might not be the dominant pair."""


class _Davidson:
    """Improves the prolonged vectors of a coarse pair. `improved` holds them by whether they are transposed."""

    def __init__(
        self, pencil: Pencil, coarse: Eigenpair, prolongation: Sparse, balancing: LogScaling, needs_left: bool
    ) -> None:
        self.pencil = pencil
        self.coarse = coarse
        shift = coarse.value * (1 + _SHIFT_SHARE_OF_GAP * coarse.gap)
        self.problem = PencilProblem(pencil.B, pencil.M, averaged_inverse(pencil.shifted(shift)), shift, balancing)
        self.prolongation = prolongation
        self.improved: dict[bool, np.ndarray] = {}
        # If the eigenvalue is ill conditioned, the coarse left vector may be far off.
        self.solves_left = needs_left or not balancing.is_identity
        self.sides = (False, True) if self.solves_left else (False,)

    def solve(self, tol: float) -> Eigenpair:
        floor = self._residual_floor()
        residual = max(SolverBudget(tol).davidson, floor)
        pair = self._pair(residual)
        if pair.error > tol and residual > floor:
            pair = self._pair(max(residual / _TIGHTENING, floor))
        return pair

    def _vector(self, transposed: bool) -> np.ndarray:
        if transposed in self.improved:
            return self.improved[transposed]
        return self.prolongation.apply(self.coarse.left if transposed else self.coarse.right)

    def _smooth(self, vector: np.ndarray, transposed: bool) -> None:
        """One step of preconditioned inverse iteration, which removes the kinks of a prolonged vector.

        SLEPc tests residuals against M times its basis. Kinks would dominate that, and lead it astray.
        """
        vector -= self.problem.solver(self.pencil.shifted(self.coarse.value).apply(vector, transposed), transposed)

    def _residual_floor(self) -> float:
        """From the coarse level, where it is cheap. In the plane, stiffness grows as the unknowns do."""
        losses = self.coarse.pencil.M
        comm = losses.layout.comm
        stiffness = comm.norm(losses.magnitudes(self.coarse.right)) / comm.norm(losses.apply(self.coarse.right))
        return _RESIDUAL_FLOOR * stiffness * self.pencil.M.size / losses.size

    def _pair(self, residual: float) -> Eigenpair:
        gap = self.coarse.gap
        estimates = [self._improve(transposed, residual) for transposed in self.sides]
        route = Route(Eigensolver.DAVIDSON, self.problem.solver.name)
        pair = rayleigh_quotient(self.pencil, self._vector(False), self._vector(True), estimates, route)
        # The quotient's error is the left vector's times the right one's residual. A vector's error is at most its
        # residual over the gap; that of a coarse vector shows in how far the eigenvalue has moved.
        moved = abs(pair.value / self.coarse.value - 1)
        left_error = residual / gap if self.solves_left else np.sqrt(moved / gap)
        return replace(pair.with_further_error(left_error * residual), gap=gap, balancing=self.problem.scaling)

    def _improve(self, transposed: bool, residual: float) -> float:
        """Bring one vector to this relative residual. Returns its eigenvalue."""
        problem = replace(self.problem, transposed=transposed)
        scaling = problem.scaling.of_side(transposed)
        start = self._vector(transposed)
        # With seasons the preconditioner is only that of their average, and its step would do more harm than good.
        if self.pencil.time.steady:
            self._smooth(start, transposed)
        start = scaling.scaled(start)
        for basis, steps in _EFFORTS:
            iteration = Iteration(residual, basis_size(self.pencil.M, basis), steps)
            for value, vector in preconditioned_pairs(problem, start, iteration):
                if not abs(value / self.coarse.value - 1) < _SAFE_SHARE_OF_GAP * self.coarse.gap:
                    raise _Unsafe
                self.improved[transposed] = scaling.unscaled(vector)
                return value.real
        if suits_multigrid(self.pencil.M):
            notify("Multigrid stalled, so a slower solver took over. The result is as accurate.")
        raise _Unsafe
