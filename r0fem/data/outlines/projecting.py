"""Lambert's azimuthal equal-area projection of an outline: its centre, the edges that it bends, and its distortion.

At an angle c from the centre, it stretches lengths by 1/cos(c/2) one way and shrinks them as much the other
(Snyder, "Map Projections: A Working Manual", 1987).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import shapely

from r0fem.data.geography import DEGREES, Projection
from r0fem.data.meshdata import cross
from r0fem.data.outlines.chart import TOO_MUCH_OF_THE_GLOBE, Chart
from r0fem.data.outlines.drawing import Drawing
from r0fem.data.outlines.polygons import Polygons
from r0fem.messages import ModelError, notify

# The radius, in km, of the sphere with the Earth's area.
_RADIUS = 6371.007
# The areas between the coast and its chords add up to at most this share of the land, whatever their signs.
_AREA_ERROR = 1e-5
# Halving a chord quarters its error, so this many rounds are enough for an edge round half the globe.
_ROUNDS = 30
# Halving soon parts the sides of a channel. Crossings that multiply to this many are of two lines that coincide.
_MOST_CROSSINGS = 20_000
# The plain centre is kept unless it distorts the land this many times as much as the best, and by this much more.
_WORSE_FACTOR = 2.0
_WORSE_MARGIN = 1e-4
# Lengths that are off by this share change a diffusion coefficient by 1%. That is 1,270 km from the centre.
_NOTABLE_DISTORTION = 0.005
# Nearer to the centre's antipode than this, lengths are off by a factor of over 20.
_FARTHEST = np.radians(175)
# Weiszfeld's iteration need only find the centre to a tenth of a degree.
_MEDIAN_STEPS = 100

Map = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class _LandMasses:
    """The direction from the Earth's centre to each land mass, and roughly its area in km²."""

    directions: np.ndarray
    areas: np.ndarray

    def median(self) -> np.ndarray:
        """The lon and lat that are nearest to the land on average (Weiszfeld 1937). A far island does not pull them."""
        centre = self.directions[np.argmax(self.areas)]
        for _ in range(_MEDIAN_STEPS):
            centre = (self.areas / np.sqrt(self._squared_distances(centre))) @ self.directions
            centre /= np.linalg.norm(centre)
        return np.degrees([np.arctan2(centre[1], centre[0]), np.arcsin(centre[2])])

    def typical_distortion(self, centre: np.ndarray) -> float:
        """The distortion c²/8 that half of the land stays within, about this lon and lat."""
        squares = self._squared_distances(_direction(centre))
        order = np.argsort(squares)
        half = np.searchsorted(np.cumsum(self.areas[order]), self.areas.sum() / 2)
        return float(squares[order[half]] / 8)

    def _squared_distances(self, centre: np.ndarray) -> np.ndarray:
        """The mean over each land mass, taken as a disc, on the unit sphere."""
        return ((self.directions - centre) ** 2).sum(axis=1) + self.areas / (2 * np.pi * _RADIUS**2)


def projected(drawing: Drawing, land: np.ndarray, chart: Chart, as_read: Polygons) -> tuple[Drawing, str]:
    """The drawing in kilometres, with corners enough to follow its edges, and the projection's PROJ string."""
    middles = shapely.get_coordinates(shapely.centroid(land))
    areas = shapely.area(land) * chart.local_scale(land).prod(axis=1)
    masses = _LandMasses(_direction(chart.degrees(middles)), areas)
    lon, lat = _centre(masses, as_read)
    crs = f"+proj=laea +lon_0={lon:.1f} +lat_0={lat:.1f} +ellps=WGS84 +units=km"
    projection = Projection(DEGREES, crs)

    def project(points: np.ndarray) -> np.ndarray:
        moved = np.transpose(projection(*chart.degrees(points).T))
        if not (np.hypot(*moved.T) < 2 * _RADIUS * np.sin(_FARTHEST / 2)).all():
            raise ModelError(TOO_MUCH_OF_THE_GLOBE)
        return moved

    drawing = _untangled(_densified(drawing, project, areas.sum()), project, chart)
    flat = replace(drawing, points=project(drawing.points))
    # A face that holds the antipode comes out inside out.
    if (flat.areas() * _handedness(drawing, project) < 0).any():
        raise ModelError(TOO_MUCH_OF_THE_GLOBE)
    _report_distortion(flat, drawing, chart, masses.typical_distortion(np.array([lon, lat])))
    return flat, crs


