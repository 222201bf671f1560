"""What the machine offers: memory and threads."""

from __future__ import annotations

import ctypes
import math
import os
import platform
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from r0fem.linalg.communicator import Communicator
from r0fem.linalg.limits import Limit, process_limit, tightest_limit

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

_THREAD_SETTINGS = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"}
_PROCESS = Path("/proc/self")
# `ulimit -v` and `ulimit -d`, each with the line of /proc/self/status that counts against it.
_PROCESS_LIMITS = {"RLIMIT_AS": "VmSize", "RLIMIT_DATA": "VmData"}
_KILOBYTE = 1024


class _Allowance(NamedTuple):
    """The bytes that one rank may use: of its machine, of its tightest control group, and by itself."""

    machine: str
    physical: float
    group: Limit
    own: float


def memory(comm: Communicator) -> float:
    """The bytes of memory that these ranks may use, on all their machines. Collective."""
    own = _Allowance(platform.node(), _physical_memory(), _group_limit(), _process_room())
    by_machine: dict[str, list[_Allowance]] = {}
    for allowance in comm.allgather(own):
        by_machine.setdefault(allowance.machine, []).append(allowance)
    return sum(_shared_by(ranks) for ranks in by_machine.values())


def _shared_by(ranks: list[_Allowance]) -> float:
    """The ranks of one machine share its memory, and those in one control group share its limit."""
    groups = {rank.group for rank in ranks}
    return min(ranks[0].physical, sum(group.bytes for group in groups), sum(rank.own for rank in ranks))


@cache
def _physical_memory() -> float:
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        return math.inf


@cache
def _group_limit() -> Limit:
    return tightest_limit(_PROCESS)


def _process_room() -> float:
    """What `ulimit` leaves of the address space, once the libraries are loaded."""
    rooms = [process_limit(name) - _taken_at_first(counter) for name, counter in _PROCESS_LIMITS.items()]
    return max(min(rooms), 0)


@cache
def _taken_at_first(counter: str) -> int:
    """It is read once, so that every point of a sweep has the same budget."""
    with suppress(OSError):
        for line in (_PROCESS / "status").read_text(errors="replace").splitlines():
            if line.startswith(f"{counter}:"):
                return int(line.split()[1]) * _KILOBYTE
    return 0


def return_freed_memory() -> None:
    """The GNU C library keeps what arrays of under 32 MB have freed, until it is told to give it back."""
    with suppress(AttributeError, OSError):
        ctypes.CDLL(None).malloc_trim(0)


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    """Keep BLAS to one thread unless the user chose otherwise: more slow small products and crowd MPI ranks."""
    if _THREAD_SETTINGS & set(os.environ):
        return nullcontext()
    return _thread_pools().limit(limits=1)
