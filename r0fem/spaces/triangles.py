"""A mesh of triangles as a factor, and the polynomials on it."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import scipy.sparse as sp

from r0fem.spaces.factor import ABSENT, Breaks, Facets, Geometry, Location, Neighbours
from r0fem.spaces.panels import divided, rows_matrix
from r0fem.spaces.triangle_element import Triangle, lagrange_triangle
from r0fem.spaces.triangle_refinement import refine, stretch
from r0fem.spaces.triangle_search import TriangleSearch
from r0fem.spaces.triangulation import Triangulation, side_lengths

# A nudge as a share of the cell's height. It is far above round-off, since mesh files round their coordinates.
_NUDGE = 1e-10
# Where sides were fitted to a curve, it is at least this many times their precision, up to this share of the height.
_MISFITS = 8
_LARGEST_NUDGE = 1e-3
# The shortest side that may be halved, as a share of the largest coordinate: its Jacobian keeps seven digits.
_SHORTEST = 1e-9


@dataclass(frozen=True, eq=False)
class Triangles:
    """A factor of two axes. Its methods are those of `SpaceFactor`, where they are described."""

    triangulation: Triangulation

    dim: ClassVar[int] = 2
    shape: ClassVar[Triangle] = Triangle()
    is_tensor_grid: ClassVar[bool] = False

    @property
    def count(self) -> int:
        return len(self.triangulation.cells)

    @property
    def is_curved(self) -> bool:
        return self.triangulation.is_curved

    def refinable(self) -> np.ndarray:
        points = self.triangulation.points
        shortest = side_lengths(points, self.triangulation.cells).min(axis=1)
        return shortest > _SHORTEST * np.abs(points).max()

    def refined(self, marks: np.ndarray) -> Triangles:
        return Triangles(refine(self.triangulation, marks))

    def moved(self, old: Breaks, new: Breaks) -> Triangles:
        return Triangles(stretch(self.triangulation, old, new))

    def geometry(self, cells: np.ndarray, reference: np.ndarray) -> Geometry:
        mapped = self.triangulation.mapped(cells, reference)
        determinant = mapped.determinant
        first, second = mapped.inverse(determinant)
        return Geometry(mapped.x, [[*first], [*second]], np.abs(determinant))

    def nudge(self, height: np.ndarray) -> np.ndarray:
        nudge = _NUDGE * height
        if self.triangulation.bends.count == 1:
            return nudge
        clear_of_curve = np.minimum(_MISFITS * self.triangulation.precision, _LARGEST_NUDGE * height)
        return np.maximum(nudge, clear_of_curve)

    @cached_property
    def _search(self) -> TriangleSearch:
        return TriangleSearch(self.triangulation)

    def locate(self, x: np.ndarray) -> Location:
        return self._search.locate(x)

    @property
    def _cells_across(self) -> float:
        """How many cells a square would have along each axis, if it had as many triangles."""
        return float(np.sqrt(self.count / 2))

    def panel_nodes(self, breaks: np.ndarray) -> np.ndarray:
        return divided(breaks, int(self._cells_across))

    @cached_property
    def has_zones(self) -> bool:
        return bool(self.triangulation.zones.any())

    def zone(self, cells: np.ndarray) -> np.ndarray:
        return self.triangulation.zones[cells]

    def neighbours(self, cells: np.ndarray, side: int) -> Neighbours:
        sides = self.triangulation.sides
        halves = sides.halves[sides.of_cells[cells, side]]
        other = np.where(halves[:, 0] == 3 * cells + side, halves[:, 1], halves[:, 0])
        # Division rounds down, so ABSENT gives the cell ABSENT.
        return Neighbours(*np.divmod(other, 3))

    @property
    def edge_names(self) -> Collection[str]:
        return self.triangulation.edges.keys()

    def facets(self, name: str | None) -> Facets:
        """An edge that runs inside the mesh has the facets of the cells on both its sides."""
        mesh = self.triangulation
        chosen = mesh.sides.halves[:, 1] == ABSENT if name is None else mesh.numbers(mesh.edges[name])
        halves = np.unique(mesh.sides.halves[chosen])
        cells, sides = np.divmod(halves[halves != ABSENT], 3)
        return {int(side): cells[sides == side] for side in np.unique(sides)}

    def edge_position(self, name: str) -> dict[int, float]:
        return {}

    @property
    def spacing(self) -> float:
        return 1 / self._cells_across

    def coarsened(self, count: int) -> Triangles:
        return self

    def space(self, degree: int, continuous: bool, fixed: Facets) -> TriangleSpace:
        return TriangleSpace(self.triangulation, degree, continuous, fixed)

    def estimated_dofs(self, degree: int, continuous: bool) -> float:
        if continuous:
            # Euler's formula, without the boundary's part.
            return self.count * degree**2 / 2
        return self.count * (degree + 1) * (degree + 2) / 2


class _Numbering(NamedTuple):
    """The degrees of freedom (cells, functions), and where each first stands in that array, flattened."""

    dofs: np.ndarray
    first_seen: np.ndarray


@dataclass(frozen=True, eq=False)
class TriangleSpace:
    """Polynomials on triangles. They are numbered as the cells first meet them, so neighbours get near numbers."""

    triangulation: Triangulation
    degree: int
    continuous: bool
    fixed: Facets

    @cached_property
    def _numbering(self) -> _Numbering:
        element = lagrange_triangle(self.degree)
        if not self.continuous:
            dofs = np.arange(len(self.triangulation.cells) * len(element.doflocs))
            return _Numbering(dofs.reshape(-1, len(element.doflocs)), dofs)
        nodes = self._shared_nodes()
        never = nodes.size
        first_seen = np.full(nodes.max() + 1, never)
        np.minimum.at(first_seen, nodes.ravel(), np.arange(nodes.size))
        for side, cells in self.fixed.items():
            first_seen[nodes[cells][:, element.nodes_of_side(side)]] = never
        free = np.argsort(first_seen)[: np.count_nonzero(first_seen < never)]
        dof_of_node = np.full(len(first_seen), ABSENT, np.int32)
        dof_of_node[free] = np.arange(len(free))
        return _Numbering(dof_of_node[nodes], first_seen[free])

    def _shared_nodes(self) -> np.ndarray:
        """A number (cells, functions) for each node, on which cells agree: corners, sides, then the rest."""
        mesh = self.triangulation
        element = lagrange_triangle(self.degree)
        if not element.facet_dofs:
            return mesh.cells
        count = len(mesh.cells)
        first_of_sides = len(mesh.points) + mesh.sides.of_cells * element.facet_dofs
        on_sides = np.add.outer(first_of_sides, np.arange(element.facet_dofs)).reshape(count, -1)
        inner = on_sides.max() + 1 + np.arange(count * element.interior_dofs).reshape(count, -1)
        return np.hstack([mesh.cells, on_sides, inner])

    @property
    def size(self) -> int:
        return len(self._numbering.first_seen)

    def dofs(self, cells: np.ndarray) -> np.ndarray:
        return self._numbering.dofs[cells]

    def interpolation(self, coarse: TriangleSpace, rows: range) -> sp.csr_matrix:
        """The coarse space has a lower degree, on the same triangles."""
        nodes = Triangle().nodes(self.degree)
        cells, own_nodes = np.divmod(self._numbering.first_seen[rows.start : rows.stop], nodes.shape[1])
        values = Triangle().tabulate(coarse.degree, nodes)[0].T[own_nodes]
        columns = coarse.dofs(cells)
        free = columns != ABSENT
        matrix = rows_matrix(np.where(free, columns, 0), np.where(free, values, 0.0), coarse.size)
        matrix.eliminate_zeros()
        return matrix
