"""Pickling a form that was written under `@BilinearForm`.

Pickle finds a function again by its name. The decorator has given that name to the form that holds the function,
so both are found through the form.
"""

import pkgutil
import sys
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class _Imported:
    """Is unpickled as the object at this `path`, written as module:attribute."""

    path: str

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (self.path,)


def picklable_form(form: object) -> object:
    """What to pickle in place of a scikit-fem form, or of its function."""
    function = getattr(form, "form", form)
    module = getattr(function, "__module__", "")
    name = getattr(function, "__qualname__", "")
    named = getattr(sys.modules.get(module), name, None)
    if getattr(named, "form", None) is not function:
        return form
    return _Imported(f"{module}:{name}.form" if form is function else f"{module}:{name}")
