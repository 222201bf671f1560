"""Polygons as a planar graph, in which a border between two of them is stored, and divided, only once."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import shapely

from r0fem.data.meshdata import cross, on_box_sides, pair_keys


@dataclass(frozen=True)
class Sides:
    """The sides of some polygons, ring after ring: their ends (n × 2), and the ring and polygon of each."""

    starts: np.ndarray
    ends: np.ndarray
    rings: np.ndarray
    polygons: np.ndarray

    @classmethod
    def of(cls, polygons: np.ndarray) -> Sides:
        rings, polygon_of_ring = shapely.get_rings(polygons, return_index=True)
        corners, ring = shapely.get_coordinates(rings, return_index=True)
        is_side = (ring[:-1] == ring[1:]) & (corners[:-1] != corners[1:]).any(axis=1)
        ring = ring[:-1][is_side]
        return cls(corners[:-1][is_side], corners[1:][is_side], ring, polygon_of_ring[ring])

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.hypot(*(self.ends - self.starts).T)

    @cached_property
    def middles(self) -> np.ndarray:
        return shapely.points((self.starts + self.ends) / 2)

    @cached_property
    def lines(self) -> np.ndarray:
        return shapely.linestrings(np.stack([self.starts, self.ends], axis=1))


@dataclass(frozen=True)
class Drawing:
    """Distinct `points` and `segments`, and the faces that they bound.

    `path` walks round each ring in turn, with the face on its left. Each step is a segment's number from 1, negative
    if it is walked backwards, and belongs to one of `rings` and of `faces`. A face's first ring is its outer one.
    `edges` marks the segments of each named edge.
    """

    points: np.ndarray
    segments: np.ndarray
    path: np.ndarray
    rings: np.ndarray
    faces: np.ndarray
    edges: dict[str, np.ndarray]

    @classmethod
    def of(cls, faces: np.ndarray, land: np.ndarray) -> Drawing:
        """`faces` must form a coverage, and `land` are the polygons of its union."""
        sides = Sides.of(shapely.orient_polygons(faces))
        corners = np.unique(_complex(sides.starts))
        points = np.column_stack([corners.real, corners.imag])

        def numbered(sides: Sides) -> np.ndarray:
            return np.searchsorted(corners, np.column_stack([_complex(sides.starts), _complex(sides.ends)]))

        pairs = numbered(sides)
        keys, segment, uses = np.unique(pair_keys(pairs, len(points)), return_inverse=True, return_counts=True)
        segments = np.column_stack(np.divmod(keys, len(points)))
        path = (segment + 1) * np.sign(pairs[:, 1] - pairs[:, 0])

        shores = numbered(Sides.of(shapely.polygons(shapely.get_exterior_ring(land))))
        is_outer = np.isin(keys, pair_keys(shores, len(points)))
        edges = {"outer": is_outer, "inner": (uses == 1) & ~is_outer}
        return cls(points, segments, path, sides.rings, sides.polygons, edges | on_box_sides(points, segments))

    @cached_property
    def ends(self) -> np.ndarray:
        """The two ends of each segment (n × 2 × 2)."""
        return self.points[self.segments]

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.hypot(*(self.ends[:, 1] - self.ends[:, 0]).T)

    @property
    def is_coast(self) -> np.ndarray:
        return self.edges["outer"] | self.edges["inner"]

    def along(self, fractions: float | np.ndarray) -> np.ndarray:
        """The point at this fraction of each segment."""
        return self.ends[:, 0] + np.reshape(fractions, (-1, 1)) * (self.ends[:, 1] - self.ends[:, 0])

    def areas(self) -> np.ndarray:
        """The area of each face, by the shoelace formula."""
        start, end = (self.ends - self.points.mean(axis=0))[np.abs(self.path) - 1].transpose(1, 0, 2)
        return np.bincount(self.faces, np.sign(self.path) * cross(start, end) / 2)

    def split(self, chosen: np.ndarray, fractions: float | np.ndarray = 0.5) -> Drawing:
        """Put a new point in each segment that is marked in `chosen`."""
        pieces = np.where(chosen, 2, 1)
        first_piece = np.cumsum(pieces) - pieces
        new_points = len(self.points) + np.arange(np.count_nonzero(chosen))
        segments = np.repeat(self.segments, pieces, axis=0)
        segments[first_piece[chosen], 1] = new_points
        segments[first_piece[chosen] + 1, 0] = new_points

        walked = np.abs(self.path) - 1
        steps = pieces[walked]
        path = np.repeat(np.sign(self.path) * (first_piece[walked] + 1), steps)
        # The second piece comes last on the way forwards, and first on the way back.
        last_step = np.cumsum(steps) - 1
        path[last_step[chosen[walked] & (self.path > 0)]] += 1
        path[last_step[chosen[walked] & (self.path < 0)] - 1] -= 1
        return replace(
            self,
            points=np.vstack([self.points, self.along(fractions)[chosen]]),
            segments=segments,
            path=path,
            rings=np.repeat(self.rings, steps),
            faces=np.repeat(self.faces, steps),
            edges={name: np.repeat(marks, pieces) for name, marks in self.edges.items()},
        )


def _complex(points: np.ndarray) -> np.ndarray:
    """Points as single numbers, which can be sorted and searched."""
    return points[:, 0] + 1j * points[:, 1]
