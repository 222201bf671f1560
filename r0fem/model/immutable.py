"""Containers that read as dicts and lists do, but refuse to change.

A model is bound once, when it is made. A later change to what it was made from would be ignored by the model
and obeyed by its copies, so each public class keeps frozen copies of what it is given.
"""

import operator
from collections.abc import Mapping
from dataclasses import fields
from functools import cache
from typing import Any, NoReturn

import numpy as np

# Nothing valid is nested more deeply than a tensor's rows, and what is not valid is refused when it is bound.
_DEEPEST = 4
_UNCHANGING = (str, float, int, bool, type(None))


def _refuse(*arguments: object, **options: object) -> NoReturn:
    raise TypeError(
        "A model and its parts never change. For other parameters, use model.with_parameters(name=value); "
        "for anything else, dataclasses.replace(model, ...)."
    )


class FrozenDict(dict):
    """A dict that cannot change. Its copies are plain dicts."""

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return dict, (dict(self),)


class FrozenList(list):
    """A list that cannot change. Its copies are plain lists."""

    __setitem__ = __delitem__ = __iadd__ = __imul__ = _refuse
    append = clear = extend = insert = pop = remove = reverse = sort = _refuse

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def frozen(value: Any, depth: int = _DEEPEST) -> Any:
    """A copy of nested mappings, lists and arrays that cannot change. Anything else is given back as it is."""
    if type(value) in _UNCHANGING or callable(value) or not depth:
        return value
    if isinstance(value, Mapping):
        return FrozenDict({key: frozen(item, depth - 1) for key, item in value.items()})
    if isinstance(value, list):
        return FrozenList([frozen(item, depth - 1) for item in value])
    if isinstance(value, tuple):
        items = [frozen(item, depth - 1) for item in value]
        # A named tuple keeps its type where there is nothing in it to freeze.
        return value if all(map(operator.is_, items, value)) else tuple(items)
    if isinstance(value, np.ndarray):
        array = value.copy()
        array.flags.writeable = False
        return array
    if hasattr(value, "__array__") and hasattr(value, "copy"):
        # A pandas column has no read-only form.
        return value.copy()
    return value


class Immutable:
    """A frozen dataclass whose fields' contents are frozen too, also after it has been pickled or copied."""

    def __post_init__(self) -> None:
        self._freeze()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._freeze()

    def _freeze(self) -> None:
        kind: type = type(self)
        for name in _stated_fields(kind):
            value = getattr(self, name)
            copy = frozen(value)
            if copy is not value:
                object.__setattr__(self, name, copy)


@cache
def _stated_fields(kind: type) -> list[str]:
    """The fields that r0fem reads. Those that a user's subclass adds are the user's own business."""
    own = next(base for base in kind.__mro__ if base.__module__.startswith("r0fem."))
    return [field.name for field in fields(own) if field.init]
