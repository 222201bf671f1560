"""A program that meshes a drawing with Gmsh. Its one argument is a temporary folder that holds the drawing.

It has a process of its own because Gmsh resets signal handlers and the locale, cannot be interrupted, and shares
its options with any other user of it. It imports nothing of r0fem, so that it starts quickly.
"""

import os
import shutil
import sys
import threading
from collections.abc import Mapping
from itertools import count, pairwise
from pathlib import Path

import numpy as np

# Gmsh counts from 1. A curve lists its points, and a loop its curves, negative where it walks them backwards.
Curve = tuple[int, ...]
Loop = list[int]

# The files that it reads and writes, and its exit status if Gmsh cannot be imported.
DRAWING = "drawing.npz"
MESH = "mesh.npz"
NO_GMSH = 3
# Gmsh takes a time that is quadratic in the curves of a loop, so up to this many segments make one curve.
_CURVE_SEGMENTS = 50
# Its numbers for the types of element.
_SEGMENT = 1
_TRIANGLE = 2
_OPTIONS = {
    "General.Terminal": 0,
    # One thread gives the same mesh on every run, and so on every MPI rank.
    "General.NumThreads": 1,
    # The points are distinct, however near.
    "Geometry.AutoCoherence": 0,
    "Geometry.Tolerance": 1e-14,
    # Nodes keep the numbers of the drawing's points.
    "Mesh.Renumber": 0,
    # The curves come with their mesh.
    "Mesh.MeshOnlyEmpty": 1,
    "Mesh.MeshSizeExtendFromBoundary": 0,
    "Mesh.MeshSizeFromPoints": 0,
    # Gmsh jiggles the points by this share of the extent, which must be far less than the shortest segment.
    "Mesh.RandomFactor": 1e-12,
}


def mesh(drawing: Mapping[str, np.ndarray], folder: Path) -> dict[str, np.ndarray]:
    """The points, which start with the drawing's own; the triangles; and the face of each triangle."""
    import gmsh

    gmsh.initialize(readConfigFiles=False, interruptible=False)
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)
    curves, loops = _curves(drawing)
    _draw(drawing["points"], curves, loops)
    (folder / "curves.msh").write_text(_mesh_of_curves(drawing["points"], curves))
    gmsh.merge(str(folder / "curves.msh"))
    _grade(len(curves), float(drawing["largest"]), float(drawing["growth"]))
    gmsh.model.mesh.generate(2)

    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    points = coordinates.reshape(-1, 3)[np.argsort(tags), :2]
    nodes = [gmsh.model.mesh.getElementsByType(_TRIANGLE, face + 1)[1] for face in loops]
    triangles = np.searchsorted(np.sort(tags), np.concatenate(nodes)).reshape(-1, 3)
    faces = np.repeat(list(loops), [len(of_face) // 3 for of_face in nodes])
    return {"points": points, "triangles": triangles, "faces": faces}


def _curves(drawing: Mapping[str, np.ndarray]) -> tuple[list[Curve], dict[int, list[Loop]]]:
    """Cut the rings into curves, which neighbours share. Return those, and the loops of each face."""
    path = drawing["path"]
    starts = drawing["segments"][np.abs(path) - 1, np.where(path > 0, 0, 1)]
    ring_starts = np.flatnonzero(np.diff(drawing["rings"], prepend=-1))
    rings = np.split(starts, ring_starts[1:])
    is_end = np.bincount(drawing["segments"].ravel()) > 2
    for ring in rings:
        # A loop needs three curves.
        is_end[ring[:: min(_CURVE_SEGMENTS, len(ring) // 3)]] = True

    numbers: dict[Curve, int] = {}
    loops: dict[int, list[Loop]] = {}
    for face, ring in zip(drawing["faces"][ring_starts].tolist(), rings, strict=True):
        closed = np.append(ring, ring[0])
        loop = []
        for first, last in pairwise(np.flatnonzero(is_end[closed])):
            curve = tuple((closed[first : last + 1] + 1).tolist())
            if curve[::-1] in numbers:
                loop.append(-numbers[curve[::-1]])
            else:
                loop.append(numbers.setdefault(curve, len(numbers) + 1))
        loops.setdefault(face, []).append(loop)
    return list(numbers), loops


def _draw(points: np.ndarray, curves: list[Curve], loops: dict[int, list[Loop]]) -> None:
    import gmsh

    geo = gmsh.model.geo
    for tag, (x, y) in enumerate(points.tolist(), 1):
        geo.addPoint(x, y, 0, tag=tag)
    for tag, curve in enumerate(curves, 1):
        geo.addPolyline(curve, tag)
    for face, of_face in loops.items():
        geo.addPlaneSurface([geo.addCurveLoop(loop) for loop in of_face], face + 1)
    geo.synchronize()


def _mesh_of_curves(points: np.ndarray, curves: list[Curve]) -> str:
    """An MSH 4.1 file in which each point is the node of the same number, and each segment an element.

    The API would take them curve by curve, and index all nodes again each time.
    """
    places = [f"{x!r} {y!r} 0" for x, y in points.tolist()]
    ends = sorted({end for curve in curves for end in (curve[0], curve[-1])})
    lines = ["$MeshFormat", "4.1 0 8", "$EndMeshFormat"]
    lines += ["$Nodes", f"{len(ends) + len(curves)} {len(points)} 1 {len(points)}"]
    for tag in ends:
        lines += [f"0 {tag} 0 1", str(tag), places[tag - 1]]
    for tag, curve in enumerate(curves, 1):
        inner = curve[1:-1]
        lines += [f"1 {tag} 1 {len(inner)}", *map(str, inner)]
        lines += [f"{places[node - 1]} {at / (len(curve) - 1)!r}" for at, node in enumerate(inner, 1)]
    total = sum(len(curve) - 1 for curve in curves)
    lines += ["$EndNodes", "$Elements", f"{len(curves)} {total} 1 {total}"]
    numbers = count(1)
    for tag, curve in enumerate(curves, 1):
        lines.append(f"1 {tag} {_SEGMENT} {len(curve) - 1}")
        lines += [f"{next(numbers)} {start} {end}" for start, end in pairwise(curve)]
    return "\n".join([*lines, "$EndElements", ""])


def _grade(curve_count: int, largest: float, growth: float) -> None:
    """Cells are as small as the nearest segment beside it, and grow linearly with the distance from it."""
    import gmsh

    field = gmsh.model.mesh.field
    size = field.add("Extend")
    field.setNumbers(size, "CurvesList", list(range(1, curve_count + 1)))
    field.setNumber(size, "SizeMax", largest)
    field.setNumber(size, "DistMax", largest / growth)
    field.setNumber(size, "Power", 1)
    field.setAsBackgroundMesh(size)
    gmsh.option.setNumber("Mesh.MeshSizeMax", largest)


def _end_with_parent(folder: Path) -> None:
    """Standard input closes when the parent ends, however that happens. Its files would be left behind."""
    os.read(0, 1)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def main(folder: Path) -> None:
    threading.Thread(target=_end_with_parent, args=[folder], daemon=True).start()
    try:
        import gmsh  # noqa: F401
    except (ImportError, OSError) as error:
        print(error, file=sys.stderr)
        sys.exit(NO_GMSH)
    meshed = mesh(dict(np.load(folder / DRAWING)), folder)
    np.savez(folder / MESH, points=meshed["points"], triangles=meshed["triangles"], faces=meshed["faces"])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
