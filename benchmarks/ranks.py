"""Each rank's memory and traffic for large-steady on a million unknowns, on a box and on a Gmsh mesh.

python benchmarks/ranks.py [RANKS ...]

By default it runs on 1, 2, 4, 8 and 16 ranks. These counts do not depend on how many cores there are. The last table
times whole processes on one rank and on two, and needs two idle cores.
"""

import json
import logging
import os
import pickle
import resource
import sys
from pathlib import Path

from measure import measure

HERE = Path(__file__).parent
BUILD = HERE.parent / "build"
ON_BOX = HERE / "baselines/large-steady.toml"
ON_MESH = BUILD / "million.toml"
WORK = {"box": (ON_BOX, {"cells": 1000, "degree": 1}), "Gmsh mesh": (ON_MESH, {"refine": 0, "degree": 1})}
# Each is shown for every rank, with so many decimals.
COUNTS = {"MB at the start": 0, "MB after set-up": 0, "MB at the peak": 0, "messages": 0, "MB of traffic": 2}


def resident_megabytes():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


class AfterSetUp(logging.Handler):
    """Notes the memory when assembly begins: the mesh has then been read, divided and numbered."""

    megabytes = None

    def emit(self, record):
        if self.megabytes is None and record.getMessage().startswith("assembling"):
            self.megabytes = resident_megabytes()


def counted(method, sizes):
    """A collective call of r0fem's own, which notes the bytes that this rank gets. PETSc counts its own."""

    def call(comm, item):
        received = method(comm, item)
        if comm.size > 1:
            sizes.append(len(pickle.dumps(received)))
        return received

    return call


def on_every_rank(work):
    from mpi4py import MPI
    from petsc4py import PETSc

    import r0fem
    from r0fem import load, solve
    from r0fem.linalg.communicator import Communicator

    sizes = []
    for name in ("allgather", "alltoall", "broadcast", "sum"):
        setattr(Communicator, name, counted(getattr(Communicator, name), sizes))
    after_set_up = AfterSetUp()
    logging.getLogger(r0fem.__name__).addHandler(after_set_up)
    logging.getLogger(r0fem.__name__).setLevel(logging.DEBUG)
    at_start = resident_megabytes()
    model, options = WORK[work]
    PETSc.Log.begin()
    with PETSc.Log.Event("r0fem") as event:
        result = solve(load(model), **options, fields=False)
    petsc = event.getPerfInfo()
    counts = {
        "MB at the start": at_start,
        "MB after set-up": after_set_up.megabytes,
        "MB at the peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        # Both are sent and received.
        "messages": petsc["numMessages"],
        "MB of traffic": (petsc["messageLength"] + sum(sizes)) / 2**20,
        "collectives": petsc["numReductions"] + len(sizes),
        "r0": result.r0,
    }
    of_ranks = MPI.COMM_WORLD.gather(counts)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps(of_ranks))


def make_mesh():
    mesh = ON_MESH.with_suffix(".msh")
    BUILD.mkdir(exist_ok=True)
    if not mesh.exists():
        measure("python", HERE / "make_mesh.py", mesh)
    ON_MESH.write_text(ON_BOX.read_text().replace("axes = { x = [0, 1], y = [0, 1] }", f'mesh = "{mesh.name}"'))


def table_row(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def table_head(*titles):
    print()
    table_row(*titles)
    print("|---" * len(titles) + "|")


def span(values, decimals):
    least, most = (f"{value:,.{decimals}f}" for value in (min(values), max(values)))
    return most if least == most else f"{least} to {most}"


def show_counts(rank_counts):
    """First the least and the most of any rank, and then each rank."""
    runs = {}
    table_head("work", "ranks", *COUNTS, "collectives", "R0")
    for work in WORK:
        for ranks in rank_counts:
            found = runs[work, ranks] = json.loads(measure("python", __file__, work, ranks=ranks).output)
            spans = [span([rank[name] for rank in found], decimals) for name, decimals in COUNTS.items()]
            table_row(work, ranks, *spans, f"{found[0]['collectives']:,.0f}", f"{found[0]['r0']:.9f}")
    table_head("work", "rank", *COUNTS)
    for (work, ranks), found in runs.items():
        for number, rank in enumerate(found):
            table_row(work, f"{number} of {ranks}", *(f"{rank[name]:,.{places}f}" for name, places in COUNTS.items()))


def show_speed_up():
    table_head("work", "1 rank", "2 ranks", "ratio", "target")
    for work, (model, options) in WORK.items():
        flags = [word for name, value in options.items() for word in (f"--{name}", value)]
        one, two = (measure("r0fem", "solve", model, *flags, "--json", ranks=ranks, repeats=3) for ranks in (1, 2))
        table_row(work, one, two, f"{one.seconds / two.seconds:.2f} × as fast", "1.7 × as fast")


if __name__ == "__main__":
    words = sys.argv[1:]
    if words and words[0] in WORK:
        on_every_rank(words[0])
    else:
        make_mesh()
        show_counts(list(map(int, words)) or [1, 2, 4, 8, 16])
        show_speed_up()
