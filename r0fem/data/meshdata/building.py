"""From the points and blocks that a reader found to a `MeshData`."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from r0fem.data.meshdata import checks
from r0fem.data.meshdata.cells import Cells, segments, triangles
from r0fem.data.meshdata.mesh import Block, MeshData, on_box_sides, rising, side_ends
from r0fem.messages import ModelError

_UNUSED = -1


def build(source: str, points: np.ndarray, blocks: list[Block], crs: str | int | None = None) -> MeshData:
    """Check a mesh, split its quadrilaterals and drop its unused nodes.

    If no edge has a name, x_min and so on name the facets on the bounding box.
    """
    try:
        mesh = _built(points, blocks)
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None
    return replace(mesh, edges={name: facets for name, facets in mesh.edges.items() if len(facets)}, crs=crs)


def _built(points: np.ndarray, blocks: list[Block]) -> MeshData:
    for block in blocks:
        checks.check_block(block, len(points))
    faces = _of_kind(blocks, "triangle", "quad")
    lines = _of_kind(blocks, "line")
    if faces:
        return _surface(_coordinates(points, faces, 2), faces, lines)
    if lines:
        return _interval(_coordinates(points, lines, 1), lines, _of_kind(blocks, "vertex"))
    raise ModelError("the mesh has no cells. In Gmsh, put the surface in a physical group before saving.")


def _of_kind(blocks: list[Block], *kinds: str) -> list[Block]:
    return [block for block in blocks if block.kind.startswith(kinds) and len(block.nodes)]


def _used(count: int, *cells: np.ndarray) -> np.ndarray:
    is_used = np.zeros(count, bool)
    for nodes in cells:
        is_used[nodes] = True
    return np.flatnonzero(is_used)


def _coordinates(points: np.ndarray, blocks: list[Block], dim: int) -> np.ndarray:
    checks.check_points(points.take(_used(len(points), *(block.nodes for block in blocks)), axis=0), dim)
    return np.array(points[:, :dim], float)


def _interval(points: np.ndarray, lines: list[Block], vertices: list[Block]) -> MeshData:
    cells = segments(lines)
    used = _used(len(points), cells.nodes)
    mesh = _renumbered(points, used[np.argsort(points[used, 0])], cells, vertices)
    along = np.argsort(mesh.cells.min(axis=1))
    chain = np.sort(mesh.cells[along], axis=1)
    checks.check_chain(mesh.points, chain)
    edges = dict(mesh.edges)
    edges.setdefault("x_min", np.array([[0]]))
    edges.setdefault("x_max", np.array([[len(chain)]]))
    return replace(mesh, cells=chain, zone=mesh.zone[along], edges=edges)


def _surface(points: np.ndarray, faces: list[Block], lines: list[Block]) -> MeshData:
    cells = triangles(points, faces)
    mesh = _renumbered(points, _used(len(points), cells.nodes), cells, lines)
    sides = checks.checked_sides(mesh.points, mesh.cells)
    boundary = side_ends(sides, np.flatnonzero(sides.data != checks.SHARED))
    checks.check_joined(mesh.points, boundary)
    if not mesh.edges:
        on_box = on_box_sides(mesh.points, boundary)
        return replace(mesh, edges={name: boundary[marks] for name, marks in on_box.items()})
    # A curve that is not embedded in the surface bounds no cell, so it is no edge.
    edges = {name: facets for name, facets in mesh.edges.items() if _all_among(facets, sides)}
    return replace(mesh, edges=edges)


def _all_among(facets: np.ndarray, sides: sp.csr_matrix) -> bool:
    return len(facets) > 0 and bool(np.all(sides[tuple(rising(facets).T)]))


def _renumbered(points: np.ndarray, order: np.ndarray, cells: Cells, facet_blocks: list[Block]) -> MeshData:
    """The mesh with only these points, in this order, and with the named facets that lie on them."""
    number = np.full(len(points), _UNUSED, np.int32)
    number[order] = np.arange(len(order))
    dim = points.shape[1]
    named: dict[str, list[np.ndarray]] = {}
    for block in facet_blocks:
        for name, members in block.groups.items():
            facets = number[block.nodes[members, :dim]]
            named.setdefault(name, []).append(facets[(facets != _UNUSED).all(axis=1)])
    edges = {name: np.concatenate(facets) for name, facets in named.items()}
    return MeshData(points.take(order, axis=0), number[cells.nodes], cells.midpoints, edges, cells.zone, cells.zones)
