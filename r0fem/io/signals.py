"""How the command ends on a signal. The library leaves signals to its host, so only `cli` calls `take_over`.

Ctrl-C ends the process from within its handler. An exception would have to find its way out through PETSc, an import
or a destructor, and each of those prints it or loses it. SIGTERM and SIGHUP keep their default action, which does not
wait for compiled code to return, except while there is a temporary file to remove.
"""

import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import FrameType

# A shell reports a death by a signal as this plus its number.
_BY_SIGNAL = 128
_ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]

_is_command = False
_last_acts: list[Callable[[int], None]] = []


def take_over() -> None:
    """A signal that was ignored when the process started, as under nohup, stays ignored."""
    global _is_command
    _is_command = True
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _end)


@contextmanager
def dying_at_once() -> Iterator[None]:
    """Give Ctrl-C its default action, for a block that may wait in compiled code for ever."""
    is_handled = signal.getsignal(signal.SIGINT) is _end
    if is_handled:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    try:
        yield
    finally:
        if is_handled:
            signal.signal(signal.SIGINT, _end)


@contextmanager
def on_signal(act: Callable[[int], None]) -> Iterator[None]:
    """Call act(exit status) if a handler ends the command during the block. The innermost act comes first."""
    _last_acts.append(act)
    try:
        yield
    finally:
        _last_acts.remove(act)


@contextmanager
def temporary(path: Path) -> Iterator[None]:
    """Remove a file after the block, however that ends."""

    def remove(status: int = 0) -> None:
        with suppress(OSError):
            path.unlink()

    with on_signal(remove), _handling_all():
        try:
            yield
        finally:
            remove()


@contextmanager
def _handling_all() -> Iterator[None]:
    unhandled = [number for number in _ENDING if _is_command and signal.getsignal(number) is signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, _end)
    try:
        yield
    finally:
        for number in unhandled:
            signal.signal(number, signal.SIG_DFL)


def _end(number: int, frame: FrameType | None) -> None:
    status = _BY_SIGNAL + number
    for act in reversed(_last_acts):
        with suppress(Exception):
            act(status)
    if number != signal.SIGINT:
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)
    os._exit(status)
