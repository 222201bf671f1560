"""The command's process: its signals, its streams and its exit status. What each command does is in `io.commands`."""

import gc
import os
import sys
from argparse import Namespace
from collections.abc import Sequence

from r0fem.io import signals
from r0fem.io.arguments import BAD_INPUT, NOT_CONVERGED, build_parser
from r0fem.io.streams import prepare_streams, remark
from r0fem.linalg.launchers import launched
from r0fem.linalg.limits import is_out_of_memory, keep_freed_memory
from r0fem.messages import ModelError, SolverError

FAILED = 1
# As a shell reports a death by SIGINT and by SIGPIPE.
INTERRUPTED = 130
CLOSED_PIPE = 141


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. A program that passes `arguments` keeps its signals and streams."""
    is_own_process = arguments is None
    if is_own_process:
        signals.take_over()
        prepare_streams()
        keep_freed_memory()
    try:
        return _run(build_parser().parse_args(arguments), is_own_process)
    except (Exception, KeyboardInterrupt) as error:
        return _reported(error)


def _run(parsed: Namespace, is_own_process: bool) -> int:
    if "OMP_NUM_THREADS" not in os.environ and "numpy" not in sys.modules:
        os.environ["OMP_NUM_THREADS"] = "1"
    # Importing makes many objects and no garbage, so the collector would only cost time, now and at exit.
    gc.disable()
    from r0fem.io import commands
    from r0fem.linalg.launch import abort_ranks, meet_ranks

    gc.freeze()
    gc.enable()
    if launched().size > 1:
        # Starting MPI waits for every rank, and Ctrl-C may have ended one that was still importing.
        with signals.dying_at_once():
            meet_ranks()
    with signals.on_signal(abort_ranks):
        try:
            converged = getattr(commands, parsed.command)(parsed)
        except (ModelError, SolverError) as error:
            status = _reported(error)
            if parsed.command not in commands.OF_FIRST_RANK:
                # A launcher may end the others as soon as one exits, before the first has spoken.
                meet_ranks()
            return status
        except (Exception, KeyboardInterrupt) as error:
            # The other ranks may not know of it.
            status = _reported(error)
            abort_ranks(status)
            if is_own_process and is_out_of_memory(error):
                # PETSc may crash if it tries to clean up after a failed allocation.
                os._exit(status)
            return status
    return 0 if converged else NOT_CONVERGED


def _reported(error: BaseException) -> int:
    """Say what there is to say of a failure, and give its exit status."""
    if isinstance(error, ModelError | SolverError):
        if launched().rank == 0:
            remark(f"r0fem: error: {error}\n")
        return BAD_INPUT if isinstance(error, ModelError) else NOT_CONVERGED
    if isinstance(error, BrokenPipeError):
        return CLOSED_PIPE
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED
    if is_out_of_memory(error):
        remark("r0fem: error: out of memory. Ask for a coarser resolution or a looser --tol, or allow more memory.\n")
    else:
        sys.excepthook(type(error), error, error.__traceback__)
    return FAILED
