"""Small checks of what the user states, with their messages."""

from collections.abc import Collection
from typing import Any

import numpy as np

from r0fem.messages import ModelError, quoted, suggestion


def is_list(value: object) -> bool:
    return isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim > 0)


def as_list(value: Any) -> list[Any]:
    """A lone value stands for a list of one."""
    return list(value) if is_list(value) else [value]


def choice(value: object, choices: Collection[str], place: str, kind: str) -> str:
    """The value, which must be one of the choices. `kind` says what they are, as "edge"."""
    if not isinstance(value, str) or value not in choices:
        raise ModelError(f"{place}: there is no {kind} {quoted(value)}. {suggestion(value, choices)}")
    return value
