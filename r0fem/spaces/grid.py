"""Tensor grids of 0, 1 or 2 axes, and their spaces. Nothing here is stored cell by cell."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from r0fem.messages import ModelError
from r0fem.spaces.elements import Cube, line_basis, lobatto
from r0fem.spaces.panels import Panels, bisected, rows_matrix

Facets = dict[int, np.ndarray]
_COARSENING = 3


@dataclass(frozen=True, eq=False)
class Grid:
    """`edges` gives each name's sides. A 1D mesh file also has zones, which change at `zone_starts`."""

    nodes: tuple[np.ndarray, ...]
    edges: dict[str, tuple[int, ...]] = field(default_factory=dict)
    zone_starts: np.ndarray = field(default_factory=lambda: np.array([-np.inf]))
    zones: np.ndarray = field(default_factory=lambda: np.zeros(1, int))

    is_tensor_grid: ClassVar[bool] = True
    is_curved: ClassVar[bool] = False

    def panel_nodes(self, axis: int, breaks: np.ndarray) -> np.ndarray:
        return self.nodes[axis]

    @property
    def dim(self) -> int:
        return len(self.nodes)

    @property
    def shape(self) -> Cube:
        return Cube(self.dim)

    @cached_property
    def counts(self) -> tuple[int, ...]:
        return tuple(len(axis) - 1 for axis in self.nodes)

    @cached_property
    def count(self) -> int:
        return int(np.prod(self.counts))

    @cached_property
    def widths(self) -> list[np.ndarray]:
        return [np.diff(axis) for axis in self.nodes]

    @property
    def summary(self) -> list[int]:
        return list(self.counts)

    def indices(self, cells: np.ndarray) -> Sequence[np.ndarray]:
        return np.divmod(cells, self.counts[1]) if self.dim == 2 else [cells] * self.dim

    def geometry(self, cells: np.ndarray, reference: np.ndarray) -> tuple[list[Any], list[list[Any]], Any]:
        """The coordinates, dξ_a/dx_k (None where 0) and the determinant, each shaped as (points, cells)."""
        indices = self.indices(cells)
        widths = [axis[index][None] for axis, index in zip(self.widths, indices, strict=True)]
        x = [self.nodes[k][indices[k]] + widths[k] * reference[k] for k in range(self.dim)]
        inverse = [[1 / widths[a] if a == k else None for k in range(self.dim)] for a in range(self.dim)]
        return x, inverse, reduce(np.multiply, widths) if widths else np.ones((1, len(cells)))

    def nudge(self, axis: int, height: np.ndarray) -> Any:
        """How far to step off a facet to be clear of a jump on it: a few hundred rounding errors."""
        return np.minimum(4e-14 * np.abs(self.nodes[axis][[0, -1]]).max(), height / 100)

    def zone(self, cells: np.ndarray) -> np.ndarray:
        if len(self.zones) == 1:
            return np.full(len(cells), self.zones[0])
        return self.zones[np.searchsorted(self.zone_starts, self.nodes[0][cells], side="right") - 1]

    def neighbours(self, cells: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The cells across a side (-1 at the boundary), and which of their sides it is."""
        axis, step = side // 2, 2 * (side % 2) - 1
        index = self.indices(cells)[axis] + step
        across = cells + step * int(np.prod(self.counts[axis + 1 :]))
        return np.where((index < 0) | (index >= self.counts[axis]), -1, across), np.full(len(cells), side ^ 1)

    def facets(self, name: str | None) -> Facets:
        """The cells along an edge, by their side that lies on it. None, like "all", is the whole boundary."""
        sides = self.edges[name] if name in self.edges else range(2 * self.dim)
        if not sides and name in self.edges:
            raise ModelError(f"the point {name!r} lies inside the mesh. A boundary rule needs one of its ends.")
        ranges = [np.arange(count) for count in self.counts]
        found = {}
        for side in sides:
            indices = [*ranges]
            indices[side // 2] = ranges[side // 2][[-(side % 2)]]
            found[side] = np.ravel_multi_index(np.ix_(*indices), self.counts).ravel()
        return found

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest cells and reference points for x (dim × n), and whether x is in the domain."""
        cells, reference, inside = np.zeros(x.shape[1], int), np.empty(x.shape), np.ones(x.shape[1], bool)
        for axis, nodes in enumerate(self.nodes):
            index = Panels(nodes, 0).panel_of(x[axis])
            cells = cells * self.counts[axis] + index
            reference[axis] = np.clip((x[axis] - nodes[index]) / self.widths[axis][index], 0, 1)
            slack = 1e-9 * (nodes[-1] - nodes[0])
            inside &= (x[axis] >= nodes[0] - slack) & (x[axis] <= nodes[-1] + slack)
        return cells, reference, inside

    def by_part(self, cells: np.ndarray, values: list[np.ndarray]) -> list[np.ndarray]:
        """Sum each axis's values on `cells` over what can be refined: the intervals of that axis."""
        return [np.bincount(*triple) for triple in zip(self.indices(cells), values, self.counts, strict=True)]

    def refinable(self) -> list[np.ndarray]:
        return [widths > 1e-11 * np.abs(nodes).max() for nodes, widths in zip(self.nodes, self.widths, strict=True)]

    def refined(self, marks: list[np.ndarray]) -> Grid:
        return replace(self, nodes=tuple(map(bisected, self.nodes, marks)))

    def coarsened(self, most: int | None = None) -> Grid | None:
        """A grid on some of the same nodes. Axes whose cells are already far longer are left alone."""
        spacings = [np.median(widths) / np.ptp(nodes) for nodes, widths in zip(self.nodes, self.widths, strict=True)]
        kept = []
        for nodes, count, spacing in zip(self.nodes, self.counts, spacings, strict=True):
            wanted = -(-count // _COARSENING) if count > 4 and spacing < 2.5 * min(spacings) else count
            kept.append(nodes[np.round(np.linspace(0, count, 1 + (min(most, count) if most else wanted))).astype(int)])
        coarse = replace(self, nodes=tuple(kept))
        return coarse if coarse.count < self.count else None

    def space(self, degree: int, continuous: tuple[bool, ...], fixed: Facets) -> GridSpace:
        return GridSpace(self, degree, continuous, fixed)


@dataclass(frozen=True, eq=False)
class GridSpace:
    """Polynomials on a grid, continuous along some axes, and 0 on the `fixed` sides."""

    mesh: Grid
    degree: int
    continuous: tuple[bool, ...]
    fixed: Facets

    @cached_property
    def _by_axis(self) -> list[np.ndarray]:
        """For each axis, the numbers (intervals × degree + 1) of its functions; -1 where fixed."""
        found = []
        for axis, count in enumerate(self.mesh.counts):
            stride = self.degree + (not self.continuous[axis])
            numbers = np.add.outer(np.arange(count) * stride, np.arange(self.degree + 1)) - (2 * axis in self.fixed)
            if 2 * axis + 1 in self.fixed:
                numbers[-1, -1] = -1
            found.append(numbers)
        return found

    @cached_property
    def _sizes(self) -> list[int]:
        return [int(numbers.max()) + 1 for numbers in self._by_axis]

    @property
    def size(self) -> int:
        return int(np.prod(self._sizes))

    @property
    def grain(self) -> int:
        """How many consecutive unknowns to keep on one rank, so that no upwind cell is split."""
        return 1 if all(self.continuous[:1]) else self.size // self.mesh.counts[0]

    def continuous_across(self, side: int) -> bool:
        return self.continuous[side // 2]

    def dofs(self, cells: np.ndarray) -> np.ndarray:
        parts = [numbers[index] for numbers, index in zip(self._by_axis, self.mesh.indices(cells), strict=True)]
        if len(parts) < 2:
            return parts[0] if parts else np.zeros((len(cells), 1), int)
        first, second = np.repeat(parts[0], self.degree + 1, axis=1), np.tile(parts[1], self.degree + 1)
        dofs = first * self._sizes[1] + second
        return np.where((first < 0) | (second < 0), -1, dofs) if self.fixed else dofs

    def interpolation(self, coarse: GridSpace, rows: range) -> sp.csr_matrix:
        """Some rows of the matrix that writes a coarser space in this one."""
        matrices = [self._line_interpolation(coarse, axis) for axis in range(self.mesh.dim)]
        if len(matrices) == 1:
            return matrices[0][rows.start : rows.stop]
        width = self._sizes[1]
        first = rows.start // width
        strips = sp.kron(matrices[0][first : -(-rows.stop // width)], matrices[1], format="csr")
        return (
            strips if strips.shape[0] == len(rows) else strips[rows.start - first * width : rows.stop - first * width]
        )

    def _line_interpolation(self, coarse: GridSpace, axis: int) -> sp.csr_matrix:
        nodes, outer = self.mesh.nodes[axis], coarse.mesh.nodes[axis]
        parent = np.repeat(np.searchsorted(outer, nodes[:-1], side="right") - 1, self.degree + 1)
        x = (nodes[:-1, None] + np.outer(np.diff(nodes), lobatto(self.degree))).ravel()
        numbers, first = np.unique(self._by_axis[axis], return_index=True)
        first = first[numbers >= 0]
        parent, x = parent[first], x[first]
        values = line_basis(coarse.degree, (x - outer[parent]) / np.diff(outer)[parent])[0].T
        columns = coarse._by_axis[axis][parent]
        matrix = rows_matrix(
            np.maximum(columns, 0), values * (columns >= 0) * (np.abs(values) > 1e-11), coarse._sizes[axis]
        )
        matrix.eliminate_zeros()
        return matrix
