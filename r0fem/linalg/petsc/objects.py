"""Handling PETSc's objects from Python: their communicator, lifetime, options and errors, and shells."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from r0fem.linalg.communicator import Communicator
from r0fem.linalg.layout import Layout
from r0fem.linalg.limits import is_out_of_memory
from r0fem.linalg.problems import Map

PREFIX = "r0fem_"
Object = TypeVar("Object", bound=PETSc.Object)
# These strike anywhere, and on one rank alone, which must then leave PETSc at once or it would wait for the others.
_ABRUPT = (KeyboardInterrupt, SystemExit, MemoryError)


def mpi_of(comm: Communicator) -> MPI.Intracomm:
    return comm.mpi or MPI.COMM_SELF


def release(comm: Communicator) -> None:
    """Destroy the objects that all ranks have dropped. Collective.

    Python collects garbage at different moments on each rank, so petsc4py only queues what is dropped.
    """
    PETSc.garbage_cleanup(mpi_of(comm))


@contextmanager
def owned(item: Object) -> Iterator[Object]:
    """Destroy an object at the end of the block."""
    try:
        yield item
    except _ABRUPT:
        # PETSc was left in the middle of its work, and cannot take the object apart. One more reference keeps it.
        if item:
            item.incRef()
        raise
    finally:
        item.destroy()


def vector_on(array: np.ndarray, layout: Layout) -> PETSc.Vec:
    """A PETSc vector that shares the memory of a flat array."""
    return PETSc.Vec().createWithArray(array, (layout.local, layout.size), comm=mpi_of(layout.comm))


@contextmanager
def default_options(prefix: str, values: Mapping[str, str]) -> Iterator[None]:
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


@contextmanager
def failing_as(solver: str) -> Iterator[None]:
    """Turn PETSc's errors into NumPy's, which the callers know."""
    try:
        yield
    except PETSc.Error as error:
        raise _translated(error, solver) from None
    except SystemError as wrapper:
        # This is how the errors of slepc4py 3.25 arrive.
        if not isinstance(wrapper.__cause__, PETSc.Error):
            raise
        raise _translated(wrapper.__cause__, solver) from None


def _translated(error: PETSc.Error, solver: str) -> BaseException:
    if is_out_of_memory(error):
        return MemoryError(f"{solver} ran out of memory")
    # The cause is what a shell has let through.
    return error.__cause__ or np.linalg.LinAlgError(f"{solver} failed with PETSc error {error.ierr}")


class Shell:
    """A Python function as a PETSc matrix or preconditioner.

    PETSc cannot clean up after an exception. So what the function raises is kept, the solver is fed zeros until
    it stops, and `close` raises it afterwards.
    """

    def __init__(self, function: Map) -> None:
        self.function: Map | None = function
        self.failure: Exception | None = None

    def matrix(self, layout: Layout) -> PETSc.Mat:
        sizes = (layout.local, layout.size)
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=mpi_of(layout.comm))
        matrix.setUp()
        return matrix

    def mult(self, _: PETSc.Object, vector: PETSc.Vec, image: PETSc.Vec) -> None:
        if self.function is not None:
            try:
                image.array[:] = self.function(vector.array_r)
                return
            except _ABRUPT:
                raise
            except Exception as error:
                self.failure = error
                self.function = None
        image.array[:] = 0.0

    # What PETSc calls on a preconditioner.
    apply = mult

    def close(self) -> None:
        """Let go of the function, whatever PETSc still holds, and raise what it raised."""
        self.function = None
        if self.failure is not None:
            raise self.failure
