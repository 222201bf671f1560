"""Polygons from GeoJSON or CSV, and their meshing by Gmsh."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from r0fem.data.geography import Projection, equal_area_crs, geo_library
from r0fem.data.meshdata import Block, MeshData, build
from r0fem.data.sheets import label, read_sheet
from r0fem.data.text import read_text
from r0fem.messages import ModelError, quoted

MAX_CORNERS = 200_000
_CELLS_ACROSS = 8
_GROWTH = 0.8
_HEADERS = (("lon", "lat"), ("longitude", "latitude"), ("long", "lat"), ("lng", "lat"), ("x", "y"))


@dataclass(frozen=True)
class Ring:
    """A closed line of corners (n × 2). `region` and `is_hole` are as GeoJSON gives them."""

    corners: np.ndarray
    region: str | None = None
    is_hole: bool | None = None


def mesh_outline(path: Path) -> MeshData:
    """Mesh what lies inside an odd number of rings. The edges are `outer` and, round holes, `inner`."""
    is_json = read_text(path).lstrip().startswith("{")
    rings, crs = _geojson(path) if is_json else _csv(path)
    if sum(len(ring.corners) for ring in rings) > MAX_CORNERS:
        raise ModelError(f"{path}: the outline has more than {MAX_CORNERS:,} corners. Simplify it.")
    if crs == 4326:
        lon, lat = np.concatenate([ring.corners for ring in rings]).T
        if np.abs(lon).max() > 360 or np.abs(lat).max() > 90:
            raise ModelError(
                f"{path}: these are not degrees of longitude and latitude. Give lon first; "
                "for projected coordinates, use a CSV with the header x,y."
            )
        crs = equal_area_crs(lon, lat)
        project = Projection(4326, crs)
        rings = [replace(ring, corners=np.transpose(project(*ring.corners.T))) for ring in rings]
    rings = [_tidy(ring, path) for ring in rings]
    return build(str(path), *_triangulate(rings, path), crs, name_sides=True)


def _csv(path: Path) -> tuple[list[Ring], Any]:
    """A ring ends where it returns to its first corner, or where a column `ring` changes."""
    sheet = read_sheet(path, _HEADERS)
    present = {label(cell) for cell in sheet.header[1]}
    names = next(names for names in _HEADERS if set(names) <= present)
    corners = np.transpose([sheet.column(sheet.index(name)) for name in names])
    parts: list[Any] = [None] * len(corners)
    if "ring" in present:
        index = sheet.index("ring")
        parts = [cells[index : index + 1] for _, cells in sheet.rows]
    rings, start = [], 0
    for end in range(1, len(corners) + 1):
        closed = end - start > 3 and (corners[end - 1] == corners[start]).all()
        if closed or end == len(corners) or parts[end] != parts[start]:
            rings.append(Ring(corners[start:end]))
            start = end
    return rings, None if names[0] == "x" else 4326


def _geojson(path: Path) -> tuple[list[Ring], Any]:
    try:
        document = json.loads(read_text(path))
        rings = list(_rings_of(document, None))
        name = str(((document.get("crs") or {}).get("properties") or {}).get("name", "4326"))
    except (ValueError, TypeError, LookupError, AttributeError, RecursionError) as error:
        raise ModelError(f"{path}: this is not valid GeoJSON ({quoted(str(error))}). Export it again.") from None
    if not rings:
        raise ModelError(f"{path}: there is no Polygon or MultiPolygon in it. Export the area as polygons.")
    if not all(np.isfinite(ring.corners).all() for ring in rings):
        raise ModelError(f"{path}: a coordinate is not a number. Export the file again.")
    if not name.endswith(("4326", "CRS84")):
        to_degrees = Projection(name, 4326)
        rings = [replace(ring, corners=np.transpose(to_degrees(*ring.corners.T))) for ring in rings]
    return rings, 4326


def _rings_of(item: Any, region: str | None) -> Iterator[Ring]:
    kind = item["type"]
    if kind == "Feature" and item["geometry"]:
        name = (item.get("properties") or {}).get("name")
        yield from _rings_of(item["geometry"], None if name is None else str(name))
    elif kind in ("FeatureCollection", "GeometryCollection"):
        for member in item["features" if kind == "FeatureCollection" else "geometries"]:
            yield from _rings_of(member, region)
    elif kind in ("Polygon", "MultiPolygon"):
        for polygon in [item["coordinates"]] if kind == "Polygon" else item["coordinates"]:
            yield from (
                Ring(np.array([(point[0], point[1]) for point in ring], float).reshape(-1, 2), region, at > 0)
                for at, ring in enumerate(polygon)
            )


def _tidy(ring: Ring, path: Path) -> Ring:
    corners = ring.corners[(ring.corners != np.roll(ring.corners, 1, axis=0)).any(axis=1)]
    if len(corners) < 3 or not np.isfinite(corners).all() or np.linalg.matrix_rank(corners - corners[0]) < 2:
        raise ModelError(f"{path}: a ring encloses no area. Give three corners or more, not all on one line.")
    return replace(ring, corners=corners)


@dataclass(frozen=True)
class _Drawing:
    """The distinct corners and segments of all rings, and each ring as segment numbers from 1, signed by direction."""

    corners: np.ndarray
    segments: np.ndarray
    loops: list[np.ndarray]

    @classmethod
    def of(cls, rings: list[Ring]) -> "_Drawing":
        corners, numbers = np.unique(np.concatenate([ring.corners for ring in rings]), axis=0, return_inverse=True)
        cuts = np.cumsum([len(ring.corners) for ring in rings])[:-1]
        pairs = np.concatenate([np.transpose([ring, np.roll(ring, -1)]) for ring in np.split(numbers.ravel(), cuts)])
        segments, numbers = np.unique(np.sort(pairs, axis=1), axis=0, return_inverse=True)
        return cls(corners, segments, np.split((numbers.ravel() + 1) * np.sign(pairs[:, 1] - pairs[:, 0]), cuts))

    def crossing(self) -> np.ndarray | None:
        """A place where segments meet other than at a shared corner. Gmsh may never return from one."""
        from scipy.spatial import KDTree

        starts, ends = (self.corners @ [1, 1j])[self.segments.T]
        middles = self.corners[self.segments].mean(axis=1)
        near = KDTree(middles).query_ball_point(middles, 1.001 * np.abs(ends - starts))
        one, other = np.repeat(np.arange(len(starts)), [len(found) for found in near]), np.concatenate(near)
        # In these coordinates the first segment runs from 0 to 1.
        first, last = ((points[other] - starts[one]) / (ends - starts)[one] for points in (starts, ends))
        with np.errstate(all="ignore"):
            meeting = first.real - first.imag * (last - first).real / (last - first).imag
        shared = (self.segments[other][:, :, None] == self.segments[one][:, None]).any(axis=2)
        wrong = (first.imag * last.imag < 0) & (meeting >= 0) & (meeting <= 1) & ~shared.any(axis=1)
        for end, common in zip((first, last), shared.T, strict=True):
            wrong |= ~common & (np.abs(end.imag) < 1e-9) & (end.real >= 0) & (end.real <= 1)
        return middles[one[np.argmax(wrong)]] if wrong.any() else None


def _enclosing(rings: list[Ring]) -> list[set[int]]:
    """For each ring, the others that it lies in. Of two equal rings, a hole encloses the land that fills it."""
    lines = [ring.corners @ [1, 1j] for ring in rings]
    areas = [(line.conj() * np.roll(line, -1)).imag.sum() for line in (line - line[0] for line in lines)]
    sizes = [abs(area) * (1 + 1e-9 * bool(ring.is_hole)) for area, ring in zip(areas, rings, strict=True)]
    low, high = (np.array([extreme(ring.corners, axis=0) for ring in rings]) for extreme in (np.min, np.max))
    found = []
    for index, line in enumerate(lines):
        inside = line[0] + (line[1] - line[0]) * (0.5 + 1e-6j * np.sign(areas[index]))
        candidates = np.flatnonzero(((low <= low[index]) & (high >= high[index])).all(axis=1))
        turns = {at: lines[at] - inside for at in candidates.tolist() if sizes[at] > sizes[index]}
        found.append({at for at, turn in turns.items() if abs(np.angle(np.roll(turn, -1) / turn).sum()) > np.pi})
    return found


def _graded_size(rings: list[np.ndarray]) -> Callable[..., float]:
    """Cells as small as the outline's segments beside it, which grow quickly inland. Error control does the rest."""
    from scipy.spatial import KDTree

    tree = KDTree(np.concatenate([(ring + np.roll(ring, 1, axis=0)) / 2 for ring in rings]))
    lengths = np.concatenate([np.hypot(*(ring - np.roll(ring, 1, axis=0)).T) for ring in rings])

    def size(dim: int, tag: int, x: float, y: float, z: float, largest: float) -> float:
        distances, nearest = tree.query((x, y), k=3)
        return min(1 / _CELLS_ACROSS, float((1.2 * lengths[nearest] + _GROWTH * distances).min()))

    return size