def _direction(degrees: np.ndarray) -> np.ndarray:
    lon, lat = np.radians(degrees).T
    return np.transpose([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _centre(masses: _LandMasses, as_read: Polygons) -> np.ndarray:
    """The middle of the corners, on which models that name x and y rely, unless that distorts the land."""
    lon, lat = Projection(as_read.crs, DEGREES)(*as_read.corners.T)
    mean_lon = np.degrees(np.angle(np.exp(1j * np.radians(lon)).mean()))
    plain = np.array([mean_lon, (lat.min() + lat.max()) / 2])
    best = masses.median()
    if masses.typical_distortion(plain) <= _WORSE_FACTOR * masses.typical_distortion(best) + _WORSE_MARGIN:
        return plain
    return best


def _densified(drawing: Drawing, project: Map, area: float) -> Drawing:
    """Halve the segments whose chords cut off most, until areas are right."""
    allowed_on_coast = _AREA_ERROR * area
    # Borders only move area between regions, and the errors of many regions largely cancel.
    allowed_inland = allowed_on_coast * np.sqrt(drawing.faces.max() + 1)
    for _ in range(_ROUNDS):
        errors = _areas_cut_off(drawing, project)
        chosen = np.zeros(len(errors), bool)
        for group, allowed in ((drawing.is_coast, allowed_on_coast), (~drawing.is_coast, allowed_inland)):
            if errors[group].sum() > allowed:
                chosen |= group & (errors > errors[group].mean() / 2)
        if not chosen.any():
            break
        drawing = drawing.split(chosen)
    return drawing


def _areas_cut_off(drawing: Drawing, project: Map) -> np.ndarray:
    """The area between each segment's image and its chord, by Gauss's rule with two points."""
    start, end = project(drawing.points)[drawing.segments].transpose(1, 0, 2)
    nodes = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)
    return np.mean([np.abs(cross(end - start, project(drawing.along(node)) - start)) for node in nodes], axis=0)


def _untangled(drawing: Drawing, project: Map, chart: Chart) -> Drawing:
    """Halve the chords that cut across a narrow channel. Gmsh may never return from a crossing."""
    for _ in range(_ROUNDS):
        chords = shapely.linestrings(project(drawing.points)[drawing.segments])
        first, second = shapely.STRtree(chords).query(chords, "intersects")
        adjacent = (drawing.segments[first][:, :, None] == drawing.segments[second][:, None]).any(axis=(1, 2))
        crossing = first[~adjacent]
        if not len(crossing):
            return drawing
        if len(crossing) > _MOST_CROSSINGS:
            break
        drawing = drawing.split(np.isin(np.arange(len(chords)), crossing))
    place = chart.place(shapely.Point(drawing.ends[crossing[0], 0]))
    raise ModelError(f"the land meets itself near {place}, where its projection is cut. Export it in EPSG:4326.")


def _handedness(drawing: Drawing, project: Map) -> float:
    """1, or -1 if the file's axes are mirrored."""
    origin, along_x, along_y = project(drawing.points[0] + 1e-3 * np.array([[0, 0], [1, 0], [0, 1]]))
    return float(np.sign(cross(along_x - origin, along_y - origin)))


def _report_distortion(flat: Drawing, charted: Drawing, chart: Chart, typical: float) -> None:
    radii = np.hypot(*flat.points.T)
    farthest = np.argmax(radii)
    largest = 1 / np.sqrt(1 - (radii[farthest] / (2 * _RADIUS)) ** 2) - 1
    if largest > _NOTABLE_DISTORTION:
        place = chart.place(shapely.Point(charted.points[farthest]))
        notify(
            f"the flat map keeps areas, but distorts lengths by up to {100 * largest:,.1f}% (near {place}), and by "
            f"about {100 * typical:.2g}% or less on half of the land. Diffusion and distances in kernels feel this, "
            "as does R0 if the cases are there. To avoid it, solve distant parts one by one."
        )
