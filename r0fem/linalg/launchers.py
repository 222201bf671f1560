"""What the environment says of how this process was started. It loads no numerical library.

A launcher's variables are inherited, so a command that is typed into the shell of `srun -n 4 --pty bash` seems to be
the first of four tasks. The other three will never come.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

# Set by Open MPI's mpiexec and by MPICH's, and never by srun.
_OF_MPIEXEC = ("OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS")
# Set by whichever launcher lets its processes find each other, as srun does with --mpi=pmi2 or --mpi=pmix.
_OF_PROCESS_MANAGERS = ("PMI_RANK", "PMIX_RANK")
# The first of these that is set counts. PMIx has no variable for the size.
_RANKS = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
# By variables with these prefixes, MPI libraries decide to join a job step.
_STEP_PREFIXES = ("SLURM_", "PMI_", "PMIX_")
# In /proc/PID/stat, the controlling terminal is at this place after the program's name.
_TERMINAL_FIELD = 4


class Launch(NamedTuple):
    """This process's place among those that were started together."""

    rank: int
    size: int


def launched() -> Launch:
    # Slurm gives a batch script a rank too, but no job step.
    if _is_in_slurm_shell() or not _is_set(_SIZES + _OF_PROCESS_MANAGERS):
        return Launch(0, 1)
    rank = _first_number(_RANKS) or 0
    size = _first_number(_SIZES) or 1
    return Launch(rank, max(size, rank + 1))


@contextmanager
def without_inherited_step() -> Iterator[None]:
    """In a shell's job step, hide that step while MPI starts. It would wait for the other tasks, or abort."""
    hidden = {}
    if _is_in_slurm_shell():
        hidden = {name: os.environ.pop(name) for name in list(os.environ) if name.startswith(_STEP_PREFIXES)}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _is_in_slurm_shell() -> bool:
    """Whether the job step is that of a shell which started this process, and not this process's own."""
    if _is_set(_OF_MPIEXEC):
        return False
    if not _is_set(("SLURM_STEP_NUM_TASKS", "SLURM_PTY_PORT")):
        return False
    task = _first_number(("SLURM_TASK_PID",))
    # Only the first task gets the terminal.
    if task == os.getpid() or _first_number(("SLURM_PROCID",)):
        return False
    if "SLURM_PTY_PORT" in os.environ:
        # An srun inside such a shell passes this variable on, but not the terminal.
        return not (_is_set(_OF_PROCESS_MANAGERS) and _has_no_terminal(task))
    # A task that is a script or a container stands for the program that it runs.
    return task is None and not _is_set(_OF_PROCESS_MANAGERS)


def _has_no_terminal(process: int | None) -> bool:
    """False where that is not known."""
    try:
        status = Path(f"/proc/{process}/stat").read_bytes()
    except OSError:
        return False
    return status.rpartition(b")")[2].split()[_TERMINAL_FIELD] == b"0"


def _is_set(names: tuple[str, ...]) -> bool:
    return any(name in os.environ for name in names)


def _first_number(names: tuple[str, ...]) -> int | None:
    for name in names:
        if os.environ.get(name, "").isdecimal():
            return int(os.environ[name])
    return None
