"""SLEPc's eigensolvers. Their options have the prefix r0fem_."""

from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from r0fem.linalg.layout import Layout
from r0fem.linalg.petsc.matrices import mat_of
from r0fem.linalg.petsc.objects import PREFIX, Shell, failing_as, mpi_of, owned, vector_on
from r0fem.linalg.petsc.solvers import KspSolver
from r0fem.linalg.problems import Iteration, LinearOperator, Map, PencilProblem, RitzPair, ShellProblem

Which = SLEPc.EPS.Which
ProblemType = SLEPc.EPS.ProblemType
# Davidson's method fails in SLEPc 3.18 if it converges while its basis has one vector. In 3.25 it does not.
_FEWEST_VECTORS = 1 if SLEPc.Sys.getVersion() >= (3, 25) else 2


def krylov_schur(problem: ShellProblem, start: np.ndarray, iteration: Iteration) -> list[RitzPair]:
    """See Stewart, "A Krylov–Schur algorithm for large eigenproblems"."""
    with _Eigensolver("krylovschur", problem.layout, iteration) as solver:
        solver.eps.setOperators(solver.shell_matrix(problem.apply))
        solver.eps.setProblemType(ProblemType.NHEP)
        solver.eps.setWhichEigenpairs(Which.LARGEST_MAGNITUDE if problem.by_modulus else Which.LARGEST_REAL)
        solver.eps.setFromOptions()
        return solver.solve(start)


def krylov_schur_on_pencil(problem: PencilProblem, start: np.ndarray, iteration: Iteration) -> list[RitzPair]:
    """With no shift, SLEPc works on M⁻¹B. With one it shifts and inverts M x = θ B x, where θ = 1/λ, about 1/σ.

    That way round, it multiplies by B as before, and not by the stiff M, which would lose digits.
    """
    with _Eigensolver("krylovschur", problem.layout, iteration) as solver:
        eps = solver.eps
        births = solver.matrix(problem.B, problem)
        losses = solver.matrix(problem.M, problem)
        if problem.is_shifted:
            eps.setOperators(losses, births)
            eps.getST().setType("sinvert")
            # The factorisation is at hand, so SLEPc need not form the shifted matrix.
            eps.getST().setMatMode(SLEPc.ST.MatMode.SHELL)
            eps.setTarget(1 / problem.shift)
            eps.setWhichEigenpairs(Which.TARGET_MAGNITUDE)
        else:
            eps.setOperators(births, losses)
            eps.setWhichEigenpairs(Which.LARGEST_REAL)
        eps.setProblemType(ProblemType.GNHEP)
        eps.setFromOptions()
        solver.use_linear_solver(problem, losses)
        pairs = solver.solve(start)
    if problem.is_shifted:
        return [RitzPair(1 / value, vector) for value, vector in pairs]
    return pairs


