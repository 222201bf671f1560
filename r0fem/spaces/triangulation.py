"""Straight or curved triangles: where they lie, and how they join.

A cell lists its corners in rising order, so two cells run along a shared side in the same direction.
Points and cells follow a space-filling curve, so a range of them is a compact part of the domain.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from r0fem.data.meshdata import SIDES, side_keys
from r0fem.spaces.factor import ABSENT
from r0fem.spaces.triangle_element import CORNERS, Triangle

_CORNER_OPPOSITE_SIDE = np.array([2, 0, 1])
_SIDE_OPPOSITE_CORNER = np.argsort(_CORNER_OPPOSITE_SIDE)
# Morton's curve runs through 2^16 × 2^16 boxes. Each shift and mask halves the runs of bits, until they stand apart.
_MORTON_BOXES = 2**16
_BIT_SPREADING = ((8, 0x00FF00FF), (4, 0x0F0F0F0F), (2, 0x33333333), (1, 0x55555555))


class SideTable(NamedTuple):
    """The distinct sides of a triangulation. A *half-side* is a side as one cell has it, numbered 3 cell + side."""

    # (sides,), rising: the `pair_keys` of their ends.
    keys: np.ndarray
    # (cells, 3): the numbers of each cell's sides.
    of_cells: np.ndarray
    # (sides, 2): the half-sides of each. On the boundary the second is ABSENT.
    halves: np.ndarray


class Mapped(NamedTuple):
    """The coordinates x[k] and the Jacobian dx_k/dξ_a as `jacobian[k][a]`; each (points or 1, cells)."""

    x: list[np.ndarray]
    jacobian: np.ndarray

    @property
    def determinant(self) -> np.ndarray:
        (a, b), (c, d) = self.jacobian
        return a * d - b * c

    def inverse(self, determinant: np.ndarray) -> list[list[np.ndarray]]:
        """dξ_a/dx_k as [a][k], by Cramer's rule."""
        (a, b), (c, d) = self.jacobian
        return [[d / determinant, -b / determinant], [-c / determinant, a / determinant]]


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Make one with `arranged`.

    `points` is (n, 2) and `cells` (cells, 3). `midpoints` (cells, 3, 2) bends the sides, if they are curved.
    `edges` holds the pairs of points of each named edge, and `zones` the zone of each cell.
    """

    points: np.ndarray
    cells: np.ndarray
    midpoints: np.ndarray | None
    edges: dict[str, np.ndarray]
    zones: np.ndarray

    @classmethod
    def arranged(
        cls,
        points: np.ndarray,
        cells: np.ndarray,
        midpoints: np.ndarray | None,
        edges: dict[str, np.ndarray],
        zones: np.ndarray,
    ) -> Triangulation:
        """From points and cells in any order."""
        point_order = np.argsort(_morton_codes(points), kind="stable")
        new_number = np.empty(len(points), np.int32)
        new_number[point_order] = np.arange(len(points))
        cells = new_number[cells]
        edges = {name: new_number[pairs] for name, pairs in edges.items()}

        lowest_corner = np.minimum(np.minimum(cells[:, 0], cells[:, 1]), cells[:, 2])
        cell_order = np.argsort(lowest_corner, kind="stable")
        cells = cells[cell_order]
        if midpoints is not None:
            # Sorting a cell's corners reorders its sides. Each is still opposite the same corner.
            opposite_corners = np.argsort(cells, axis=1)[:, _CORNER_OPPOSITE_SIDE]
            midpoints = midpoints[cell_order[:, None], _SIDE_OPPOSITE_CORNER[opposite_corners]]
        return cls(points[point_order], np.sort(cells, axis=1), midpoints, edges, zones[cell_order])

    @cached_property
    def sides(self) -> SideTable:
        keys = side_keys(self.cells, len(self.points)).ravel()
        half_sides = np.argsort(keys, kind="stable")
        is_first = np.append(True, np.diff(keys[half_sides]) != 0)
        sorted_numbers = np.cumsum(is_first) - 1
        numbers = np.empty(len(keys), int)
        numbers[half_sides] = sorted_numbers
        halves = np.full((np.count_nonzero(is_first), 2), ABSENT)
        halves[sorted_numbers, np.where(is_first, 0, 1)] = half_sides
        return SideTable(keys[half_sides[is_first]], numbers.reshape(-1, 3), halves)

    def ends(self, sides: np.ndarray) -> np.ndarray:
        """The two points (sides, 2) of some sides, the lower number first."""
        return np.stack(np.divmod(self.sides.keys[sides], len(self.points)), axis=1)

    def along_sides(self, sides: np.ndarray, fractions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The cells (sides,) and the reference points (2, 1, sides) at these fractions of these sides."""
        cells, own_sides = np.divmod(self.sides.halves[sides, 0], 3)
        start, end = CORNERS[np.array(SIDES)[own_sides]].transpose(1, 2, 0)
        return cells, (start + fractions * (end - start))[:, None]

    def mapped(self, cells: np.ndarray, reference: np.ndarray) -> Mapped:
        """The map at reference points (2, points, cells or 1). It is affine, or quadratic in curved cells."""
        corners = np.ascontiguousarray(self.points[self.cells[cells]].T)
        origin = corners[:, :1]
        if self.midpoints is None:
            jacobian = (corners[:, 1:] - origin)[:, :, None]
            x = [origin[k, 0] + jacobian[k, 0] * reference[0] + jacobian[k, 1] * reference[1] for k in range(2)]
            return Mapped(x, jacobian)
        # Nodes are measured from a corner, so that a small cell far from 0 keeps its digits.
        nodes = np.concatenate([corners, self.midpoints[cells].T], axis=1) - origin
        sums = (Triangle().tabulate(2, reference) * nodes[:, None, :, None]).sum(axis=2)
        return Mapped([origin[k, 0] + sums[k, 0] for k in range(2)], sums[:, 1:])


def side_lengths(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """The distances (cells, 3) between the ends of each side."""
    return np.stack([np.hypot(*(points[cells[:, a]] - points[cells[:, b]]).T) for a, b in SIDES], axis=1)


def _morton_codes(points: np.ndarray) -> np.ndarray:
    """Each point's place on Morton's Z-order curve: the bits of its two coordinates, interleaved."""
    fractions = (points - points.min(axis=0)) / np.ptp(points, axis=0).max()
    bits = (fractions * (_MORTON_BOXES - 1)).astype(np.int64)
    for shift, mask in _BIT_SPREADING:
        bits = (bits | (bits << shift)) & mask
    return 2 * bits[:, 0] + bits[:, 1]
