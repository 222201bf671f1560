"""The one loop that halves cells until something is resolved."""

from collections.abc import Callable
from typing import Generic, NamedTuple, Protocol, Self, TypeVar

import numpy as np

Marks = TypeVar("Marks", np.ndarray, list[np.ndarray], contravariant=True)


class Bisectable(Protocol[Marks]):
    """A factor, which takes one array of marks, or a product, which takes one for each factor."""

    def refined(self, marks: Marks, /) -> Self: ...


Mesh = TypeVar("Mesh", bound=Bisectable)


class Bisection(NamedTuple, Generic[Mesh]):
    """The last affordable mesh, and whether nothing on it is left unresolved."""

    mesh: Mesh
    resolved: bool


def bisect_until_resolved(
    mesh: Mesh,
    unresolved: Callable[[Mesh], np.ndarray | list[np.ndarray]],
    affordable: Callable[[Mesh], bool] = lambda mesh: True,
) -> Bisection[Mesh]:
    """Halve the cells that `unresolved` marks, until it marks none or the next mesh is not `affordable`.

    It also ends, unresolved, where `refined` gives back the same mesh, as a Resolution does at round-off.
    """
    while True:
        marks = unresolved(mesh)
        if not _any_marked(marks):
            return Bisection(mesh, resolved=True)
        finer = mesh.refined(marks)
        if finer is mesh or not affordable(finer):
            return Bisection(mesh, resolved=False)
        mesh = finer


def _any_marked(marks: np.ndarray | list[np.ndarray]) -> bool:
    if isinstance(marks, list):
        return any(marked.any() for marked in marks)
    return bool(marks.any())