def davidson(problem: PencilProblem, start: np.ndarray, iteration: Iteration) -> list[RitzPair]:
    """See Romero and Roman, "A parallel implementation of Davidson methods for large-scale eigenvalue problems"."""
    comm = problem.layout.comm
    size_of_births = comm.norm(problem.action(problem.B.apply)(start)) / comm.norm(start)
    if not 0 < size_of_births < np.inf:
        # In a wide scaling, the start may overflow.
        return []
    iteration = replace(iteration, basis=max(iteration.basis, _FEWEST_VECTORS + 2))
    with _Eigensolver("gd", problem.layout, iteration) as solver:
        eps = solver.eps
        losses = solver.matrix(problem.M, problem)
        eps.setOperators(solver.matrix(problem.B, problem), losses)
        eps.setProblemType(ProblemType.GNHEP)
        eps.setTarget(problem.shift)
        eps.setWhichEigenpairs(Which.TARGET_MAGNITUDE)
        # SLEPc's relative test divides by λ alone, which leaves the matrices' units in the residual.
        eps.setConvergenceTest(SLEPc.EPS.Conv.ABS)
        eps.setTolerances(iteration.tol * size_of_births, iteration.limit)
        # As few random vectors as can be beside the start, and a restart keeps half the basis and the last step.
        eps.setGDInitialSize(_FEWEST_VECTORS)
        eps.setGDRestart(iteration.basis // 2, 1)
        eps.getST().setType("precond")
        eps.getST().setMatMode(SLEPc.ST.MatMode.SHELL)
        eps.setFromOptions()
        solver.use_linear_solver(problem, losses)
        return solver.solve(start)


class _Eigensolver(ExitStack):
    """An EPS, and the objects that are destroyed with it."""

    def __init__(self, kind: str, layout: Layout, iteration: Iteration) -> None:
        super().__init__()
        self.layout = layout
        self.count = iteration.count
        self.eps = self.enter_context(owned(SLEPc.EPS().create(mpi_of(layout.comm))))
        self.eps.setOptionsPrefix(PREFIX)
        self.eps.setType(kind)
        self.eps.setDimensions(iteration.count, iteration.basis)
        self.eps.setTolerances(iteration.tol, iteration.limit)

    def _shell(self, function: Map) -> Shell:
        return self.enter_context(closing(Shell(function)))

    def shell_matrix(self, function: Map) -> PETSc.Mat:
        return self.enter_context(owned(self._shell(function).matrix(self.layout)))

    def matrix(self, operator: LinearOperator, problem: PencilProblem) -> PETSc.Mat:
        """An AIJ matrix where the operator is one. Seasons, kernels and scaled variables need a shell."""
        if not (operator.is_sparse and problem.scaling.is_identity):
            return self.shell_matrix(problem.action(operator.apply))
        mat = mat_of(operator.explicit())
        return self.enter_context(owned(PETSc.Mat().createTranspose(mat))) if problem.transposed else mat

    def use_linear_solver(self, problem: PencilProblem, placeholder: PETSc.Mat) -> None:
        """Give the spectral transformation the problem's solver, which is set up already and outlives this one."""
        transformation = self.eps.getST()
        own_ksp = self.enter_context(owned(transformation.getKSP()))
        if isinstance(problem.solver, KspSolver) and problem.scaling.is_identity:
            self._lend(problem.solver.ksp(problem.transposed), own_ksp)
            return
        own_ksp.setType("preonly")
        own_ksp.getPC().setType("python")
        own_ksp.getPC().setPythonContext(self._shell(problem.action(problem.solver)))
        transformation.setPreconditionerMat(placeholder)

    def _lend(self, ksp: PETSc.KSP, own_ksp: PETSc.KSP) -> None:
        transformation = self.eps.getST()
        matrix = ksp.getOperators()[1]
        # As long as this matrix stays, PETSc does not set the preconditioner up again.
        transformation.setPreconditionerMat(matrix)
        transformation.setKSP(ksp)
        # SLEPc changes the KSP's operator and its error handling, and would reset it at the end.
        self.callback(ksp.setErrorIfNotConverged, False)
        self.callback(ksp.setOperators, matrix, matrix)
        self.callback(transformation.setKSP, own_ksp)

    def solve(self, start: np.ndarray) -> list[RitzPair]:
        with owned(vector_on(np.require(start, float, ["C", "W"]), self.layout)) as initial:
            self.eps.setInitialSpace(initial)
        try:
            with failing_as("SLEPc's eigensolver"):
                self.eps.solve()
        except np.linalg.LinAlgError:
            # In SLEPc 3.18, Davidson's method raises an error where it has only run out of steps.
            if self.eps.getIterationNumber() < self.eps.getTolerances()[1]:
                # SLEPc was left in the middle of its work, and cannot take itself apart. One more reference keeps it.
                self.eps.incRef()
                raise
            return []
        if self.eps.getConverged() < self.count:
            return []
        return [self._pair(index) for index in range(self.count)]

    def _pair(self, index: int) -> RitzPair:
        vector = np.empty(self.layout.local)
        with owned(vector_on(vector, self.layout)) as real, owned(real.duplicate()) as imaginary:
            return RitzPair(complex(self.eps.getEigenpair(index, real, imaginary)), vector)
