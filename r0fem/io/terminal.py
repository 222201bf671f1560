"""Progress on standard error."""

import logging
import shutil
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

from r0fem.io.signals import on_signal
from r0fem.io.streams import is_watched, remark
from r0fem.messages import logger

# A run that ends sooner needs no status line.
_QUIET_SECONDS = 1.0
_ERASE_LINE = "\r\033[K"


class _Log(logging.Handler):
    """Gives each record a line."""

    def emit(self, record: logging.LogRecord) -> None:
        remark(f"{record.getMessage()}\n")


class _StatusLine(logging.Handler):
    """Shows the phase under way on one line, once a run has proved long."""

    def __init__(self) -> None:
        super().__init__()
        self.start = time.monotonic()
        self.estimate = ""

    def emit(self, record: logging.LogRecord) -> None:
        text = record.getMessage().strip()
        elapsed = time.monotonic() - self.start
        if "±" in text:
            self.estimate = f"; so far {text.partition(' on ')[0]}"
        elif record.levelno == logging.DEBUG and elapsed > _QUIET_SECONDS:
            line = f"[{elapsed:.0f} s] {text}{self.estimate}"
            width = shutil.get_terminal_size().columns - 1
            remark(_ERASE_LINE + line[:width])


def clear_status() -> None:
    """Make room for other text."""
    if any(isinstance(handler, _StatusLine) for handler in logger.handlers):
        remark(_ERASE_LINE)


@contextmanager
def reporting(speaks: bool, verbose: bool, status: bool = True) -> Iterator[None]:
    """Report each phase's time if `verbose`, else show a status line on a terminal."""
    if speaks and verbose:
        with _logging_to(_Log(), logging.INFO):
            yield
    elif speaks and status and is_watched():
        with _logging_to(_StatusLine(), logging.DEBUG), on_signal(lambda _: clear_status()):
            yield
    else:
        yield


@contextmanager
def _logging_to(handler: logging.Handler, level: int) -> Iterator[None]:
    earlier_level = logger.level
    logger.addHandler(handler)
    logger.setLevel(level)
    try:
        yield
    finally:
        clear_status()
        logger.removeHandler(handler)
        logger.setLevel(earlier_level)


@contextmanager
def progress(speaks: bool, done: int, count: int) -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """A bar on a terminal. It gives a context in which to print a point, which then counts as done."""
    from tqdm import tqdm

    with tqdm(total=count, initial=done, disable=not (speaks and is_watched()), leave=False, unit="point") as bar:

        @contextmanager
        def finishing() -> Iterator[None]:
            bar.clear()
            yield
            bar.update()

        with on_signal(lambda _: bar.clear(nolock=True)):
            yield finishing
