"""Each rank's memory and messages for large-steady on a million unknowns, at 1, 2, 4 and 8 ranks.

python benchmarks/ranks.py
"""

import resource
import sys
from collections import Counter
from pathlib import Path

from measure import measure


def on_every_rank():
    from mpi4py import MPI

    import r0fem

    counts = Counter()

    class Counting(MPI.Intracomm):
        """Counts what r0fem sends. PETSc's own reductions, and MUMPS on the coarsest level, come on top."""

        def Isend(self, values, *more):
            counts.update(messages=1, sent=values.nbytes)
            return super().Isend(values, *more)

        def __getattribute__(self, name):
            counts["collectives"] += name in ("Allreduce", "allgather", "alltoall", "bcast")
            return super().__getattribute__(name)

    model = r0fem.load(Path(__file__).parent / "baselines/large-steady.toml")
    r0fem.solve(model, cells=1000, degree=1, fields=False, comm=Counting(MPI.COMM_WORLD))
    mine = (
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        counts["messages"],
        counts["sent"] / 1e6,
        counts["collectives"],
    )
    memory, messages, sent, collectives = map(max, zip(*MPI.COMM_WORLD.allgather(mine), strict=True))
    if MPI.COMM_WORLD.rank == 0:
        print(f"| {MPI.COMM_WORLD.size} | {memory:.0f} MB | {messages} | {sent:.1f} MB | {collectives} |")


if sys.argv[1:]:
    on_every_rank()
else:
    print("| ranks | peak memory | messages to neighbours | their volume | collectives |\n|---|---|---|---|---|")
    for ranks in (1, 2, 4, 8):
        print(measure("python", __file__, "child", ranks=ranks).output, end="", flush=True)
