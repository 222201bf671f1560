"""Progress on standard error."""

import logging
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from r0fem.messages import logger

_QUIET_SECONDS = 1.0


class _StatusLine(logging.Handler):
    """Shows the phase under way on one line, once a run has proved long."""

    def __init__(self) -> None:
        super().__init__()
        self.start, self.estimate, self.shown = time.monotonic(), "", False

    def emit(self, record: logging.LogRecord) -> None:
        text, elapsed = record.getMessage().strip(), time.monotonic() - self.start
        if "±" in text:
            self.estimate = f"; so far {text.split(' on ')[0]}"
        elif record.levelno == logging.DEBUG and elapsed > _QUIET_SECONDS:
            line = f"[{elapsed:.0f} s] {text}{self.estimate}"[: shutil.get_terminal_size().columns - 1]
            print(f"\r{line}\033[K", end="", file=sys.stderr, flush=True)
            self.shown = True

    def close(self) -> None:
        self.clear()
        super().close()

    def clear(self) -> None:
        if self.shown:
            print("\r\033[K", end="", file=sys.stderr, flush=True)
        self.shown = False


def clear_status() -> None:
    for handler in logger.handlers:
        if isinstance(handler, _StatusLine):
            handler.clear()


@contextmanager
def reporting(speaks: bool, verbose: bool, status: bool = True) -> Iterator[None]:
    """Report each phase's time if `verbose`, else show a status line on a terminal."""
    if not speaks or not (verbose or (status and sys.stderr.isatty())):
        yield
        return
    handler, level = logging.StreamHandler(sys.stderr) if verbose else _StatusLine(), logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.INFO if verbose else logging.DEBUG)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
        handler.close()
