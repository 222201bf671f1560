"""Batches of points in cells or on facets. Arrays have shape (points, cells), or 1 where they do not vary."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from r0fem.model.coefficient import ZONE
from r0fem.spaces.elements import standard_rule, standard_table
from r0fem.spaces.grid import Grid, GridSpace
from r0fem.spaces.triangles import Triangles, TriangleSpace

Cells = Grid | Triangles
Space = GridSpace | TriangleSpace
_POINTS_PER_BATCH = 50_000


@dataclass(eq=False)
class Points:
    """A point's weight is `rule` × `measure`.

    On a facet, `height` is the cell's extent across it, `x` lies just inside the cell, and `on_facet` is exact.
    """

    mesh: Cells
    cells: np.ndarray
    reference: np.ndarray
    rule: Any
    x: list[np.ndarray]
    inverse: list[list[Any]]
    measure: np.ndarray
    standard: tuple[int, int | None] | None = None
    normal: list[np.ndarray] = field(default_factory=list)
    height: Any = None
    on_facet: list[np.ndarray] | None = None
    _tables: dict[tuple[int, bool], np.ndarray] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return self.reference.shape[1], len(self.cells)

    def table(self, degree: int, derivatives: bool = True) -> np.ndarray:
        """The reference basis, shaped as (value and derivatives, functions, points, cells or 1)."""
        if self.standard:
            return standard_table(self.mesh.shape, *self.standard, degree)
        if (degree, derivatives) not in self._tables:
            self._tables[degree, derivatives] = self.mesh.shape.tabulate(degree, self.reference, derivatives)
        return self._tables[degree, derivatives]

    def place(self, axes: Sequence[str], suffix: str = "") -> dict[str, np.ndarray]:
        """The variables that say where the points are."""
        values = {axis + suffix: x for axis, x in zip(axes, self.x, strict=True)}
        return values | {ZONE + suffix: self.mesh.zone(self.cells)[None]}


def at_reference(mesh: Cells, cells: np.ndarray, reference: np.ndarray, rule: Any = 1.0) -> Points:
    return Points(mesh, cells, reference, rule, *mesh.geometry(cells, reference))


def located(mesh: Cells, x: np.ndarray) -> tuple[Points, np.ndarray]:
    """The points nearest to x (dim × n), and which of them are in the domain."""
    cells, reference, inside = mesh.locate(x)
    return at_reference(mesh, cells, reference[:, None]), inside


def in_cells(mesh: Cells, cells: np.ndarray, order: int, side: int | None = None) -> Points:
    """The standard rule of `order` points an axis, in these cells or on one side of each."""
    reference, weights = standard_rule(mesh.shape, order, side)
    points = at_reference(mesh, cells, reference[..., None], weights[:, None])
    points.standard = order, side
    if side is not None:
        direction, axes = mesh.shape.normal(side), range(mesh.dim)
        rows = [(direction[a], points.inverse[a]) for a in axes if direction[a]]
        normal = [sum((0.0 if row[k] is None else sign * row[k] for sign, row in rows), np.zeros((1, 1))) for k in axes]
        points.height = 1 / np.sqrt(sum(part**2 for part in normal))
        points.normal = [part * points.height for part in normal]
        points.measure = points.measure / points.height
        # Coefficients may jump on a facet, and each cell must see its own value.
        points.on_facet = points.x
        points.x = [points.x[k] - mesh.nudge(k, points.height) * points.normal[k] for k in axes]
    return points


def batched(mesh: Cells, cells: np.ndarray, order: int, side: int | None = None) -> Iterator[Points]:
    step = max(1, _POINTS_PER_BATCH // len(standard_rule(mesh.shape, order, side)[1]))
    return (in_cells(mesh, cells[start : start + step], order, side) for start in range(0, len(cells), step))
