"""The ranks that work on one problem, and the engine that they use."""

from __future__ import annotations

import os
import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, cached_property
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np

from r0fem.messages import ModelError, suggestion

ENGINES = ("slepc", "scipy")
_INSTALL = "Run `make setup`, or install r0fem with the extra `petsc` or `petsc-wheel`"


@dataclass(frozen=True, eq=False)
class Communicator:
    """A communicator (None in serial) with an engine. Its methods are collective."""

    engine: str
    mpi: Any = None
    rank: int = 0
    size: int = 1

    @property
    def backend(self) -> ModuleType:
        return import_module(f"r0fem.linalg.{self.engine}_backend")

    @cached_property
    def alone(self) -> Communicator:
        """This rank as a comm of one."""
        return self if self.size == 1 else Communicator(self.engine)

    def allgather(self, item: Any) -> list[Any]:
        return [item] if self.size == 1 else self.mpi.allgather(item)

    def exchange(self, parcels: list[Any]) -> list[Any]:
        return parcels if self.size == 1 else self.mpi.alltoall(parcels)

    def broadcast(self, item: Any) -> Any:
        return item if self.size == 1 else self.mpi.bcast(item)

    def concatenate(self, part: np.ndarray) -> np.ndarray:
        return part if self.size == 1 else np.concatenate(self.allgather(part))

    def sum(self, part: Any) -> Any:
        if self.size == 1:
            return part
        mine = np.array(part, order="C")
        total = np.empty_like(mine)
        self.mpi.Allreduce(mine, total)
        return total[()]

    def max(self, part: Any) -> float:
        """The largest entry on any rank, and at least 0."""
        return float(np.max(self.allgather(np.max(part, initial=0.0))))

    def dot(self, first: np.ndarray, second: np.ndarray) -> float:
        return float(self.sum(np.vdot(first, second)))

    def norm(self, vector: np.ndarray) -> float:
        return self.dot(vector, vector) ** 0.5

    def share(self, count: int) -> range:
        """This rank's part of `count` items. Not collective."""
        return range(-(-count * self.rank // self.size), -(-count * (self.rank + 1) // self.size))

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank what any rank raises. The block itself must not communicate."""
        failure = None
        try:
            yield
        except Exception as error:
            if self.size == 1:
                raise
            failure = error
        for rank, error_there in enumerate(self.allgather(_portable(failure))):
            if error_there is not None:
                raise failure if failure and rank == self.rank else error_there


def _portable(error: Exception | None) -> Exception | None:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(repr(error))


def launched() -> tuple[int, int]:
    """This process's rank and the number of ranks, as the launcher's environment tells them."""
    for rank, size in (
        ("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
        ("PMI_RANK", "PMI_SIZE"),
        ("SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ):
        if size in os.environ:
            return int(os.environ.get(rank, 0)), int(os.environ[size])
    return 0, 1


@cache
def slepc_trouble() -> str | None:
    """Why SLEPc cannot be used, or None if it can."""
    try:
        import_module("r0fem.linalg.slepc_backend")
    except (ImportError, OSError, RuntimeError) as error:
        return str(error)
    return None


def communicator(engine: str | None = None, comm: Any = None) -> Communicator:
    """The comm for a solve: all ranks unless `comm` is given, on SLEPc wherever it imports."""
    if engine not in (None, *ENGINES):
        raise ModelError(f"engine: {engine!r} is unknown. {suggestion(engine, ENGINES)}")
    processes = launched()[1]
    if engine == "scipy" and comm is None and processes == 1 and "mpi4py.MPI" not in sys.modules:
        return Communicator("scipy")
    trouble = slepc_trouble()
    if trouble and engine == "slepc":
        raise ModelError(f"engine: SLEPc cannot be imported ({trouble}). {_INSTALL}, or use the engine scipy.")
    if comm is None and trouble:
        if processes > 1:
            raise ModelError(
                f"A run on {processes} MPI ranks needs PETSc and SLEPc, which cannot be imported ({trouble}). "
                f"{_INSTALL}, or run without mpiexec."
            )
        return Communicator("scipy")
    if comm is None:
        comm = import_module("mpi4py.MPI").COMM_WORLD
        if comm.size == 1 < processes:
            raise ModelError(
                f"mpiexec started {processes} processes, but they do not see each other: it belongs to "
                "another MPI than mpi4py does. Use the mpiexec of this environment."
            )
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    engine = engine or ("scipy" if trouble else "slepc")
    if comm.size == 1:
        return Communicator(engine)
    if engine == "scipy":
        raise ModelError(f"engine: scipy is serial, and this run has {comm.size} ranks. Use slepc, or drop mpiexec.")
    return Communicator(engine, comm, comm.rank, comm.size)


def abort_ranks(status: int) -> None:
    """End every rank, after a failure that the others may not know of."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None and mpi.COMM_WORLD.size > 1:
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(status)


def meet_ranks() -> None:
    """Wait for all ranks. A launcher may end the others as soon as one exits, before the first has spoken."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is not None:
        mpi.COMM_WORLD.Barrier()
