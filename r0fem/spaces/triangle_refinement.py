"""Changes to a triangulation: refining it, cutting it along a line, and stretching it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from r0fem.data.meshdata import SIDES, pair_keys, side_keys
from r0fem.spaces.factor import ABSENT, Breaks
from r0fem.spaces.triangle_element import CORNERS
from r0fem.spaces.triangulation import Triangulation, side_lengths

# A cut nearer than this share of a side to a corner would leave a sliver, so the corner stands for it.
_SLIVER = 1e-6
# Sides at a point are in line if their directions agree to this, which allows for round-off alone.
_IN_LINE = 1e-12
# A border must follow a shift with at least this cosine, or its points would have to slide too far.
_LEAST_COSINE = 0.1


def refine(mesh: Triangulation, marks: np.ndarray) -> Triangulation:
    """Quarter the marked cells, and bisect others by their longest side until the mesh conforms.

    After Rivara, "Algorithms for refining triangular grids suitable for adaptive and multigrid techniques".
    """
    sides = mesh.sides.of_cells
    longest = sides[np.arange(len(sides)), np.argmax(side_lengths(mesh.points, mesh.cells), axis=1)]
    halved = np.zeros(len(mesh.sides.keys), bool)
    halved[sides[marks]] = True
    while True:
        unmatched = halved[sides].any(axis=1) & ~halved[longest]
        if not unmatched.any():
            break
        halved[longest[unmatched]] = True
    chosen = np.flatnonzero(halved)
    return _split(mesh, chosen, np.full(len(chosen), 0.5))


def cut(mesh: Triangulation, sides: np.ndarray, fractions: np.ndarray) -> Triangulation:
    """Put points where a line crosses these sides, at these fractions of them, and join the points."""
    clear_of_corners = np.abs(fractions - 0.5) < 0.5 - _SLIVER
    sides, first = np.unique(sides[clear_of_corners], return_index=True)
    return _split(mesh, sides, fractions[clear_of_corners][first])


@dataclass(frozen=True)
class _NewPoints:
    """One new point on each of some sides. They are numbered from `first`, in the order of the sides' `keys`."""

    keys: np.ndarray
    fractions: np.ndarray
    first: int

    def on_sides(self, keys: np.ndarray) -> np.ndarray:
        """The number of the new point on each of these sides, or ABSENT."""
        at = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[at] == keys, self.first + at, ABSENT)


class _Children(NamedTuple):
    """Cells (n, 3), the old cells (n,) that they lie in, and their corners (n, 3, 2) as reference points of those."""

    cells: np.ndarray
    parents: np.ndarray
    corners: np.ndarray


def _split(mesh: Triangulation, sides: np.ndarray, fractions: np.ndarray) -> Triangulation:
    """Put a point on each of these sides, whose numbers rise, and bisect cells until each point is a corner."""
    if not len(sides):
        return mesh
    added = np.array(mesh.mapped(*mesh.along_sides(sides, fractions)).x)[:, 0].T
    points = np.vstack([mesh.points, added])
    new = _NewPoints(pair_keys(mesh.ends(sides), len(points)), fractions, len(mesh.points))

    count = len(mesh.cells)
    children = _Children(mesh.cells, np.arange(count), np.broadcast_to(CORNERS, (count, 3, 2)))
    while True:
        hanging = new.on_sides(side_keys(children.cells, len(points)))
        if (hanging == ABSENT).all():
            break
        children = _bisected(children, hanging, points, new)

    midpoints = None
    if mesh.midpoints is not None:
        # The parent's map gives them, so that the children keep its curved sides.
        reference = children.corners[:, SIDES].mean(axis=2).T
        midpoints = np.array(mesh.mapped(children.parents, reference).x).T
    edges = {name: _split_pairs(pairs, new, len(points)) for name, pairs in mesh.edges.items()}
    return Triangulation.arranged(points, children.cells, midpoints, edges, mesh.zones[children.parents])


