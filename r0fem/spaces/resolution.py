"""All that decides a model's unknowns: the mesh, the degree, the time grid and each compartment's continuity."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from r0fem.model.breaks import find_breaks
from r0fem.model.system import System
from r0fem.spaces.factor import Factor
from r0fem.spaces.points import Points, in_cells
from r0fem.spaces.product import ProductMesh
from r0fem.spaces.timegrid import TimeGrid
from r0fem.symbolic.breakpoints import scatter

# About so many times stand for the period where coefficients are surveyed: four to a month.
_SAMPLE_TIMES = 48
# A sample of all groups keeps to so many cells, as long as that leaves it so many places.
_MOST_SAMPLED_CELLS = 20_000
_FEWEST_PLACES = 8


@dataclass(frozen=True)
class Scheme:
    """Along which axes a compartment is `continuous` and `moves`, and whether it `diffuses` along any.

    It may diffuse `by_form` of the user's. `lacks` runs over the axes and then the sets of groups.
    """

    continuous: tuple[bool, ...]
    by_form: bool = False
    moves: tuple[bool, ...] = ()
    diffuses: bool = False
    lacks: tuple[bool, ...] = ()


@dataclass(frozen=True, eq=False)
class Resolution:
    """`breaks` holds, for each axis and for t, the ends and the places that must be nodes.

    Unless it `sees_all_features`, the budget left cells or steps so wide that a peak or a layer may hide in one.
    No estimate of the error can then be trusted. Where the cause is another, `unseen` tells it.
    """

    mesh: ProductMesh
    degree: int
    time: TimeGrid
    breaks: dict[str, np.ndarray]
    schemes: dict[str, Scheme]
    sees_all_features: bool = True
    unseen: str = ""

    @property
    def factors(self) -> tuple[Factor, ...]:
        """Those of the mesh, then time."""
        return (*self.mesh.factors, self.time)

    def refinable(self) -> list[np.ndarray]:
        """For each factor, which of its cells can be halved."""
        return [factor.refinable() for factor in self.factors]

    def refined(self, marks: Sequence[np.ndarray]) -> Resolution:
        """With the marked cells of each factor halved. Itself, if none of them can be."""
        possible = [marked & refinable for marked, refinable in zip(marks, self.refinable(), strict=True)]
        if not any(marked.any() for marked in possible):
            return self
        *cells, steps = possible
        time = self.time.refined(steps) if steps.any() else self.time
        return replace(self, mesh=self.mesh.refined(cells), time=time)

    def unknowns(self, compartments: tuple[str, ...]) -> int:
        """About how many unknowns in space these compartments have."""
        schemes = [self.schemes[name] for name in compartments]
        return int(sum(self.mesh.estimated_dofs(self.degree, each.continuous, each.lacks) for each in schemes))

    def moved_to(self, system: System) -> Resolution | None:
        """The same cells and steps for a model with other parameters. None if they cannot follow its breaks."""
        breaks = find_breaks(system)
        if any(len(places) != len(self.breaks[name]) for name, places in breaks.items()):
            return None
        moved = self.stretched(system, breaks)
        if self.mesh.has_zones and moved.mesh is not self.mesh:
            # Zones stay where they are, and a break may have moved onto the border of one.
            return None
        return moved

    def stretched(self, system: System, breaks: dict[str, np.ndarray]) -> Resolution:
        """With its nodes following the breaks to new places. There must be as many as before."""
        old = [self.breaks[axis] for axis in system.axes]
        new = [breaks[axis] for axis in system.axes]
        time = self.time
        if not time.steady and not np.array_equal(self.breaks["t"], breaks["t"]):
            time = time.moved([self.breaks["t"]], [breaks["t"]])
        return replace(self, mesh=self.mesh.moved(old, new), time=time, breaks=breaks)


def sample_points(mesh: ProductMesh, most: int, order: int = 2) -> Points:
    """Points in at most `most` cells spread over the mesh, the same on every rank."""
    if mesh.count <= most:
        return in_cells(mesh, np.arange(mesh.count), order)
    spread = scatter(most, {"cell": (0, mesh.count)})["cell"]
    return in_cells(mesh, np.unique(spread.astype(int)), order)


def sample_in_all_groups(mesh: ProductMesh, most: int, order: int) -> Points:
    """The same at `most` places, in every group. Where the groups are very many, the places are fewer."""
    affordable = max(_FEWEST_PLACES, _MOST_SAMPLED_CELLS // mesh.combinations)
    places = sample_points(mesh.places, min(most, affordable)).cells
    return in_cells(mesh, mesh.in_all_groups(places), order)


def sample_times(time: TimeGrid) -> np.ndarray:
    """Time nodes (times, 1, 1) spread over the period."""
    stride = time.size // _SAMPLE_TIMES
    if stride % 2 == 0:
        # An even stride would pass over half the stages of every step.
        stride += 1
    return time.points[::stride, None, None]
