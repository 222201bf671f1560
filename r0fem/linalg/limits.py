"""The limits of `ulimit` and of control groups, and the signs of running out. It loads no numerical library."""

import ctypes
import errno
import math
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

# The file that holds a group's limit, by the kind of file system: versions 1 and 2.
_LIMIT_FILES = {"cgroup": "memory.limit_in_bytes", "cgroup2": "memory.max"}
# PETSC_ERR_MEM.
_PETSC_OUT_OF_MEMORY = 55
# What the dynamic loader says of a library for which there is no room.
_LOADER_OUT_OF_MEMORY = ("failed to map segment", "cannot map zero-fill pages", "Cannot allocate memory")
# M_TRIM_THRESHOLD, the free memory that is kept; and M_MMAP_THRESHOLD, at its largest, below which blocks are reused.
_ALLOCATOR = {-1: 2**28, -3: 2**25}


class Limit(NamedTuple):
    """The processes of a control group, and of all groups below it, share so many bytes."""

    bytes: float
    group: str


def keep_freed_memory() -> None:
    """Have glibc reuse the memory of dropped vectors. By default it hands it back, and every page then faults anew."""
    with suppress(OSError, AttributeError, TypeError):
        mallopt = ctypes.CDLL(None).mallopt
        for parameter, size in _ALLOCATOR.items():
            mallopt(parameter, size)


def process_limit(name: str) -> float:
    """One of `ulimit`'s, by its name in the module `resource`, which Windows lacks."""
    try:
        import resource
    except ImportError:
        return math.inf
    limit, _ = resource.getrlimit(getattr(resource, name))
    return math.inf if limit == resource.RLIM_INFINITY else limit


def tightest_limit(process: Path) -> Limit:
    """The least limit on the way from a process's group to the top. `process` is its folder in /proc."""
    limits = [Limit(math.inf, "")]
    with suppress(OSError, ValueError):
        for file in _limit_files(process):
            # The top group has no such file, and one with no limit may say "max".
            with suppress(OSError, ValueError):
                limits.append(Limit(int(file.read_text()), str(file.parent)))
    # Of equal limits the outer one, whose name sorts first, is shared by more processes.
    return min(limits)


def _limit_files(process: Path) -> Iterator[Path]:
    """See cgroups(7), and proc(5) for the fields of mountinfo."""
    groups = _memory_groups(process)
    for line in (process / "mountinfo").read_text(errors="replace").splitlines():
        mount, _, source = line.partition(" - ")
        kind = source.partition(" ")[0]
        if kind not in groups:
            continue
        top, folder = mount.split()[3:5]
        # A container sees only its own part of the tree, whose top need not be called "/".
        below = groups[kind].relative_to(top) if groups[kind].is_relative_to(top) else Path()
        for group in (below, *below.parents):
            yield Path(folder, group, _LIMIT_FILES[kind])


def _memory_groups(process: Path) -> dict[str, Path]:
    """The process's group under each version. Version 2 has one tree for all controllers, and names none."""
    groups = {}
    for line in (process / "cgroup").read_text(errors="replace").splitlines():
        _, controllers, group = line.split(":", 2)
        if not controllers:
            groups["cgroup2"] = Path(group)
        elif "memory" in controllers.split(","):
            groups["cgroup"] = Path(group)
    return groups


def is_out_of_memory(error: BaseException) -> bool:
    """Python, the system, the loader and PETSc each have their own way to say so."""
    if isinstance(error, ImportError):
        return any(words in str(error) for words in _LOADER_OUT_OF_MEMORY)
    if isinstance(error, OSError):
        return error.errno == errno.ENOMEM
    return isinstance(error, MemoryError) or getattr(error, "ierr", None) == _PETSC_OUT_OF_MEMORY
