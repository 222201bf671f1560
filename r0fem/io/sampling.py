"""A result's fields on a mesh of straight cells, for pictures and files."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from r0fem.analyses.fields import Field, Solution
from r0fem.messages import ModelError, quoted, suggestion
from r0fem.spaces.elements import Triangle, lattice
from r0fem.spaces.points import Points, at_reference

if TYPE_CHECKING:
    from r0fem.analyses.result import Result

FIELDS = ("eigenfunction", "new_cases", "reproductive_value", "control_map", "background")
_ENOUGH_POINTS = {1: 400, 2: 12_000}


@dataclass(frozen=True)
class Samples:
    """Each cell is divided by its degree or more, and has points of its own, so that jumps stay sharp."""

    result: Result

    @cached_property
    def solution(self) -> Solution:
        if self.result._solution is None:
            raise ModelError("This result holds no fields to draw or save. Solve a Model, and leave fields=True.")
        return self.result._solution

    @cached_property
    def divisions(self) -> int:
        mesh, degree = self.solution.resolution.mesh, self.solution.resolution.degree
        return max(degree, int((_ENOUGH_POINTS[mesh.dim] / mesh.count) ** (1 / mesh.dim))) if mesh.dim else 1

    @cached_property
    def _pattern(self) -> tuple[np.ndarray, np.ndarray]:
        """The reference points of one cell, and its small cells."""
        mesh, count = self.solution.resolution.mesh, self.divisions
        points = lattice([np.arange(count + 1)] * mesh.dim).astype(int)
        if mesh.dim < 2:
            return points / count, np.add.outer(np.arange(count), np.arange(mesh.dim + 1))
        first = np.flatnonzero((points < count).all(axis=0))
        cells = np.concatenate([np.add.outer(first, [0, count + 1, 1]), np.add.outer(first, [count + 1, count + 2, 1])])
        kept = points.sum(axis=0) <= (count if isinstance(mesh.shape, Triangle) else 2 * count)
        return points[:, kept] / count, (np.cumsum(kept) - 1)[cells[kept[cells].all(axis=1)]]

    @cached_property
    def points(self) -> Points:
        mesh = self.solution.resolution.mesh
        return at_reference(mesh, np.arange(mesh.count), self._pattern[0][..., None])

    @cached_property
    def coordinates(self) -> dict[str, np.ndarray]:
        system = self.solution.system
        found = {
            axis: np.broadcast_to(x, self.points.shape).T.ravel()
            for axis, x in zip(system.axes, self.points.x, strict=True)
        }
        if system.mesh is not None and system.mesh.crs is not None:
            found["lon"], found["lat"] = system.mesh.to_degrees(found["x"], found["y"])
        return found

    @property
    def cells(self) -> np.ndarray:
        each, count = self.points.shape
        return np.add.outer(np.arange(count) * each, self._pattern[1]).reshape(-1, self._pattern[1].shape[1])

    @cached_property
    def times(self) -> np.ndarray | None:
        """Evenly spaced over one period, its end left out."""
        time = self.solution.time
        count = int(np.clip(time.size, 24, 24 if self.points.mesh.dim == 2 else 384))
        return None if time.steady else np.arange(count) * time.period / count

    def field(self, name: str) -> Field:
        if name not in FIELDS:
            raise ModelError(f"There is no field {quoted(name)}. {suggestion(name, FIELDS)}")
        return getattr(self.result, name)

    def values(self, name: str, compartment: str, times: np.ndarray | None = None) -> np.ndarray:
        """Shaped as (times, points); without times, the mean over the period."""
        field = self.field(name)
        if times is None:
            return field._mean(compartment, self.points).T.ravel()
        return np.array([field._sample(compartment, self.points, t).T.ravel() for t in times])

    def totals(self, name: str, compartment: str, times: np.ndarray) -> np.ndarray:
        """The integral over the domain at each time."""
        mesh = self.points.mesh
        reference, weights = mesh.shape.rule(self.solution.resolution.degree)
        points = at_reference(mesh, self.points.cells, reference[..., None])
        return np.array(
            [
                (self.field(name)._sample(compartment, points, t) * points.measure * weights[:, None]).sum()
                for t in times
            ]
        )

    def on_edge(self, edge: str, compartment: str, times: np.ndarray | None) -> np.ndarray:
        """New cases through an edge at all the points; NaN off the edge."""
        mesh, field, reference = self.points.mesh, self.field("new_cases"), self._pattern[0]
        lies = np.zeros(self.points.shape, bool)
        for side, cells in mesh.facets(edge).items():
            origin = mesh.shape.side_rule(side, 1)[0]
            lies[np.ix_(np.abs(mesh.shape.normal(side) @ (reference - origin)) < 1e-9, cells)] = True
        values = (
            [field._mean(compartment, self.points, edge)]
            if times is None
            else [field._sample(compartment, self.points, t, edge) for t in times]
        )
        found = np.array([np.where(lies, value, np.nan).T.ravel() for value in values])
        return found[0] if times is None else found

    def everything(self, times: np.ndarray | None) -> dict[str, np.ndarray]:
        """Every field of every compartment, named as `eigenfunction_I` or `new_cases_on_a_min_I`."""
        found = {
            f"{name}_{part}": self.values(name, part, times)
            for name in FIELDS
            for part in self.field(name).compartments
        }
        for edge in self.solution.edges:
            found |= {
                f"new_cases_on_{edge}_{part}": self.on_edge(edge, part, times)
                for part in self.field("new_cases").compartments
            }
        return found
