"""Meshes of straight or curved triangles, their refinement and their spaces.

A cell lists its corners in rising order, so two cells run along a shared side in the same direction.
Nodes and cells follow a space-filling curve, so a range of them is a compact part of the domain.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import scipy.sparse as sp

from r0fem.data.meshdata import SIDES, pair_keys, side_keys
from r0fem.spaces.elements import Triangle
from r0fem.spaces.grid import Facets
from r0fem.spaces.panels import divided, rows_matrix

_CORNERS = np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]])
_OPPOSITE = np.array([2, 0, 1])


@dataclass(frozen=True, eq=False)
class Triangles:
    """Make one with `arranged`. The fields are those of MeshData."""

    points: np.ndarray
    cells: np.ndarray
    midpoints: np.ndarray | None
    edges: dict[str, np.ndarray]
    zones: np.ndarray
    dim: ClassVar[int] = 2
    shape: ClassVar[Triangle] = Triangle()

    is_tensor_grid: ClassVar[bool] = False

    @property
    def is_curved(self) -> bool:
        return self.midpoints is not None

    def panel_nodes(self, axis: int, breaks: np.ndarray) -> np.ndarray:
        return divided(breaks, int(np.sqrt(self.count / 2)))

    @classmethod
    def arranged(
        cls, points: np.ndarray, cells: np.ndarray, midpoints: Any, edges: dict[str, np.ndarray], zones: np.ndarray
    ) -> Triangles:
        along_curve = np.argsort(_morton(points), kind="stable")
        number = np.empty(len(points), np.int32)
        number[along_curve] = np.arange(len(points))
        points, cells, edges = points[along_curve], number[cells], {name: number[ends] for name, ends in edges.items()}
        order = np.argsort(np.minimum(np.minimum(cells[:, 0], cells[:, 1]), cells[:, 2]), kind="stable")
        cells = cells[order]
        if midpoints is not None:
            opposite = np.argsort(cells, axis=1)[:, _OPPOSITE]
            midpoints = midpoints[order[:, None], np.argsort(_OPPOSITE)[opposite]]
        return cls(points, np.sort(cells, axis=1), midpoints, edges, zones[order])

    @property
    def count(self) -> int:
        return len(self.cells)

    @property
    def summary(self) -> list[int]:
        return [self.count]

    def geometry(self, cells: np.ndarray, reference: np.ndarray) -> tuple[list[Any], list[list[Any]], Any]:
        """The coordinates, dξ_a/dx_k and the determinant, each shaped as (points, cells)."""
        corners = np.ascontiguousarray(self.points[self.cells[cells]].T)
        if self.midpoints is None:
            (a, b), (c, d) = (corners[:, 1:] - corners[:, :1])[:, :, None]
            x = [
                corners[0, 0] + a * reference[0] + b * reference[1],
                corners[1, 0] + c * reference[0] + d * reference[1],
            ]
        else:
            nodes = np.concatenate([corners, self.midpoints[cells].T], axis=1) - corners[:, :1]
            (dx, a, b), (dy, c, d) = (self.shape.tabulate(2, reference) * nodes[:, None, :, None]).sum(axis=2)
            x = [corners[0, 0] + dx, corners[1, 0] + dy]
        determinant = a * d - b * c
        return x, [[d / determinant, -b / determinant], [-c / determinant, a / determinant]], np.abs(determinant)

    def nudge(self, axis: int, height: np.ndarray) -> Any:
        """How far to step off a facet to be clear of a jump on it. Mesh files round their coordinates."""
        return 1e-10 * height

    def zone(self, cells: np.ndarray) -> np.ndarray:
        return self.zones[cells]

    @cached_property
    def _sides(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The sorted keys of the distinct sides, each cell's side numbers, and each side's one or two slots."""
        keys = side_keys(self.cells, len(self.points)).ravel()
        order = np.argsort(keys, kind="stable")
        first = np.append(True, np.diff(keys[order]) != 0)
        numbers = np.empty(len(keys), int)
        numbers[order] = np.cumsum(first) - 1
        slots = np.full((first.sum(), 2), -1)
        slots[numbers[order], (~first).astype(int)] = order
        return keys[order[first]], numbers.reshape(-1, 3), slots

    def neighbours(self, cells: np.ndarray, side: int) -> tuple[np.ndarray, np.ndarray]:
        _, numbers, slots = self._sides
        return np.divmod(slots[numbers[cells, side]].sum(axis=1) - (3 * cells + side), 3)

    def facets(self, name: str | None) -> Facets:
        keys, _, slots = self._sides
        if name is None or name not in self.edges:
            chosen = slots[slots[:, 1] < 0, 0]
        else:
            chosen = slots[np.searchsorted(keys, pair_keys(self.edges[name], len(self.points)))].ravel()
        cells, sides = np.divmod(np.unique(chosen[chosen >= 0]), 3)
        return {side: cells[sides == side] for side in range(3) if (sides == side).any()}

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.points[self.cells].mean(axis=1))

    def locate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The nearest cells and reference points for x (2 × n), and whether x is in the domain."""
        cells, reference = np.zeros(x.shape[1], int), np.zeros(x.shape)
        depth = np.full(x.shape[1], -np.inf)
        reach = np.linalg.norm(self.points[self.cells] - self._tree.data[:, None], axis=2).max() * 1.5
        pending, tried = np.arange(x.shape[1]), 0
        while len(pending) and tried < self.count:
            ranks = range(tried + 1, min(max(4, 4 * tried), self.count) + 1)
            distances, candidates = self._tree.query(x[:, pending].T, list(ranks))
            for candidate in candidates.T:
                found = self._inverse_map(candidate, x[:, pending])
                inside = np.minimum(found.min(axis=0), 1 - found.sum(axis=0))
                better = inside > depth[pending]
                at = pending[better]
                cells[at], reference[:, at], depth[at] = candidate[better], found[:, better], inside[better]
            pending, tried = pending[(depth[pending] < -1e-9) & (distances[:, -1] < reach)], ranks[-1]
        reference = np.maximum(reference, 0)
        return cells, reference / np.maximum(reference.sum(axis=0), 1), depth > -1e-6

    def _inverse_map(self, cells: np.ndarray, x: np.ndarray) -> np.ndarray:
        reference = np.full((2, 1, len(cells)), 1 / 3)
        for _ in range(1 if self.midpoints is None else 6):
            mapped, inverse, _ = self.geometry(cells, np.clip(reference, -0.2, 1.2))
            reference = np.clip(reference, -0.2, 1.2) + (np.array(inverse) * (x[:, None] - mapped)).sum(axis=1)
        return reference[:, 0]

    def by_part(self, cells: np.ndarray, values: list[np.ndarray]) -> list[np.ndarray]:
        """Sum the values on `cells` over what can be refined: each cell."""
        return [np.bincount(cells, np.mean(values, axis=0), self.count)]

    def refinable(self) -> list[np.ndarray]:
        return [_lengths(self.points, self.cells).min(axis=1) > 1e-9 * np.abs(self.points).max()]

    def refined(self, marks: list[np.ndarray]) -> Triangles:
        """Quarter the marked cells, and bisect others by their longest side until the mesh conforms."""
        keys, numbers, _ = self._sides
        longest = numbers[np.arange(self.count), np.argmax(_lengths(self.points, self.cells), axis=1)]
        split = np.zeros(len(keys), bool)
        split[numbers[marks[0]]] = True
        while (unmatched := split[numbers].any(axis=1) & ~split[longest]).any():
            split[longest[unmatched]] = True
        return self._split(np.flatnonzero(split), np.full(split.sum(), 0.5))

    def along_sides(self, sides: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells and the reference points at these fractions of these sides."""
        cells, which = np.divmod(self._sides[2][sides, 0], 3)
        start, end = _CORNERS[np.array(SIDES)[which]].transpose(1, 2, 0)
        return cells, (start + fractions * (end - start))[:, None]

    def cut(self, crossings: Callable[[int], tuple[np.ndarray, np.ndarray]]) -> Triangles:
        """Put nodes where a line crosses the sides; `crossings(count)` gives those sides and the fractions."""
        sides, fractions = crossings(len(self._sides[0]))
        clear = np.abs(fractions - 0.5) < 0.5 - 1e-6
        sides, first = np.unique(sides[clear], return_index=True)
        return self._split(sides, fractions[clear][first]) if len(sides) else self

    def _split(self, sides: np.ndarray, fractions: np.ndarray) -> Triangles:
        old = len(self.points)
        points = np.vstack([self.points, np.array(self.geometry(*self.along_sides(sides, fractions))[0])[:, 0].T])
        keys = pair_keys(np.stack(np.divmod(self._sides[0][sides], old), axis=1), len(points))

        def new_point(wanted: np.ndarray) -> np.ndarray:
            at = np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)
            return np.where(keys[at] == wanted, at, -1)

        cells, parents = self.cells, np.arange(self.count)
        corners = np.broadcast_to(_CORNERS, (self.count, 3, 2))
        while (found := new_point(side_keys(cells, len(points)))).max() >= 0:
            side = np.argmax(_lengths(points, cells) * (found >= 0), axis=1)
            halved = np.flatnonzero(found.max(axis=1) >= 0)
            added, ends, rows = found[halved, side[halved]], np.array(SIDES)[side[halved]].T, np.arange(len(halved))
            fraction = np.where(cells[halved, ends[0]] < cells[halved, ends[1]], fractions[added], 1 - fractions[added])
            between = corners[halved, ends[0]] + fraction[:, None] * (
                corners[halved, ends[1]] - corners[halved, ends[0]]
            )
            copies = len(cells) + rows
            cells, corners, parents = (np.concatenate([array, array[halved]]) for array in (cells, corners, parents))
            for chosen, end in ((halved, ends[0]), (copies, ends[1])):
                cells[chosen, end], corners[chosen, end] = old + added, between
        midpoints = None
        if self.midpoints is not None:
            midpoints = np.array(self.geometry(parents, corners[:, SIDES].mean(axis=2).T)[0]).T
        edges = {}
        for name, pairs in self.edges.items():
            added = new_point(pair_keys(pairs, len(points)))
            halves = [np.stack([pairs[added >= 0, end], old + added[added >= 0]], axis=1) for end in (0, 1)]
            edges[name] = np.vstack([pairs[added < 0], *halves])
        return Triangles.arranged(points, cells, midpoints, edges, self.zones[parents])

    def stretched(self, old: list[np.ndarray], new: list[np.ndarray]) -> Triangles:
        """Move the nodes inside the domain with the breaks along each axis. Those on the boundary slide along it."""
        shifts = np.transpose(
            [np.interp(x, before, after) - x for x, before, after in zip(self.points.T, old, new, strict=True)]
        )
        keys, _, slots = self._sides
        pairs = np.stack(np.divmod(keys, len(self.points)), axis=1)
        zones = self.zones[slots // 3]
        pairs = pairs[(slots[:, 1] < 0) | (zones[:, 0] != zones[:, 1])]
        tangents = np.repeat(np.diff(self.points[pairs], axis=1)[:, 0] @ [1, 1j], 2)
        directions = np.zeros(len(self.points), complex)
        np.add.at(directions, pairs.ravel(), (tangents / np.abs(tangents)) ** 2)
        nodes, counts = np.unique(pairs, return_counts=True)
        straight = np.abs(directions[nodes]) > counts * (1 - 1e-12)
        along = np.sqrt(directions[nodes] / counts)
        along = np.transpose([along.real, along.imag])
        # Sliding keeps the shift across the break, which is all that a moving jump needs.
        reach = (along * shifts[nodes]).sum(axis=1)
        slide = np.divide(
            (shifts[nodes] ** 2).sum(axis=1),
            reach,
            out=np.zeros(len(nodes)),
            where=straight & (np.abs(reach) > 0.1 * np.hypot(*shifts[nodes].T)),
        )
        shifts[nodes] = along * slide[:, None]
        midpoints = None if self.midpoints is None else self.midpoints + shifts[self.cells[:, SIDES]].mean(axis=2)
        return Triangles(self.points + shifts, self.cells, midpoints, self.edges, self.zones)

    def coarsened(self, most: int | None = None) -> None:
        return None

    def space(self, degree: int, continuous: tuple[bool, ...], fixed: Facets) -> TriangleSpace:
        return TriangleSpace(self, degree, continuous, fixed)


def _lengths(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    return np.stack([np.hypot(*(points[cells[:, a]] - points[cells[:, b]]).T) for a, b in SIDES], axis=1)


def _morton(points: np.ndarray) -> np.ndarray:
    bits = ((points - points.min(axis=0)) / np.ptp(points, axis=0).max() * (2**16 - 1)).astype(np.int64)
    for shift, mask in ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555)):
        bits = (bits | (bits << shift)) & mask
    return 2 * bits[:, 0] + bits[:, 1]


