"""A mesh, a degree and a time grid, and how the first of them is chosen."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from r0fem.model.breaks import find_breaks
from r0fem.model.features import scatter
from r0fem.model.system import System
from r0fem.spaces.grid import Grid
from r0fem.spaces.points import Cells, Points, in_cells
from r0fem.spaces.timegrid import TimeGrid
from r0fem.spaces.triangles import Triangles


@dataclass(frozen=True)
class Scheme:
    """Along which axes a compartment is continuous, and whether a user's form makes it diffuse."""

    continuous: tuple[bool, ...]
    by_form: bool = False
    moves: tuple[bool, ...] = ()


@dataclass(frozen=True, eq=False)
class Resolution:
    """`breaks` holds, for each axis and for t, the ends and the places that must be nodes."""

    mesh: Cells
    degree: int
    time: TimeGrid
    breaks: dict[str, np.ndarray]
    schemes: dict[str, Scheme]
    sees_all_features: bool = True

    def unknowns(self, compartments: tuple[str, ...]) -> int:
        """About how many unknowns in space these compartments have."""
        if isinstance(self.mesh, Triangles):
            each = {True: self.degree**2 / 2, False: (self.degree + 1) * (self.degree + 2) / 2}
            return int(sum(self.mesh.count * each[all(self.schemes[name].continuous)] for name in compartments))
        return sum(
            int(
                np.prod(
                    [
                        n * (self.degree + (not joined)) + joined
                        for n, joined in zip(self.mesh.counts, self.schemes[name].continuous, strict=True)
                    ]
                )
            )
            for name in compartments
        )

    def moved_to(self, system: System) -> Resolution | None:
        """The same cells and steps for a model with other parameters. None if it has other breaks."""
        breaks = find_breaks(system)
        if any(len(places) != len(self.breaks[name]) for name, places in breaks.items()):
            return None
        return self.stretched(system, breaks)

    def stretched(self, system: System, breaks: dict[str, np.ndarray]) -> Resolution:
        def moved(nodes: np.ndarray, name: str) -> np.ndarray:
            same = np.array_equal(self.breaks[name], breaks[name])
            return nodes if same else np.interp(nodes, self.breaks[name], breaks[name])

        mesh, time = self.mesh, self.time
        if isinstance(mesh, Grid):
            mesh = replace(mesh, nodes=tuple(map(moved, mesh.nodes, system.axes)))
        elif any(not np.array_equal(self.breaks[axis], breaks[axis]) for axis in system.axes):
            mesh = mesh.stretched([self.breaks[axis] for axis in system.axes], [breaks[axis] for axis in system.axes])
        if not time.steady:
            time = replace(time, nodes=moved(time.nodes, "t"))
        return replace(self, mesh=mesh, time=time, breaks=breaks)


def sample_points(mesh: Cells, most: int, order: int = 2) -> Points:
    """Points in at most `most` cells spread over the mesh, the same on every rank."""
    cells = (
        np.arange(mesh.count)
        if mesh.count <= most
        else np.unique((scatter(most, {"": (0, mesh.count)})[""]).astype(int))
    )
    return in_cells(mesh, cells, order)


def sample_times(time: TimeGrid) -> np.ndarray:
    return time.points[:: max(1, time.size // 48) | 1, None, None]
