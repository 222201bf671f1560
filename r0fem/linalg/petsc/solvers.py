"""PETSc's linear solvers: sparse LU, multigrid and GMRES."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from r0fem.linalg.layout import Layout
from r0fem.linalg.petsc.matrices import mat_of, through_vectors
from r0fem.linalg.petsc.objects import PREFIX, Shell, default_options, failing_as, mpi_of, owned, release, vector_on
from r0fem.linalg.problems import Level, Map, Singular, Solver, TooLarge
from r0fem.linalg.sparse import Sparse
from r0fem.messages import ModelError

# The first that PETSc has is used. Its own LU does not pivot, and is serial.
_PACKAGES = ("mumps", "superlu_dist")
# PETSc 3.18 crashes once it has held two factorisations by SuperLU_DIST at a time, as every solve needs to.
_BROKEN = ("superlu_dist",) if PETSc.Sys.getVersion() < (3, 19) else ()
# Asked for a transposed solve, SuperLU_DIST solves A x = b and reports success. Packages that are not known to
# be right get a factorisation of the transpose instead.
_SOLVE_TRANSPOSES = ("mumps", "petsc")
# Pivoting in transport problems outgrows the default work space of MUMPS, so it gets 100% more.
_MUMPS_OPTIONS = {"mat_mumps_icntl_14": "100"}
# Up to this many unknowns, ordering by approximate minimum fill saves more time than nested dissection saves in fill.
# On a network of a million towns it is still over twice as fast.
_MINIMUM_FILL_UP_TO = 100_000
_MINIMUM_FILL = {"mat_mumps_icntl_7": "2"}
# That takes quadratic time with a dense row, as of a compartment that lacks an axis. This kind of minimum degree sets
# such rows aside. A row counts as dense, as it does in AMD, with this many times the root of the size in entries.
_QUASI_DENSE = {"mat_mumps_icntl_7": "6"}
_DENSE_ROW = 10
# The values of INFOG(1) for a matrix that is singular by its pattern, and by its values.
_MUMPS_SINGULAR = (-6, -10)
# And for an allocation that failed, in the analysis and in the factorisation.
_MUMPS_OUT_OF_MEMORY = (-5, -7, -13)
# This matters only if the user's options replace the factorisation by an iteration, which must then be as exact.
_EXACT = 1e-13
# ILU(0) on each rank's block. A step is no dearer than one of symmetric Gauss–Seidel, and unlike that it follows drift,
# anisotropy and the couplings within a cell. See Wesseling, "An introduction to multigrid methods".
_SMOOTHER = {"mg_levels_ksp_type": "richardson", "mg_levels_ksp_max_it": "1", "mg_levels_pc_type": "bjacobi"}
# Numbering the towns by Cuthill and McKee first costs more than it saves.
_INCOMPLETE = {"pc_type": "bjacobi", "sub_pc_type": "ilu"}
# A last level that has gathered onto one rank is factorised there alone. By default every rank would get a copy.
_ON_ONE_RANK = {"mg_coarse_pc_type": "bjacobi", "mg_coarse_sub_pc_type": "lu"}


class KspSolver(Solver):
    """A solver that is a KSP, which SLEPc can therefore use as it stands."""

    layout: Layout

    @abstractmethod
    def ksp(self, transposed: bool) -> PETSc.KSP:
        """The KSP that solves with the matrix, or with its transpose."""

    def __call__(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        ksp = self.ksp(transposed)
        return self._checked(ksp, ksp.solve, load)

    def _checked(self, ksp: PETSc.KSP, solve: Callable[[PETSc.Vec, PETSc.Vec], None], load: np.ndarray) -> np.ndarray:
        with failing_as("PETSc's linear solver"):
            solution = through_vectors(solve, load.ravel(), self.layout, self.layout)
        reason = ksp.getConvergedReason()
        if reason < 0:
            # A package other than MUMPS tells of a zero pivot only now.
            kind = Singular if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED else np.linalg.LinAlgError
            raise kind(f"PETSc's linear solver failed (reason {reason})")
        return solution.reshape(load.shape)


def _single_application(matrix: Sparse, prefix: str) -> PETSc.KSP:
    """A KSP that applies its preconditioner once."""
    release(matrix.rows.comm)
    ksp = PETSc.KSP().create(mpi_of(matrix.rows.comm))
    ksp.setOptionsPrefix(prefix)
    ksp.setOperators(mat_of(matrix))
    ksp.setType("preonly")
    return ksp


class Factorisation(KspSolver):
    """Sparse LU. Its options have the prefix r0fem_."""

    name = "lu"

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix
        self.layout = matrix.rows
        self._ksp = _factorised(matrix)
        pc = self._ksp.getPC()
        self._solves_transposes = pc.getType() == "lu" and pc.getFactorSolverType() in _SOLVE_TRANSPOSES

    @cached_property
    def _of_transpose(self) -> PETSc.KSP:
        return _factorised(self.matrix.transpose())

    def ksp(self, transposed: bool) -> PETSc.KSP:
        return self._of_transpose if transposed else self._ksp

    def __call__(self, load: np.ndarray, transposed: bool = False) -> np.ndarray:
        if transposed and self._solves_transposes:
            return self._checked(self._ksp, self._ksp.solveTranspose, load)
        return super().__call__(load, transposed)


def _has_dense_row(matrix: Sparse) -> bool:
    """Or a dense column, among those of one rank. Collective."""
    own = matrix.blocks[0]
    longest = max(np.diff(own.indptr).max(initial=0), np.bincount(own.indices).max(initial=0))
    return matrix.rows.comm.any(longest > _DENSE_ROW * np.sqrt(matrix.rows.size))


def _factorised(matrix: Sparse) -> PETSc.KSP:
    ksp = _single_application(matrix, PREFIX)
    ksp.setTolerances(rtol=_EXACT)
    pc = ksp.getPC()
    package = next((name for name in _PACKAGES if PETSc.Sys.hasExternalPackage(name) and name not in _BROKEN), None)
    pc.setType("lu" if package or matrix.rows.comm.size == 1 else "redundant")
    if package:
        pc.setFactorSolverType(package)
    ordering = _MINIMUM_FILL if matrix.is_network or matrix.rows.size <= _MINIMUM_FILL_UP_TO else {}
    if ordering and _has_dense_row(matrix):
        ordering = _QUASI_DENSE
    with default_options(PREFIX, _MUMPS_OPTIONS | ordering), failing_as("the factorisation"):
        ksp.setFromOptions()
        if pc.getType() == "lu" and pc.getFactorSolverType() in _BROKEN:
            raise ModelError("PETSC_OPTIONS: SuperLU_DIST crashes in this PETSc. Choose another package, or upgrade.")
        ksp.setUp()
    if pc.getType() == "lu" and pc.getFactorSolverType() == "mumps":
        status = pc.getFactorMatrix().getMumpsInfog(1)
        if status in _MUMPS_OUT_OF_MEMORY:
            # No MemoryError, since another route can still be tried, and a coarser result be kept.
            raise TooLarge("MUMPS ran out of memory")
        if status < 0:
            kind = Singular if status in _MUMPS_SINGULAR else np.linalg.LinAlgError
            raise kind(f"MUMPS failed with {status}")
    return ksp


class IncompleteLU(KspSolver):
    """ILU(0) on each rank's block. Its options have the prefix r0fem_incomplete_."""

    name = "ilu"

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix
        self.layout = matrix.rows
        self._by_side: dict[bool, PETSc.KSP] = {}

    def ksp(self, transposed: bool) -> PETSc.KSP:
        if transposed not in self._by_side:
            prefix = PREFIX + "incomplete_"
            ksp = _single_application(self.matrix.transpose() if transposed else self.matrix, prefix)
            with default_options(prefix, _INCOMPLETE), failing_as("the incomplete factorisation"):
                ksp.setFromOptions()
                ksp.setUp()
            self._by_side[transposed] = ksp
        return self._by_side[transposed]