@dataclass(frozen=True, eq=False)
class TriangleSpace:
    """Polynomials on triangles, continuous or not, and 0 on the `fixed` facets."""

    mesh: Triangles
    degree: int
    continuous: tuple[bool, ...]
    fixed: Facets

    @cached_property
    def _numbering(self) -> tuple[np.ndarray, np.ndarray]:
        """Each cell's unknowns, numbered as the cells first meet them, and that first slot of each."""
        mesh, each = self.mesh, self.degree - 1
        width = (self.degree + 1) * (self.degree + 2) // 2
        if not all(self.continuous):
            slots = np.arange(mesh.count * width)
            return slots.reshape(-1, width), slots
        raw = mesh.cells
        if each:
            sides = np.add.outer(mesh._sides[1] * each, len(mesh.points) + np.arange(each)).reshape(mesh.count, -1)
            inner = sides.max() + 1 + np.arange(mesh.count * (width - 3 * self.degree)).reshape(mesh.count, -1)
            raw = np.hstack([raw, sides, inner])
        first = np.full(raw.max() + 1, raw.size)
        np.minimum.at(first, raw.ravel(), np.arange(raw.size))
        for side, cells in self.fixed.items():
            first[raw[cells][:, [*SIDES[side], *range(3 + side * each, 3 + (side + 1) * each)]]] = raw.size
        order = np.argsort(first)[: np.count_nonzero(first < raw.size)]
        numbers = np.full(len(first), -1, np.int32)
        numbers[order] = np.arange(len(order))
        return numbers[raw], first[order]

    @property
    def size(self) -> int:
        return len(self._numbering[1])

    @property
    def grain(self) -> int:
        """How many consecutive unknowns to keep on one rank, so that no upwind cell is split."""
        return 1 if all(self.continuous) else self.size // self.mesh.count

    def continuous_across(self, side: int) -> bool:
        return all(self.continuous)

    def dofs(self, cells: np.ndarray) -> np.ndarray:
        return self._numbering[0][cells]

    def interpolation(self, coarse: TriangleSpace, rows: range) -> sp.csr_matrix:
        """Some rows of the matrix that writes a space of lower degree in this one."""
        numbers, first = self._numbering
        cells, local = np.divmod(first[rows.start : rows.stop], numbers.shape[1])
        columns = coarse.dofs(cells)
        values = self.mesh.shape.tabulate(coarse.degree, self.mesh.shape.nodes(self.degree))[0].T[local]
        matrix = rows_matrix(np.maximum(columns, 0), values * (columns >= 0), coarse.size)
        matrix.eliminate_zeros()
        return matrix
