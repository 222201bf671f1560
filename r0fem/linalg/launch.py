"""From the user's `engine` and `comm`, and the launcher's environment, to a `Communicator`."""

from __future__ import annotations

import os
import sys
from functools import cache
from importlib import import_module
from typing import TYPE_CHECKING, NamedTuple

from r0fem.linalg.communicator import Communicator
from r0fem.linalg.engines import ENGINES
from r0fem.linalg.launchers import launched, without_inherited_step
from r0fem.linalg.limits import process_limit
from r0fem.messages import ModelError, suggestion

if TYPE_CHECKING:
    from mpi4py import MPI

_INSTALL = "Run `make setup`, or install r0fem with the extra `petsc` or `petsc-wheel`"
# MPICH and Open MPI keep shared memory in files of over 4 MB, even for one rank, and abort if they cannot.
_LEAST_FILE_LIMIT = 8_000_000
_private_communicators: dict[tuple[int, ...], MPI.Intracomm] = {}


class Trouble(NamedTuple):
    """Why the SLEPc engine cannot start, and what to do about it."""

    cause: str
    remedy: str = _INSTALL


def connect(engine: str | None = None, comm: MPI.Intracomm = None) -> Communicator:
    """The ranks of a solve: all of them unless `comm` is given, on SLEPc wherever that imports.

    It is collective over those ranks and no others. The SciPy engine touches neither PETSc nor, unless it has to
    count the ranks, MPI.
    """
    if engine not in (None, *ENGINES):
        raise ModelError(f"engine: {engine!r} is unknown. {suggestion(engine, ENGINES)}")
    if hasattr(comm, "tompi4py"):
        comm = comm.tompi4py()
    if engine == "scipy" and _ranks(comm) == 1:
        return Communicator("scipy")

    trouble = slepc_trouble(comm)
    if trouble and engine == "slepc":
        raise ModelError(
            f"engine: SLEPc cannot be imported ({trouble.cause}). {trouble.remedy}, or use the engine scipy."
        )
    if trouble and _ranks(comm) > 1:
        raise ModelError(
            f"A run on {_ranks(comm)} MPI ranks needs PETSc and SLEPc, which cannot be imported ({trouble.cause}). "
            f"{trouble.remedy}, or run without mpiexec."
        )
    if trouble:
        return Communicator("scipy")

    if comm is None:
        comm = _world()
    if engine == "scipy":
        raise ModelError(f"engine: scipy is serial, and this run has {comm.size} ranks. Use slepc, or drop mpiexec.")
    if comm.size == 1:
        return Communicator("slepc")
    return Communicator("slepc", _private(comm), comm.rank, comm.size)


def _ranks(comm: MPI.Intracomm) -> int:
    """How many ranks a solve has, without starting MPI."""
    if comm is not None:
        return comm.size
    world = _running_world()
    return max(launched().size, 1 if world is None else world.size)


def _world() -> MPI.Intracomm:
    from mpi4py import MPI

    if MPI.COMM_WORLD.size == 1 < launched().size:
        raise ModelError(
            f"{launched().size} processes were started, but they do not see each other: the launcher does not suit "
            "the MPI of mpi4py. Use the mpiexec of this environment, or give srun --mpi=pmix or --mpi=pmi2."
        )
    return MPI.COMM_WORLD


def _private(comm: MPI.Intracomm) -> MPI.Intracomm:
    """A duplicate of `comm`, on which no message can be taken for one of the caller's.

    Communicators of the same ranks share one. MPI and PETSc keep buffers for each, so a duplicate for every
    fresh communicator would pile up.
    """
    from mpi4py import MPI

    group = comm.Get_group()
    world = MPI.COMM_WORLD.Get_group()
    members = tuple(MPI.Group.Translate_ranks(group, list(range(comm.size)), world))
    group.Free()
    world.Free()
    if members not in _private_communicators:
        _private_communicators[members] = comm.Dup()
    return _private_communicators[members]


def slepc_trouble(comm: MPI.Intracomm = None) -> Trouble | None:
    """Start PETSc and SLEPc for the ranks of `comm`, by default all. Returns why that fails, or None."""
    trouble = _import_trouble()
    if trouble:
        return trouble
    from r0fem.linalg.petsc.lifetime import start

    try:
        start(comm)
    except (ImportError, OSError, RuntimeError) as error:
        return Trouble(str(error))
    return None


@cache
@without_inherited_step()
def _import_trouble() -> Trouble | None:
    if process_limit("RLIMIT_FSIZE") < _LEAST_FILE_LIMIT and _running_world() is None:
        return Trouble("MPI needs larger files than `ulimit -f` allows", "Raise that limit")
    on_one_machine = os.environ.get("MPI_LOCALNRANKS", "1") == os.environ.get("PMI_SIZE", "1")
    other_launcher = any(name.startswith(("OMPI_", "SLURM_")) for name in os.environ)
    if on_one_machine and not other_launcher:
        # MPICH must not look for a fabric, which can hang in containers.
        os.environ.setdefault("UCX_TLS", "self,sm,tcp")
    try:
        # MPI comes first, or the wheel's PETSc does not find libmpi.
        for name in ("mpi4py.MPI", "petsc4py", "slepc4py"):
            import_module(name)
    except (ImportError, OSError, RuntimeError) as error:
        return Trouble(str(error))
    return None


def _running_world() -> MPI.Intracomm | None:
    """All ranks, if MPI has been started and not yet stopped."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized():
        return None
    return mpi.COMM_WORLD


def abort_ranks(status: int) -> None:
    """End every rank, after a failure that the others may not know of."""
    world = _running_world()
    if world is not None and world.size > 1:
        world.Abort(status)


def meet_ranks() -> None:
    """Wait for all ranks, starting MPI if need be."""
    if launched().size > 1:
        _import_trouble()
    world = _running_world()
    if world is not None:
        world.Barrier()
