"""The two engines, by name."""

import sys
from functools import cache

import scipy.sparse as sp

from r0fem.linalg.communicator import Communicator
from r0fem.linalg.layout import Layout
from r0fem.linalg.problems import Engine
from r0fem.linalg.scipy_engine import ScipyEngine
from r0fem.linalg.sparse import Sparse

ENGINES = ("slepc", "scipy")


@cache
def _engine(name: str) -> Engine:
    if name == "scipy":
        return ScipyEngine()
    # Late, since PETSc is optional and must be started first: see `launch.connect`.
    from r0fem.linalg.petsc.engine import SlepcEngine

    return SlepcEngine()


def engine_of(comm: Communicator) -> Engine:
    return _engine(comm.engine)


def sparse_matrix(rows: Layout, columns: Layout, csr: sp.csr_matrix) -> Sparse:
    """The engine's matrix, of which `csr` holds this rank's rows with global column numbers."""
    return engine_of(rows.comm).matrix_type.from_rows(rows, columns, csr)


def engine_versions(name: str) -> dict[str, str]:
    """Of the engine's libraries. A result that was pickled elsewhere must not start PETSc here for that."""
    return _engine(name).versions() if "petsc4py.PETSc" in sys.modules else {}
