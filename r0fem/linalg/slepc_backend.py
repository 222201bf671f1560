"""The parallel engine: Krylov–Schur from SLEPc; GMRES, MUMPS and algebraic multigrid from PETSc."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.scipy_backend import Map, Singular, Solve
from r0fem.linalg.sparse import Layout, Sparse

if os.environ.get("MPI_LOCALNRANKS", "1") == os.environ.get("PMI_SIZE", "1") and not any(
    name.startswith(("OMPI_", "SLURM_")) for name in os.environ
):
    # On one machine MPICH must not look for a fabric, which can hang in containers.
    os.environ.setdefault("UCX_TLS", "self,sm,tcp")

from mpi4py import MPI  # isort: skip  (first, or the wheel's PETSc does not find libmpi)

import petsc4py  # isort: skip

# PETSc would take over the signals, and a closed pipe or a kill would print a crash report.
petsc4py.init(["r0fem", "-no_signal_handler"])

from petsc4py import PETSc  # noqa: E402
from slepc4py import SLEPc  # noqa: E402

if np.dtype(PETSc.ScalarType) != np.float64:
    raise ImportError("this PETSc is not built for real numbers in double precision")

PREFIX = "r0fem_"
_MUMPS_SINGULAR = (-6, -10)


def _comm(layout: Layout) -> Any:
    # petsc4py does not recognise a subclass.
    return MPI.Intracomm(layout.comm.mpi or MPI.COMM_SELF)


@contextmanager
def _owned(item: Any) -> Iterator[Any]:
    # Old versions only queue a dropped object, and a sweep would grow.
    try:
        yield item
    finally:
        item.destroy()


@contextmanager
def _failing_as(solver: str) -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        # An interrupt can strike just outside a shell's own handler.
        raise error.__cause__ or np.linalg.LinAlgError(f"{solver} failed with PETSc error {error.ierr}") from None


def _aij(matrix: Sparse) -> Any:
    csr = matrix.csr if matrix.csr.has_sorted_indices else matrix.csr.sorted_indices()
    sizes = (matrix.rows.local, matrix.rows.size), (matrix.columns.local, matrix.columns.size)
    arrays = csr.indptr.astype(PETSc.IntType, copy=False), csr.indices.astype(PETSc.IntType, copy=False), csr.data
    return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=_comm(matrix.rows))


def from_petsc(matrix: Any, rows: Layout, columns: Layout) -> Sparse:
    pointers, indices, values = matrix.getValuesCSR()
    return Sparse(rows, columns, sp.csr_matrix((values, indices, pointers), shape=(rows.local, columns.size)))


class _Shell:
    """A function as a PETSc matrix. It keeps what the function raises, which PETSc would wrap or lose."""

    def __init__(self, apply: Map, layout: Layout) -> None:
        self.apply = apply
        self.failure: BaseException | None = None
        sizes = (layout.local, layout.size)
        self.matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=_comm(layout))
        self.matrix.setUp()

    def mult(self, _: Any, vector: Any, image: Any) -> None:
        if self.failure is None:
            try:
                image.array[:] = self.apply(vector.array_r)
                return
            except BaseException as error:
                self.failure = error
        image.array[:] = 0.0

    def close(self) -> None:
        self.matrix.destroy()
        if self.failure is not None:
            raise self.failure


class _Factorisation:
    """A direct solver. PETSc's own collective clean-up frees it once every rank has dropped it."""

    def __init__(self, matrix: Sparse) -> None:
        comm = _comm(matrix.rows)
        PETSc.garbage_cleanup(comm)
        self.ksp = PETSc.KSP().create(comm)
        self.ksp.setOptionsPrefix(PREFIX)
        with _owned(_aij(matrix)) as aij:
            self.ksp.setOperators(aij)
            self.solution, self.right_side = aij.createVecs()
        self.ksp.setType("preonly")
        self.ksp.setTolerances(rtol=1e-13)
        preconditioner = self.ksp.getPC()
        package = next((name for name in ("mumps", "superlu_dist") if PETSc.Sys.hasExternalPackage(name)), None)
        preconditioner.setType("lu" if package or comm.size == 1 else "redundant")
        if package:
            preconditioner.setFactorSolverType(package)
        # Pivoting in transport problems outgrows the default workspace of MUMPS.
        with _defaults({"mat_mumps_icntl_14": 100}):
            self.ksp.setFromOptions()
            with _failing_as("the factorisation"):
                self.ksp.setUp()
        if preconditioner.getType() == "lu" and preconditioner.getFactorSolverType() == "mumps":
            status = preconditioner.getFactorMatrix().getMumpsInfog(1)
            if status < 0:
                raise (Singular if status in _MUMPS_SINGULAR else np.linalg.LinAlgError)(f"MUMPS failed with {status}")

    def __call__(self, right_side: np.ndarray, transposed: bool) -> np.ndarray:
        self.right_side.array[:] = right_side
        (self.ksp.solveTranspose if transposed else self.ksp.solve)(self.right_side, self.solution)
        if (reason := self.ksp.getConvergedReason()) < 0:
            # A factorisation that is not MUMPS tells of a zero pivot only now.
            kind = Singular if reason == PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED else np.linalg.LinAlgError
            raise kind(f"PETSc's linear solver failed (reason {reason})")
        return self.solution.array_r.copy()


