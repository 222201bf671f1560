"""Times the meshing of rough outlines, against Gmsh used directly: `python benchmarks/meshing.py`.

`island` is a fractal coast of 25,000 corners, and `districts` has 1,000 regions with fractal borders. In `slivers`
each of those districts is simplified by itself. With --solve, the whole of `r0fem solve` is timed too.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np
import shapely
from measure import measure

from r0fem.data.outlines import mesh_outline

MODEL = """
compartments = ["I"]
domain = {{ outline = "{name}.geojson" }}
parameters.beta = {{ {rates} }}
diffusion = [{{ compartment = "I", coefficient = 100 }}]
loss = [{{ compartment = "I", rate = 1 }}]
birth = [{{ source = "I", target = "I", rate = "beta" }}]
"""


def island(corners: int = 25_000) -> list[shapely.Polygon]:
    """A disc whose radius is fractional Brownian motion, with Hurst exponent 0.75: a coast of dimension 1.25."""
    random = np.random.default_rng(0)
    waves = np.arange(1, corners // 2 + 1)
    spectrum = waves**-1.25 * np.exp(2j * np.pi * random.random(len(waves)))
    noise = np.fft.irfft(np.append(0, spectrum), corners)
    coast = 2 * (1 + 0.2 * noise / noise.std()) * np.exp(2j * np.pi * np.arange(corners) / corners)
    return [shapely.Polygon(np.column_stack([30 + coast.real, coast.imag - 5]))]


def districts(count: int = 1000) -> list[shapely.Polygon]:
    """Voronoi cells, whose shared borders are roughened by shears with waves of many lengths."""
    random = np.random.default_rng(0)
    country = shapely.box(28, -7, 32, -3)
    towns = shapely.multipoints(random.uniform((28, -7), (32, -3), (count, 2)))
    cells = shapely.intersection(shapely.get_parts(shapely.voronoi_polygons(towns, extend_to=country)), country)
    borders = shapely.segmentize(shapely.union_all(shapely.boundary(shapely.coverage_clean(cells))), 0.011)

    def roughened(points: np.ndarray) -> np.ndarray:
        points = points.copy()
        for wavelength in 0.025 * 1.7 ** np.arange(8):
            for axis in (0, 1):
                wave = np.sin(2 * np.pi * (points[:, 1 - axis] / wavelength + random.random()))
                points[:, axis] += 0.025 * wavelength**0.75 * wave
        return points

    faces = shapely.get_parts(shapely.polygonize([shapely.union_all(shapely.transform(borders, roughened))]))
    return sorted(faces, key=lambda face: -face.area)[:count]


def plain_gmsh(polygons: list[shapely.Polygon]) -> int:
    """Gmsh with no reading, mending, projecting or checking, graded as r0fem's mesh is. Returns the number of cells.

    With its default sizes it makes several times as many cells, and is slower.
    """
    import gmsh

    rings = [shapely.get_coordinates(polygon.exterior)[:-1] for polygon in polygons]
    points, numbers = np.unique(np.concatenate(rings), axis=0, return_inverse=True)
    largest = np.ptp(points, axis=0).max() / 8
    gmsh.initialize(readConfigFiles=False)
    options = {"General.Terminal": 0, "Mesh.LcIntegrationPrecision": 1, "Geometry.AutoCoherence": 0}
    for name, value in (options | {"Mesh.MeshSizeMax": largest}).items():
        gmsh.option.setNumber(name, value)
    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(points, 1):
        geo.addPoint(x, y, 0, tag=tag)
    lines = {}
    for ring in np.split(numbers.ravel() + 1, np.cumsum([len(ring) for ring in rings])[:-1]):
        sides = list(zip(ring.tolist(), np.roll(ring, -1).tolist(), strict=True))
        for start, end in sides:
            if (start, end) not in lines:
                lines[start, end] = geo.addLine(start, end)
                lines[end, start] = -lines[start, end]
        geo.addPlaneSurface([geo.addCurveLoop([lines[side] for side in sides])])
    geo.synchronize()
    field = gmsh.model.mesh.field
    size = field.add("Extend")
    field.setNumbers(size, "CurvesList", [tag for tag in lines.values() if tag > 0])
    field.setNumber(size, "SizeMax", largest)
    field.setNumber(size, "DistMax", largest / 0.8)
    field.setAsBackgroundMesh(size)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    gmsh.model.mesh.generate(2)
    cells = len(gmsh.model.mesh.getElementsByType(2)[0])
    gmsh.finalize()
    return cells


def write(folder: Path, name: str, polygons: list[shapely.Polygon]) -> None:
    features = [
        {"type": "Feature", "properties": {"name": f"d{at}"}, "geometry": polygon.__geo_interface__}
        for at, polygon in enumerate(polygons)
    ]
    (folder / f"{name}.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    rates = ", ".join(f"d{at} = {2 + np.sin(at):.3f}" for at in range(len(polygons)))
    (folder / f"{name}.toml").write_text(MODEL.format(name=name, rates=rates))


def report(folder: Path, name: str, polygons: list[shapely.Polygon], solve: bool) -> None:
    write(folder, name, polygons)
    start = time.perf_counter()
    mesh = mesh_outline(folder / f"{name}.geojson")
    ours = time.perf_counter() - start
    corners = len(np.unique(shapely.get_coordinates(polygons), axis=0))
    print(f"{name}: {corners:,} corners, {len(polygons):,} regions")
    print(f"  r0fem: {ours:.1f} s, {len(mesh.cells):,} cells", flush=True)
    if shapely.coverage_is_valid(polygons):
        start = time.perf_counter()
        cells = plain_gmsh(polygons)
        theirs = time.perf_counter() - start
        print(f"  Gmsh alone: {theirs:.1f} s, {cells:,} cells; ratio {ours / theirs:.2f}", flush=True)
    if solve:
        print(f"  r0fem solve: {measure('r0fem', 'solve', folder / f'{name}.toml', '--json')}", flush=True)


CASES = {
    "island": island,
    "districts": districts,
    "slivers": lambda: list(shapely.simplify(districts(), 0.002)),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--solve", action="store_true")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        for case in arguments.cases:
            report(Path(scratch), case, CASES[case](), arguments.solve)
