"""Grades a mesh, before any solve, towards the closed edges that a flow runs into.

The population piles up there in a boundary layer of width D/c. In a far wider cell no polynomial can stand for
all that gathers, and the error estimate would not show it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from r0fem.assembly.boundaries import BoundaryConditions
from r0fem.assembly.functions import Setting
from r0fem.model.system import System
from r0fem.spaces.bisection import Bisection, bisect_until_resolved
from r0fem.spaces.product import ProductMesh
from r0fem.spaces.resolution import sample_times
from r0fem.spaces.timegrid import TimeGrid

# The degree is not chosen yet. Cells are graded for this one, which is the usual one in the plane.
_ASSUMED_DEGREE = 6
# Triangles double in number along an edge with each halving, so beyond so many cells error control takes over.
_MOST_CELLS = 2000


def resolve_layers(
    system: System, mesh: ProductMesh, time: TimeGrid, affordable: Callable[[ProductMesh], bool]
) -> Bisection[ProductMesh]:
    setting = Setting.of(system)
    times = sample_times(time)
    movements = [*system.infected.movements, *system.background.movements]

    def too_wide(mesh: ProductMesh) -> list[np.ndarray]:
        marks = mesh.no_marks()
        if mesh.count >= _MOST_CELLS:
            return marks
        for movement in movements:
            for side, cells in BoundaryConditions(movement, mesh, False).pile_ups(setting, times, _ASSUMED_DEGREE):
                # Only the factor that ends there is refined.
                factor = mesh.shape.factor_sides[side].factor
                marks[factor][mesh.indices(cells)[factor]] = True
        return [marked & refinable for marked, refinable in zip(marks, mesh.refinable(), strict=True)]

    return bisect_until_resolved(mesh, too_wide, affordable)
