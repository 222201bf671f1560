"""The outline of all the land, and the shortest ways across the water from one polygon to another."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import shapely
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components

from r0fem.data.outlines.drawing import Sides
from r0fem.data.outlines.polygons import Polygons

# A rung must save a walk along the shore of this many times its length, or it only cuts off a bay.
_DETOUR = 6.0


@dataclass(frozen=True)
class Rungs:
    """Each runs from the start of one side of the shore to its foot, the nearest point on a `target` side."""

    sources: np.ndarray
    targets: np.ndarray
    starts: np.ndarray
    feet: np.ndarray

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.hypot(*(self.feet - self.starts).T)

    def lines(self, beyond: float = 0) -> np.ndarray:
        ends = self.feet + (self.feet - self.starts) * beyond / self.lengths[:, None]
        return shapely.linestrings(np.stack([self.starts, ends], axis=1))

    def picked(self, marks: np.ndarray) -> Rungs:
        return Rungs(self.sources[marks], self.targets[marks], self.starts[marks], self.feet[marks])


class Shore:
    """The sides of the land's outline, and the polygon that each belongs to. Sides are at most `longest` long."""

    def __init__(self, polygons: Polygons, longest: float = np.inf) -> None:
        self.land = shapely.get_parts(shapely.union_all(polygons.shapes))
        self.sides = Sides.of(shapely.segmentize(self.land, longest))
        self.tree = shapely.STRtree(self.sides.lines)
        outlines = Sides.of(polygons.shapes)
        self.owners = outlines.polygons[shapely.STRtree(outlines.lines).nearest(self.sides.middles)]
        self.features = polygons.features[self.owners]
        self.land_masses = _touching(self.land)[self.sides.polygons]

    def may_join(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Whether these sides are of two neighbours. The islands of one feature were drawn apart on purpose."""
        same_land = self.land_masses[first] == self.land_masses[second]
        same_feature = self.features[first] == self.features[second]
        return (self.owners[first] != self.owners[second]) & (same_land | ~same_feature)

    def rungs(self, longest: float) -> Rungs:
        sources, targets = self._nearest_neighbours(longest)
        starts = self.sides.starts[sources]
        along = shapely.line_locate_point(self.sides.lines[targets], shapely.points(starts))
        feet = shapely.get_coordinates(shapely.line_interpolate_point(self.sides.lines[targets], along))
        rungs = Rungs(sources, targets, starts, feet)

        rings = self.sides.rings
        walk = np.abs(self._positions[targets] + along - self._positions[sources])
        walk = np.minimum(walk, np.bincount(rings, self.sides.lengths)[rings[sources]] - walk)
        is_short_cut = (rings[sources] != rings[targets]) | (walk > _DETOUR * rungs.lengths)
        return rungs.picked(is_short_cut & (rungs.lengths > 0))

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.cumsum(self.sides.lengths) - self.sides.lengths

    def _nearest_neighbours(self, distance: float) -> np.ndarray:
        """The sides whose start is within this distance of a neighbour, and that neighbour's nearest side."""
        found = [np.zeros((2, 0), int)]
        order = np.argsort(self.owners, kind="stable")
        for own in np.split(order, np.flatnonzero(np.diff(self.owners[order])) + 1):
            corners = self.sides.starts[own]
            near = self.tree.query(shapely.box(*corners.min(axis=0) - distance, *corners.max(axis=0) + distance))
            near = near[self.may_join(own[:1], near)]
            if len(near):
                tree = shapely.STRtree(self.sides.lines[near])
                source, target = tree.query_nearest(shapely.points(corners), distance, all_matches=False)
                found.append(np.array([own[source], near[target]]))
        return np.hstack(found)


def _touching(shapes: np.ndarray) -> np.ndarray:
    """One number for all the shapes that hang together, if only at points."""
    first, second = shapely.STRtree(shapes).query(shapes, "intersects")
    return connected_components(coo_matrix((np.ones(len(first)), (first, second))), directed=False)[1]