class Multigrid(KspSolver):
    """PETSc's V-cycle on given levels. Its options have the prefix r0fem_multigrid_."""

    name = "multigrid"

    def __init__(self, levels: Sequence[Level]) -> None:
        self.levels = levels
        self.layout = levels[0].matrix.rows
        self._is_transposed = False
        self._ksp: PETSc.KSP | None = None

    def ksp(self, transposed: bool) -> PETSc.KSP:
        """SLEPc applies a preconditioner only as it stands, so the levels themselves are transposed.

        Callers finish with one side before they turn to the other, so only one is kept.
        """
        if transposed != self._is_transposed:
            self._ksp = None
            self.levels = [Level(level.matrix.transpose(), level.prolongation) for level in self.levels]
            self._is_transposed = transposed
        if self._ksp is None:
            self._ksp = self._cycle()
        return self._ksp

    def _cycle(self) -> PETSc.KSP:
        prefix = PREFIX + "multigrid_"
        ksp = _single_application(self.levels[0].matrix, prefix)
        pc = ksp.getPC()
        pc.setType("mg")
        pc.setMGLevels(len(self.levels))
        # PETSc counts from the coarsest level.
        for number, level in enumerate(reversed(self.levels)):
            pc.getMGSmoother(number).setOperators(mat_of(level.matrix))
            if level.prolongation is not None:
                pc.setMGInterpolation(number, mat_of(level.prolongation))
        coarse = _ON_ONE_RANK if self.levels[-1].matrix.rows.is_gathered else {}
        with default_options(prefix, _SMOOTHER | coarse), failing_as("multigrid"):
            ksp.setFromOptions()
            ksp.setUp()
        return ksp


def gmres(apply: Map, load: np.ndarray, layout: Layout, tol: float, basis: int, limit: int) -> np.ndarray | None:
    """Its options have the prefix r0fem_iterative_."""
    prefix = PREFIX + "iterative_"
    solution = np.zeros(layout.local)
    with ExitStack() as stack:
        shell = stack.enter_context(closing(Shell(apply)))
        ksp = stack.enter_context(owned(PETSc.KSP().create(mpi_of(layout.comm))))
        ksp.setOptionsPrefix(prefix)
        ksp.setOperators(stack.enter_context(owned(shell.matrix(layout))))
        ksp.setType("gmres")
        ksp.setGMRESRestart(basis)
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=tol, atol=0.0, max_it=limit)
        # Plain Gram–Schmidt loses orthogonality long before the tolerances that an eigensolver asks for.
        with default_options(prefix, {"ksp_gmres_cgs_refinement_type": "refine_ifneeded"}):
            ksp.setFromOptions()
        source = stack.enter_context(owned(vector_on(np.require(load, float, ["C", "W"]), layout)))
        target = stack.enter_context(owned(vector_on(solution, layout)))
        with failing_as("GMRES"):
            ksp.solve(source, target)
        return solution if ksp.getConvergedReason() > 0 else None
