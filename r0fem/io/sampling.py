"""A result's fields on a mesh of straight simplices, for pictures and files."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, permutations
from math import prod
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from r0fem.analyses.fields import Field
from r0fem.analyses.solution import Solution
from r0fem.assembly.functions import Setting
from r0fem.data.networks.layout import course_of
from r0fem.data.networks.network import Course
from r0fem.messages import ModelError, quoted, suggestion
from r0fem.spaces.elements import ProductCell, lattice
from r0fem.spaces.points import Points, at_reference
from r0fem.spaces.product import ProductMesh

if TYPE_CHECKING:
    from r0fem.analyses.findings import Findings

# The fields by the names that a Findings gives them, and the kind that a Solution knows each as.
FIELDS = {
    "eigenfunction": "eigenfunction",
    "new_cases": "new_cases",
    "reproductive_value": "reproductive_value",
    "control_map": "control",
    "background": "disease_free",
}
# So many points look smooth in a picture, for each dimension of space.
_ENOUGH_POINTS = {1: 400, 2: 12_000, 3: 30_000}
# With more groups than this, they share the points of so many.
_GROUPS_IN_FULL_DETAIL = 8
# Saved times: at least two a month, and more with the time nodes, unless a whole map is saved for each.
_FEWEST_TIMES = 24
_MOST_TIMES = {0: 384, 1: 384, 2: 24, 3: 24}
# A reference point this near a side lies on it.
_ON_SIDE = 1e-9


class Subdivision(NamedTuple):
    """Reference points (dim, n), and small simplices (simplices, dim + 1) between them that fill the cell."""

    points: np.ndarray
    simplices: np.ndarray


def subdivide(cell: ProductCell, divisions: int) -> Subdivision:
    """Divide the unit cube into small cubes, and those into simplices. Keep the simplices that lie in the cell."""
    points = lattice([np.arange(divisions + 1)] * cell.dim)
    first_corners = np.flatnonzero((points < divisions).all(axis=0))
    strides = (divisions + 1) ** np.arange(cell.dim)[::-1]
    simplices = np.concatenate([np.add.outer(first_corners, corners @ strides) for corners in _kuhn(cell.dim)])

    reference = points / divisions
    kept = cell.contains(reference)
    new_numbers = np.cumsum(kept) - 1
    return Subdivision(reference[:, kept], new_numbers[simplices[kept[simplices].all(axis=1)]])


def _kuhn(dim: int) -> list[np.ndarray]:
    """Kuhn's triangulation of the unit cube: the corners (dim + 1, dim) of each simplex, in positive order.

    Each simplex is a path along the axes, in some order, from one corner to the opposite one. Every other axis is
    mirrored, so that the cuts run parallel to the long side of a reference triangle.
    """
    simplices = []
    for order in permutations(reversed(range(dim))):
        steps = np.eye(dim, dtype=int)[list(order)]
        corners = np.vstack([np.zeros((1, dim), int), np.cumsum(steps, axis=0)])
        corners[:, 1::2] = 1 - corners[:, 1::2]
        if np.linalg.det(corners[1:] - corners[0]) < 0:
            corners[[0, 1]] = corners[[1, 0]]
        simplices.append(corners)
    return simplices


@dataclass(frozen=True)
class Samples:
    """Each cell is divided by its degree or more, and has points of its own, so that jumps stay sharp.

    Values are flat, cell after cell. With groups they are sums over the `chosen` combinations of labels, by default
    all, unless they are asked for `by_group`. The reproductive value is no density, so for it they are means.
    """

    result: Findings
    chosen: np.ndarray | None = None

    def within(self, combinations: np.ndarray) -> Samples:
        return replace(self, chosen=combinations)

    @property
    def combinations(self) -> np.ndarray:
        return np.arange(self.solution.resolution.mesh.combinations) if self.chosen is None else self.chosen

    @cached_property
    def solution(self) -> Solution:
        if self.result._solution is None:
            raise ModelError("This result holds no fields to draw or save. Solve a Model, and leave fields=True.")
        return self.result._solution

    @property
    def _mesh(self) -> ProductMesh:
        return self.solution.resolution.mesh.places

    @cached_property
    def _subdivision(self) -> Subdivision:
        mesh = self._mesh
        if not mesh.dim:
            return subdivide(mesh.shape, 1)
        crowding = max(1, self.solution.resolution.mesh.combinations / _GROUPS_IN_FULL_DETAIL)
        enough = int((_ENOUGH_POINTS[mesh.dim] / crowding / mesh.count) ** (1 / mesh.dim))
        return subdivide(mesh.shape, max(self.solution.resolution.degree, enough))

    @cached_property
    def points(self) -> Points:
        """Those of the places, in no group."""
        return at_reference(self._mesh, np.arange(self._mesh.count), self._subdivision.points[..., None])

    @cached_property
    def coordinates(self) -> dict[str, np.ndarray]:
        """Those of the points, by axis; on a map, also their longitude and latitude.

        On a network they also have the row of their reach, and a place on its map.
        """
        system = self.solution.system
        coordinates = {
            axis: _flat(np.broadcast_to(x, self.points.shape))
            for axis, x in zip(system.axes, self.points.x, strict=True)
        }
        if system.mesh is not None and system.mesh.crs is not None:
            coordinates["lon"], coordinates["lat"] = system.mesh.to_degrees(coordinates["x"], coordinates["y"])
        if system.network:
            reach = np.repeat(self._mesh.zone(self.points.cells), self.points.shape[0])
            coordinates |= {"reach": reach, **self.course.at(reach, coordinates["x"] / system.network.lengths[reach])}
        return coordinates

    @cached_property
    def course(self) -> Course:
        """Where a network's reaches lie on a map."""
        assert self.solution.system.network is not None
        return course_of(self.solution.system.network)

    @property
    def cells(self) -> np.ndarray:
        """The points (simplices, dim + 1) of the small simplices of all the cells."""
        points_per_cell, cell_count = self.points.shape
        simplices = self._subdivision.simplices
        first_points = np.arange(cell_count) * points_per_cell
        return np.add.outer(first_points, simplices).reshape(-1, simplices.shape[1])

    @cached_property
    def times(self) -> np.ndarray | None:
        """Evenly spaced over one period, its end left out. None if there is no period."""
        time = self.solution.time
        if time.steady:
            return None
        count = int(np.clip(time.size, _FEWEST_TIMES, _MOST_TIMES[self._mesh.dim]))
        return np.arange(count) * time.period / count

    def field(self, name: str) -> Field:
        return Field(self.solution, _kind_of(name))

    def _in_groups(self, reference: np.ndarray) -> Points:
        """Reference points (dim, n) in every cell, for one of the combinations after another."""
        mesh = self.solution.resolution.mesh
        cells = np.add.outer(self.combinations, np.arange(self._mesh.count) * mesh.combinations)
        return at_reference(mesh, cells.ravel(), reference[..., None])

    @cached_property
    def _points_in_groups(self) -> Points:
        return self._in_groups(self._subdivision.points)

    def by_group(
        self, name: str, compartment: str, times: Iterable[float] | None = None, edge: str | None = None
    ) -> np.ndarray:
        """Shaped as (times, combinations, points); without times, the mean (combinations, points) over the period."""
        kind = _kind_of(name)
        points = self._points_in_groups
        shape = (len(self.combinations), -1)
        if times is None:
            return _flat(self.solution.mean(kind, compartment, points, edge)).reshape(shape)
        return np.array([_flat(self.solution.sample(kind, compartment, points, t, edge)).reshape(shape) for t in times])

    def values(
        self, name: str, compartment: str, times: np.ndarray | None = None, edge: str | None = None
    ) -> np.ndarray:
        """Shaped as (times, points); without times, the mean (points,) over the period."""
        if times is None:
            return pooled(name, self.by_group(name, compartment, None, edge)) / self.repeats(name, compartment)
        by_time = [pooled(name, self.by_group(name, compartment, [t], edge)[0]) for t in times]
        return np.array(by_time) / self.repeats(name, compartment)

    def lacks(self, compartment: str) -> list[str]:
        """The axes and the sets of groups that it does not have."""
        system = self.solution.system
        return list(compress(system.coordinates, system.lacked_by(compartment)))

    def repeats(self, name: str, compartment: str) -> float:
        """How many times a sum over the chosen combinations counts a compartment that lacks some sets."""
        mesh = self.solution.resolution.mesh
        lacks = self.lacks(compartment)
        if name == "reproductive_value":
            return 1
        positions = zip(mesh.groups, mesh.group_indices(self.combinations), strict=True)
        return prod(len(np.unique(chosen)) for group, chosen in positions if group.name in lacks)

    def totals(self, name: str, compartment: str, times: np.ndarray) -> np.ndarray:
        """The integral over the compartment's own axes at each time."""
        kind = _kind_of(name)
        rule = self._mesh.shape.rule(self.solution.resolution.degree)
        points = self._in_groups(rule.points)
        weights = Setting.of(self.solution.system).measure(points) * rule.weights[:, None]
        totals = []
        for t in times:
            in_cells = (self.solution.sample(kind, compartment, points, t) * weights).sum(axis=0)
            totals.append(pooled(name, in_cells.reshape(len(self.combinations), -1)).sum())
        lacked_axes = self.solution.extent(
            compartment, apart_from=[group.name for group in self.solution.system.groups]
        )
        return np.array(totals) / (lacked_axes * self.repeats(name, compartment))

    def on_edge(self, edge: str, compartment: str, times: np.ndarray | None) -> np.ndarray:
        """New cases through an edge, shaped as `values`; NaN off the edge."""
        return np.where(self.lies_on(edge), self.values("new_cases", compartment, times, edge), np.nan)

    def lies_on(self, edge: str) -> np.ndarray:
        shape = self._mesh.shape
        lies_on_edge = np.zeros(self.points.shape, bool)
        for side, cells in self._mesh.facets(edge).items():
            point_of_side = shape.side_rule(side, 1).points
            distances = np.abs(shape.normal(side) @ (self._subdivision.points - point_of_side[:, :1]))
            lies_on_edge[np.ix_(distances < _ON_SIDE, cells)] = True
        return _flat(lies_on_edge)

    def everything(self, times: np.ndarray | None) -> dict[str, np.ndarray]:
        """Every field of every compartment `by_group`, named as `eigenfunction_I` or `new_cases_on_a_min_I`."""
        found = {}
        for name in FIELDS:
            for compartment in self.field(name).compartments:
                found[f"{name}_{compartment}"] = self.by_group(name, compartment, times)
        for edge in self.solution.edges:
            for compartment in self.field("new_cases").compartments:
                flux = self.by_group("new_cases", compartment, times, edge)
                found[f"new_cases_on_{edge}_{compartment}"] = np.where(self.lies_on(edge), flux, np.nan)
        return found


def pooled(name: str, values: np.ndarray, axis: int | tuple[int, ...] = 0) -> np.ndarray:
    """A field's values for several groups together."""
    return values.mean(axis) if name == "reproductive_value" else values.sum(axis)


def _kind_of(name: str) -> str:
    if not isinstance(name, str) or name not in FIELDS:
        raise ModelError(f"There is no field {quoted(name)}. {suggestion(name, FIELDS)}")
    return FIELDS[name]


def _flat(values: np.ndarray) -> np.ndarray:
    """From (points, cells) to one row, cell after cell."""
    return values.T.ravel()
