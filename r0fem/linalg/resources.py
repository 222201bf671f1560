"""What the machine offers: memory and threads."""

from __future__ import annotations

import os
import platform
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

from r0fem.linalg.communicator import Communicator

if TYPE_CHECKING:
    from threadpoolctl import ThreadpoolController

# A container's limit, under versions 2 and 1 of control groups.
_LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_THREAD_SETTINGS = {"OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"}


@cache
def _machine_memory() -> float:
    limits = [float("inf")]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for name in _LIMIT_FILES:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def memory(comm: Communicator) -> float:
    """The bytes of memory on all the machines of these ranks. Collective."""
    by_machine = dict(comm.allgather((platform.node(), _machine_memory())))
    return sum(by_machine.values())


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
