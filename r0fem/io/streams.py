"""Standard output and standard error, either of which may be missing, closed or full."""

import errno
import io
import os
import sys
from contextlib import suppress

from r0fem.io.writing import failing_to_write

_STANDARD_ERROR = 2


class _Forgiving(io.FileIO):
    """Drops what cannot be written. There is nowhere to report that, and a run must not fail for a remark."""

    def write(self, data: bytes) -> int:  # type: ignore[override]
        try:
            return super().write(data) or len(data)
        except OSError:
            return len(data)


def prepare_streams() -> None:
    """For the command only."""
    # The next file to be opened would get a closed stream's number, and with it all that libraries print.
    while True:
        descriptor = os.open(os.devnull, os.O_RDWR)
        if descriptor > _STANDARD_ERROR:
            os.close(descriptor)
            break
    encoding = getattr(sys.stderr, "encoding", None)
    forgiving = _Forgiving(_STANDARD_ERROR, "w", closefd=False)
    sys.stderr = io.TextIOWrapper(forgiving, encoding, "backslashreplace", line_buffering=True)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def show(text: str) -> None:
    """Write a result to standard output, at once. Raises WriteError, or BrokenPipeError if the reader has gone."""
    with failing_to_write("standard output"):
        if sys.stdout is None:
            raise OSError(errno.EBADF, "it is closed")
        try:
            sys.stdout.write(text)
            sys.stdout.flush()
        except OSError:
            # Python would try the rest again at exit, and complain.
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), sys.stdout.fileno())
            raise


def remark(text: str) -> None:
    """Write to standard error, if that can be done."""
    if sys.stderr is not None:
        with suppress(OSError, ValueError):
            sys.stderr.write(text)
            sys.stderr.flush()


def is_watched() -> bool:
    """Whether standard error is a terminal."""
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):
        return False