def _bisected(children: _Children, hanging: np.ndarray, points: np.ndarray, new: _NewPoints) -> _Children:
    """Bisect each cell that has `hanging` points (cells, 3) on its sides, through the one on the longest."""
    cells, parents, corners = children
    has_point = hanging != ABSENT
    chosen = np.flatnonzero(has_point.any(axis=1))
    side = np.argmax(np.where(has_point[chosen], side_lengths(points, cells[chosen]), 0), axis=1)
    point = hanging[chosen, side]
    start, end = np.array(SIDES)[side].T

    # A fraction is measured from the end with the lower number.
    fraction = new.fractions[point - new.first]
    fraction = np.where(cells[chosen, start] < cells[chosen, end], fraction, 1 - fraction)
    reference = corners[chosen, start] + fraction[:, None] * (corners[chosen, end] - corners[chosen, start])

    # The point takes the place of one end of the side in the cell, and of the other end in a copy of the cell.
    copies = len(cells) + np.arange(len(chosen))
    halved = _Children(
        np.concatenate([cells, cells[chosen]]),
        np.concatenate([parents, parents[chosen]]),
        np.concatenate([corners, corners[chosen]]),
    )
    for rows, corner in ((chosen, start), (copies, end)):
        halved.cells[rows, corner] = point
        halved.corners[rows, corner] = reference
    return halved


def _split_pairs(pairs: np.ndarray, new: _NewPoints, point_count: int) -> np.ndarray:
    """The facets (n, 2) of an edge, with two in place of each that has a new point."""
    middles = new.on_sides(pair_keys(pairs, point_count))
    split = middles != ABSENT
    halves = [np.stack([pairs[split, end], middles[split]], axis=1) for end in (0, 1)]
    return np.vstack([pairs[~split], *halves])


def stretch(mesh: Triangulation, old: Breaks, new: Breaks) -> Triangulation:
    """Move the points with the breaks of each axis. Those on the boundary or between zones only slide along it."""
    moved = [np.interp(x, before, after) for x, before, after in zip(mesh.points.T, old, new, strict=True)]
    shifts = np.transpose(moved) - mesh.points
    border_points, tangents = _border_tangents(mesh)
    shifts[border_points] = _slid(shifts[border_points], tangents)
    midpoints = mesh.midpoints
    if midpoints is not None:
        midpoints = midpoints + shifts[mesh.cells[:, SIDES]].mean(axis=2)
    return replace(mesh, points=mesh.points + shifts, midpoints=midpoints)


def _border_tangents(mesh: Triangulation) -> tuple[np.ndarray, np.ndarray]:
    """The points on the boundary or between zones, and the unit tangents (points, 2) there; 0 at a corner."""
    halves = mesh.sides.halves
    zones = mesh.zones[halves // 3]
    pairs = mesh.ends(np.flatnonzero((halves[:, 1] == ABSENT) | (zones[:, 0] != zones[:, 1])))
    vectors = mesh.points[pairs[:, 1]] - mesh.points[pairs[:, 0]]
    directions = vectors[:, 0] + 1j * vectors[:, 1]
    # As a complex number, a direction has the same square whichever way the side runs.
    squares = np.zeros(len(mesh.points), complex)
    np.add.at(squares, pairs.ravel(), np.repeat((directions / np.abs(directions)) ** 2, 2))
    points, side_counts = np.unique(pairs, return_counts=True)
    mean_square = squares[points] / side_counts
    tangents = np.where(np.abs(mean_square) > 1 - _IN_LINE, np.sqrt(mean_square), 0)
    return points, np.transpose([tangents.real, tangents.imag])


def _slid(shifts: np.ndarray, tangents: np.ndarray) -> np.ndarray:
    """Moves (points, 2) along the tangents that go as far across a break as the shifts: all that a jump needs."""
    along = (tangents * shifts).sum(axis=1)
    can_follow = np.abs(along) > _LEAST_COSINE * np.hypot(*shifts.T)
    distances = np.divide((shifts**2).sum(axis=1), along, out=np.zeros(len(shifts)), where=can_follow)
    return tangents * distances[:, None]