@contextmanager
def _defaults(values: dict[str, Any], prefix: str = PREFIX) -> Iterator[None]:
    """Set the options that the user has not set, for the length of the block."""
    options = PETSc.Options(prefix)
    added = [name for name in values if not options.hasName(name)]
    for name in added:
        options[name] = values[name]
    try:
        yield
    finally:
        for name in added:
            del options[name]


def factorise(matrix: Sparse) -> Solve:
    return _Factorisation(matrix)


def gmres(
    apply: Map, right_side: np.ndarray, layout: Layout, tol: float, restart: int, limit: int
) -> np.ndarray | None:
    """Solve A x = b to the relative residual `tol` within `limit` iterations, or return None."""
    with ExitStack() as stack:
        shell = stack.enter_context(closing(_Shell(apply, layout)))
        solution, source = (stack.enter_context(_owned(vector)) for vector in shell.matrix.createVecs())
        ksp = stack.enter_context(_owned(PETSc.KSP().create(_comm(layout))))
        ksp.setOptionsPrefix(PREFIX + "iterative_")
        ksp.setOperators(shell.matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(restart)
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=tol, atol=0.0, max_it=limit)
        with _defaults({"ksp_gmres_cgs_refinement_type": "refine_ifneeded"}, PREFIX + "iterative_"):
            ksp.setFromOptions()
        source.array[:] = right_side
        with _failing_as("GMRES"):
            ksp.solve(source, solution)
        return solution.array_r.copy() if ksp.getConvergedReason() > 0 else None


def eigenpairs(
    apply: Map, start: np.ndarray, layout: Layout, tol: float, basis: int, restarts: int, count: int, by_modulus: bool
) -> list[tuple[complex, np.ndarray]]:
    """The leading eigenvalues that converge, each with the real part of its vector."""
    with ExitStack() as stack:
        shell = stack.enter_context(closing(_Shell(apply, layout)))
        vector, imaginary = (stack.enter_context(_owned(vector)) for vector in shell.matrix.createVecs())
        eps = stack.enter_context(_owned(SLEPc.EPS().create(_comm(layout))))
        eps.setOptionsPrefix(PREFIX)
        eps.setOperators(shell.matrix)
        eps.setProblemType(SLEPc.EPS.ProblemType.NHEP)
        eps.setType(SLEPc.EPS.Type.KRYLOVSCHUR)
        which = SLEPc.EPS.Which
        eps.setWhichEigenpairs(which.LARGEST_MAGNITUDE if by_modulus else which.LARGEST_REAL)
        eps.setDimensions(count, basis)
        eps.setTolerances(tol, restarts)
        vector.array[:] = start
        eps.setInitialSpace(vector)
        eps.setFromOptions()
        with _failing_as("SLEPc's eigensolver"):
            eps.solve()
        converged = eps.getConverged() if eps.getConverged() >= count else 0
        return [
            (complex(eps.getEigenpair(index, vector, imaginary)), vector.array_r.copy())
            for index in range(min(count, converged))
        ]


def algebraic_prolongations(matrix: Sparse) -> list[Sparse]:
    """The prolongations of smoothed aggregation, finest first."""
    prefix = PREFIX + "aggregation_"
    options = {"pc_gamg_coarse_eq_limit": 2000, "mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "none"}
    with _owned(_aij(matrix)) as aij, _owned(PETSc.PC().create(_comm(matrix.rows))) as pc, _defaults(options, prefix):
        pc.setOptionsPrefix(prefix)
        pc.setOperators(aij)
        pc.setType("gamg")
        pc.setFromOptions()
        pc.setUp()
        found, rows, signs = [], matrix.rows, np.ones(matrix.rows.local)
        for level in range(pc.getMGLevels() - 1, 0, -1):
            with _owned(pc.getMGInterpolation(level)) as interpolation:
                columns = Layout.of_parts(rows.comm, interpolation.getLocalSize()[1])
                # PETSc's columns come with either sign, and a positive density should stay positive.
                flips, sums = interpolation.getVecLeft(), interpolation.getVecRight()
                flips.array[:] = signs
                interpolation.multTranspose(flips, sums)
                sums.array[:] = signs = np.where(sums.array_r < 0, -1.0, 1.0)
                interpolation.diagonalScale(flips, sums)
                found.append(from_petsc(interpolation, rows, columns))
            rows = columns
        return found


def versions() -> dict[str, str]:
    found = {"petsc": PETSc.Sys.getVersion(), "slepc": SLEPc.Sys.getVersion()}
    vendor, release = MPI.get_vendor()
    return {name: ".".join(map(str, parts)) for name, parts in found.items()} | {
        "mpi": f"{vendor} {'.'.join(map(str, release))}"
    }