def _triangulate(rings: list[Ring], path: Path) -> tuple[np.ndarray, list[Block]]:
    gmsh, drawing = geo_library("gmsh"), _Drawing.of(rings)
    if (place := drawing.crossing()) is not None:
        raise ModelError(
            f"{path}: the outline crosses or touches itself near x = {place[0]:.6g}, y = {place[1]:.6g}. List the "
            "corners in order along the edge; polygons that share a border must share its corners too."
        )
    around = _enclosing(rings)
    holes = [len(outside) % 2 == 1 for outside in around]
    if any(ring.is_hole not in (None, hole) for ring, hole in zip(rings, holes, strict=True)):
        raise ModelError(
            f"{path}: one polygon overlaps another, or a hole lies outside its polygon. Merge or repair them."
        )
    origin, extent = drawing.corners.min(axis=0), np.ptp(drawing.corners, axis=0).max()
    running = gmsh.isInitialized()
    if not running:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
        gmsh.option.setNumber("General.Terminal", 0)
    gmsh.model.add("r0fem outline")
    try:
        geo = gmsh.model.geo
        for tag, (x, y) in enumerate((drawing.corners - origin) / extent, 1):
            geo.addPoint(x, y, 0, 1 / _CELLS_ACROSS, tag)
        for tag, ends in enumerate(drawing.segments + 1, 1):
            geo.addLine(*ends, tag)
        loops = [geo.addCurveLoop(loop.tolist()) for loop in drawing.loops]
        surfaces = {}
        for index in np.flatnonzero(~np.array(holes)):
            inner = [loop for loop, outside in zip(loops, around, strict=True) if outside == {index, *around[index]}]
            surfaces[index] = geo.addPlaneSurface([loops[index], *inner])
        geo.synchronize()
        for surface in surfaces.values():
            gmsh.model.mesh.setSizeFromBoundary(2, surface, 0)
        gmsh.model.mesh.setSizeCallback(_graded_size([(ring.corners - origin) / extent for ring in rings]))
        gmsh.model.mesh.generate(2)
        tags, coordinates, _ = gmsh.model.mesh.getNodes()
        points = np.zeros((int(np.max(tags)) + 1, 2))
        points[tags] = origin + extent * coordinates.reshape(-1, 3)[:, :2]

        def block(dim: int, entities: list[int], name: str | None) -> Block:
            nodes = np.concatenate([gmsh.model.mesh.getElements(dim, tag)[2][0] for tag in entities])
            nodes = nodes.astype(int).reshape(-1, dim + 1)
            return Block("line" if dim == 1 else "triangle", nodes, {name: np.ones(len(nodes), bool)} if name else {})

        # A border between two polygons is no edge.
        uses = np.bincount(np.abs(np.concatenate(drawing.loops)))
        rims = [np.abs(loop)[uses[np.abs(loop)] == 1].tolist() for loop in drawing.loops]
        blocks = [block(1, rim, "inner" if hole else "outer") for rim, hole in zip(rims, holes, strict=True) if rim]
        return points, blocks + [block(2, [tag], rings[index].region) for index, tag in surfaces.items()]
    except Exception as error:
        raise ModelError(f"{path}: Gmsh could not mesh the outline ({error}). Repair or simplify it.") from None
    finally:
        gmsh.model.remove() if running else gmsh.finalize()
