"""Rings that cross the antimeridian, and land that was cut there."""

from dataclasses import replace

import numpy as np
import shapely

from r0fem.data.outlines.polygons import Polygons
from r0fem.messages import notify

# A step in longitude of more than this is taken the short way round. A shorter one is straight, as in RFC 7946,
# unless the ring would then cross itself.
_JUMP = 270.0
# A ring with a step of over 180° may be meant either way round, unless it comes out smaller than this, in degrees.
_PLAINLY_SHORT = 30.0
# Land goes all the way round if it leaves no gap of this share of a turn, which is 400 m at the equator.
_LEAST_GAP = 1e-5


def unwrapped(polygon: shapely.Polygon) -> shapely.Polygon:
    """The polygon with longitudes that run on past ±180° where they jumped."""
    west, _, east, _ = polygon.bounds
    if east - west <= 180:
        return polygon
    shell = _unwrapped_ring(shapely.get_coordinates(polygon.exterior))
    middle = (shell[:, 0].min() + shell[:, 0].max()) / 2
    holes = [_unwrapped_ring(shapely.get_coordinates(ring)) for ring in polygon.interiors]
    for hole in holes:
        hole[:, 0] -= 360 * np.round((hole[:, 0].mean() - middle) / 360)
    if any(np.ptp(hole[:, 0]) >= 360 for hole in holes):
        # A belt round a pole. Its two rings need not start at one longitude.
        turns = [shapely.Polygon(hole + np.array([shift, 0])) for hole in holes for shift in (-360, 0, 360)]
        return shapely.difference(shapely.make_valid(shapely.Polygon(shell)), shapely.union_all(turns))
    return shapely.Polygon(shell, holes)


def _unwrapped_ring(corners: np.ndarray) -> np.ndarray:
    steps = np.diff(corners[:, 0])
    is_simple = shapely.LinearRing(corners).is_simple
    jumps = np.abs(steps) > (_JUMP if is_simple else 180)
    full_turns = np.abs(np.abs(steps) - 360) < 360 * _LEAST_GAP
    # From -180° to 180° is how a box round the world is drawn, and Antarctica's edge along the pole.
    at_pole = np.abs(corners[1:, 1]) > 90 - 360 * _LEAST_GAP
    if (full_turns & at_pole).any() or (full_turns.sum() > 1 and is_simple):
        jumps &= ~full_turns
    turns = np.append(0, np.cumsum(np.where(jumps, -np.sign(steps), 0)))
    ring = np.column_stack([corners[:, 0] + 360 * turns, corners[:, 1]])
    if turns[-1]:
        # It goes round a pole, and encloses the nearer one.
        pole = np.copysign(90, ring[:, 1].mean())
        return np.vstack([ring, [ring[-1, 0], pole], [ring[0, 0], pole]])
    doubtful = np.flatnonzero((np.abs(steps) > 180) & ~full_turns & ~at_pole)
    if len(doubtful) and np.ptp(ring, axis=0).max() > _PLAINLY_SHORT and is_simple:
        at = doubtful[0]
        way = "across" if jumps[at] else "away from"
        notify(
            f"the edge from lon {corners[at, 0]:g} to {corners[at + 1, 0]:g} is taken {way} the antimeridian. "
            "If it goes the other way round, give it corners less than 180° apart, which may run on past 180°."
        )
    return ring


def side_by_side(polygons: Polygons, turn: float) -> Polygons | None:
    """Shift polygons by whole turns, so that the map's ends are at its widest sea. None if land goes all the way."""
    west, _, east, _ = shapely.bounds(polygons.shapes).T
    starts = west % turn
    order = np.argsort(starts)
    ends = (starts + east - west)[order]
    reached = np.maximum(np.maximum.accumulate(ends), ends.max() - turn)
    next_starts = np.append(starts[order][1:], starts.min() + turn)
    widest = np.argmax(next_starts - reached)
    if next_starts[widest] - reached[widest] < _LEAST_GAP * turn:
        return None
    cut = (next_starts[widest] + reached[widest]) / 2
    turns = np.floor((west - cut) / turn).astype(int)
    turns -= turns[np.argmax(shapely.area(polygons.shapes))]
    corners, owners = shapely.get_coordinates(polygons.shapes, return_index=True)
    corners[:, 0] -= turn * turns[owners]
    # The two halves of a feature were not drawn apart on purpose, so they count as neighbours.
    features = np.where(turns == 0, polygons.features, -1 - polygons.features)
    return replace(polygons, shapes=shapely.set_coordinates(polygons.shapes.copy(), corners), features=features)
