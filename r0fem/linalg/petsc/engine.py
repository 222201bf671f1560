"""The parallel engine: PETSc's matrices and linear solvers, and SLEPc's eigensolvers."""

from mpi4py import MPI
from petsc4py import PETSc
from slepc4py import SLEPc

from r0fem.linalg.petsc import eigensolvers, objects, solvers
from r0fem.linalg.petsc.aggregation import aggregation
from r0fem.linalg.petsc.matrices import PetscSparse


class SlepcEngine:
    """See `Engine`."""

    matrix_type = PetscSparse
    smooths_by_incomplete_lu = True
    factorise = solvers.Factorisation
    incomplete = solvers.IncompleteLU
    multigrid = solvers.Multigrid
    aggregation = staticmethod(aggregation)
    gmres = staticmethod(solvers.gmres)
    krylov_schur = staticmethod(eigensolvers.krylov_schur)
    krylov_schur_on_pencil = staticmethod(eigensolvers.krylov_schur_on_pencil)
    davidson = staticmethod(eigensolvers.davidson)
    release = staticmethod(objects.release)

    def versions(self) -> dict[str, str]:
        vendor, release = MPI.get_vendor()
        return {
            "petsc": _dotted(PETSc.Sys.getVersion()),
            "slepc": _dotted(SLEPc.Sys.getVersion()),
            "mpi": f"{vendor} {_dotted(release)}",
        }


def _dotted(numbers: tuple[int, ...]) -> str:
    return ".".join(map(str, numbers))
