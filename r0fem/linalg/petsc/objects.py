"""Handling PETSc's objects from Python: their communicator, lifetime, options and errors, and shells."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TypeVar

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from r0fem.linalg.communicator import Communicator
from r0fem.linalg.layout import Layout
from r0fem.linalg.problems import Map

PREFIX = "r0fem_"
Object = TypeVar("Object", bound=PETSc.Object)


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
        # An interrupt can strike just outside a shell's own handler.
        raise error.__cause__ or np.linalg.LinAlgError(f"{solver} failed with PETSc error {error.ierr}") from None


class Shell:
    """A Python function as a PETSc matrix or preconditioner.

    PETSc would wrap or lose what the function raises. So that is kept, the solver is fed zeros until it stops,
    and `close` raises it afterwards.
    """

    def __init__(self, function: Map) -> None:
        self.function: Map | None = function
        self.failure: BaseException | None = None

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
            except BaseException as error:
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
