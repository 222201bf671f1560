"""Programs that use MPI themselves around a solve. test_mpi.py runs each on two ranks."""

import gc
import sys

import numpy as np
from helpers import example, stream_r0
from mpi4py import MPI

import r0fem

WORLD = MPI.COMM_WORLD


def solve(**options):
    assert np.isclose(r0fem.solve(example("stream"), **options).r0, stream_r0(1))


def one_rank_solves_alone(engine):
    """Then all solve together, though only one has started PETSc."""
    if WORLD.rank == 1:
        solve(comm=MPI.COMM_SELF, engine=engine)
    WORLD.Barrier()
    solve()


def a_receive_is_pending(engine):
    """It would match any message at all."""
    letter = np.zeros(1)
    request = WORLD.Irecv(letter, MPI.ANY_SOURCE, MPI.ANY_TAG)
    solve(engine=engine, comm=MPI.COMM_SELF if engine == "scipy" else None)
    WORLD.Barrier()
    WORLD.Send(np.array([7.0]), 1 - WORLD.rank)
    request.Wait()
    assert letter[0] == 7


def the_program_finalises(engine):
    result = r0fem.solve(example("seasonal-sis-1d"), engine=engine, comm=MPI.COMM_SELF if engine == "scipy" else None)
    MPI.Finalize()
    assert result.new_cases(x=0.5) > 0


def communicators_come_and_go(engine):
    """Every PETSc object that a solve has made is destroyed by the end of the next, so none pile up."""
    solve()
    from petsc4py import PETSc

    from r0fem.linalg import launch

    watched = []
    for _ in range(3):
        comm = WORLD.Dup()
        solve(comm=comm)
        comm.Free()
        gc.collect()
        watched.append(sum(isinstance(item, PETSc.Object) for item in gc.get_objects()))
    assert len(launch._private_communicators) == 1 and watched[2] <= watched[1]


def petsc_keeps_its_world(engine):
    solve()
    from petsc4py import PETSc

    assert PETSc.COMM_WORLD.getSize() == 2


if __name__ == "__main__":
    globals()[sys.argv[1]](sys.argv[2])
    print("done")
