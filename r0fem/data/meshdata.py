"""A checked mesh of segments or triangles, whatever it was read from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from r0fem.data.geography import Projection
from r0fem.messages import ModelError

SIDES = ((0, 1), (1, 2), (0, 2))
# Each quadrilateral's two splittings: corners, then mid-side nodes in the order of SIDES.
_HALVES = np.array([[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[1, 2, 3, 5, 6, 8], [1, 3, 0, 8, 7, 4]]])


@dataclass(frozen=True)
class Block:
    """Cells of one meshio type, and which of them belong to each named group."""

    kind: str
    nodes: np.ndarray
    groups: dict[str, np.ndarray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class MeshData:
    """Points (n × dim), and cells as rows of point numbers; in 1D both run from left to right.

    `midpoints` (cells × 3 × 2) bends the sides of curved triangles. `edges` holds each named facet's points.
    Cells of one `zone` lie in the same regions, whose names `zones` lists. `warnings` are what its reader had to say.
    """

    points: np.ndarray
    cells: np.ndarray
    midpoints: np.ndarray | None
    edges: dict[str, np.ndarray]
    zone: np.ndarray
    zones: list[tuple[str, ...]]
    crs: Any = None
    warnings: tuple[str, ...] = ()

    @cached_property
    def to_degrees(self) -> Projection:
        return Projection(self.crs, 4326)


def side_keys(cells: np.ndarray, count: int) -> np.ndarray:
    """One number for each side of each triangle, the same from both of its cells."""
    return np.stack([pair_keys(cells[:, side], count) for side in SIDES], axis=1)


def pair_keys(pairs: np.ndarray, count: int) -> np.ndarray:
    first, second = pairs[:, 0].astype(np.int64), pairs[:, 1].astype(np.int64)
    return np.minimum(first, second) * count + np.maximum(first, second)


def build(source: str, points: np.ndarray, blocks: list[Block], crs: Any = None, name_sides: bool = False) -> MeshData:
    """Check a mesh, split its quadrilaterals and drop its unused nodes.

    With `name_sides`, or if no edge has a name, x_min and so on name the facets on the bounding box.
    """

    def fail(cause: str) -> NoReturn:
        raise ModelError(f"{source}: {cause}")

    for block in blocks:
        if block.kind.startswith(("tetra", "hexa", "wedge", "pyramid")):
            fail(f"this is a 3D mesh, with {block.kind} cells. Give a 1D or 2D mesh.")
        if block.kind not in ("vertex", "line", "line3", "triangle", "triangle6", "quad", "quad8", "quad9"):
            fail(f"cells of type {block.kind} are not supported. Use triangles or quadrilaterals of order 1 or 2.")
        if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < len(points):
            fail("a cell names a node that is not in the file. Export the mesh again.")
    lines = [block for block in blocks if block.kind.startswith("line") and len(block.nodes)]
    faces = [block for block in blocks if block.kind.startswith(("tri", "quad")) and len(block.nodes)]
    if not faces and not lines:
        fail("the mesh has no cells. In Gmsh, put the surface in a physical group before saving.")
    dim = 2 if faces else 1
    used = np.zeros(len(points), bool)
    for block in faces or lines:
        used[block.nodes] = True
    if not np.isfinite(points[used]).all():
        fail("a node has a coordinate that is not a number. Export the mesh again.")
    extent = np.ptp(points[used], axis=0)
    if points.shape[1] < dim or (extent[dim:] > 1e-9 * extent.max()).any():
        if faces:
            fail("this is a 3D surface: its z varies. Give a mesh in the x-y plane.")
        fail("the mesh has only lines, and they leave the x axis. In Gmsh, put the surface in a physical group.")
    points = np.array(points[:, :dim], float)
    curved = any(block.kind not in ("triangle", "quad") for block in faces)
    parts = [_as_triangles(points, block, curved) for block in faces]
    parts = parts or [(Block("line", block.nodes[:, :2], block.groups), None) for block in lines]
    cells, kept, regions = _merged([block for block, _ in parts])
    midpoints = np.concatenate([middles for _, middles in parts])[kept] if curved else None
    facets = _facet_groups(lines if faces else [block for block in blocks if block.kind == "vertex"], dim)
    used[:] = False
    used[cells] = True
    order = np.flatnonzero(used)
    if dim == 1:
        order = order[np.argsort(points[order, 0])]
    number = np.full(len(points), -1, np.int32)
    number[order] = np.arange(len(order))
    points, cells = points[order], number[cells]
    edges = {name: number[nodes][(number[nodes] >= 0).all(axis=1)] for name, nodes in facets.items()}
    zone, zones = _zones(regions, len(cells))
    if dim == 1:
        along = np.argsort(cells.min(axis=1))
        cells, zone = np.sort(cells[along], axis=1), zone[along]
        chain = np.arange(len(points) - 1)[:, None] + [0, 1]
        if not np.array_equal(cells, chain) or not np.diff(points[:, 0]).all():
            fail("the cells of this 1D mesh overlap, leave a gap or have no length. Mesh one interval.")
        edges |= {name: np.array([[end]]) for name, end in (("x_min", 0), ("x_max", len(cells))) if name not in edges}
    else:
        edges, outer = _checked_triangles(points, cells, edges, fail)
        edges |= _box_sides(points, outer) if name_sides or not edges else {}
    return MeshData(
        points, cells, midpoints, {name: nodes for name, nodes in edges.items() if len(nodes)}, zone, zones, crs
    )


def _as_triangles(points: np.ndarray, block: Block, curved: bool) -> tuple[Block, Any]:
    nodes = block.nodes
    if block.kind.startswith("triangle"):
        if not curved:
            return block, None
        middles = points[nodes[:, 3:]] if nodes.shape[1] == 6 else points[nodes[:, SIDES]].mean(axis=2)
        return Block("triangle", nodes[:, :3], block.groups), middles
    corners = points[nodes[:, :4]]
    # The diagonal whose smaller half is larger also lies inside a quadrilateral that is not convex.
    areas = _areas(corners[:, _HALVES[..., :3]])
    choice = np.argmax((areas * np.sign(areas[:, :1].sum(axis=2, keepdims=True))).min(axis=2), axis=1)
    halves, rows = _HALVES[choice], np.arange(len(nodes))[:, None, None]
    groups = {name: np.repeat(members, 2) for name, members in block.groups.items()}
    triangles = Block("triangle", nodes[rows, halves[..., :3]].reshape(-1, 3), groups)
    if not curved:
        return triangles, None
    sides = points[nodes[:, 4:8]] if nodes.shape[1] > 4 else (corners + np.roll(corners, -1, axis=1)) / 2
    bulge = (sides.sum(axis=1) - corners.sum(axis=1)) / 2
    centre = (corners[rows[:, 0, 0], choice] + corners[rows[:, 0, 0], choice + 2]) / 2 + bulge
    every = np.concatenate([corners, sides, centre[:, None]], axis=1)
    return triangles, every[rows, halves[..., 3:]].reshape(-1, 3, 2)


def _areas(corners: np.ndarray) -> np.ndarray:
    first, second = corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :]
    return (first[..., 0] * second[..., 1] - first[..., 1] * second[..., 0]) / 2


def _merged(blocks: list[Block]) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
    """Join the blocks. MSH 2.2 repeats a cell for each group that holds it, and one copy is kept."""
    cells = np.concatenate([block.nodes for block in blocks])
    names = dict.fromkeys(name for block in blocks for name in block.groups)
    regions = {
        name: np.concatenate([block.groups.get(name, np.zeros(len(block.nodes), bool)) for block in blocks])
        for name in names
    }
    ordered = np.sort(cells, axis=1)
    order = np.lexsort((ordered[:, -1], pair_keys(ordered, int(cells.max()) + 1)))
    first = np.append(True, (np.diff(ordered[order], axis=0) != 0).any(axis=1))
    if first.all():
        return cells, np.arange(len(cells)), regions
    starts = np.flatnonzero(first)
    regions = {name: np.logical_or.reduceat(members[order], starts) for name, members in regions.items()}
    return cells[order[first]], order[first], regions


def _facet_groups(blocks: list[Block], dim: int) -> dict[str, np.ndarray]:
    names = dict.fromkeys(name for block in blocks for name in block.groups)
    return {
        name: np.concatenate([block.nodes[block.groups[name], :dim] for block in blocks if name in block.groups])
        for name in names
    }


def _zones(regions: dict[str, np.ndarray], count: int) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    zone: np.ndarray = np.zeros(count, np.int32)
    zones: list[tuple[str, ...]] = [()]
    for name, members in regions.items():
        split = 2 * zone + members
        present = np.flatnonzero(np.bincount(split))
        zone = np.searchsorted(present, split).astype(np.int32)
        zones = [zones[code // 2] + (name,) * int(code % 2) for code in present]
    return zone, zones


def _checked_triangles(
    points: np.ndarray, cells: np.ndarray, edges: dict[str, np.ndarray], fail: Callable[[str], NoReturn]
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Refuse flat, overlapping or unjoined cells. Return the named edges and all the outer facets."""

    def near(nodes: Any) -> str:
        return "near ({:.6g}, {:.6g})".format(*points[nodes].reshape(-1, 2).mean(axis=0))

    ordered = np.sort(cells, axis=1)
    corners = points[ordered]
    areas = _areas(corners)
    flat = np.abs(areas) <= 1e-13 * ((corners[:, 1:] - corners[:, :1]) ** 2).sum(axis=(1, 2))
    if flat.any():
        fail(f"the mesh is degenerate: the cell {near(cells[np.argmax(flat)])} has no area. Mesh the domain again.")
    # Two cells on the same hand of a side overlap.
    handed = np.sort(2 * side_keys(ordered, len(points)) + ((areas > 0)[:, None] ^ [False, False, True]), axis=None)
    for index in np.flatnonzero(handed[1:] == handed[:-1])[:1]:
        fail(f"cells overlap {near(list(divmod(handed[index] // 2, len(points))))}. Mesh the domain again.")
    keys = handed // 2
    shared = keys[1:] == keys[:-1]
    outer = np.stack(divmod(keys[~(np.append(shared, False) | np.append(False, shared))], len(points)), axis=1)
    extent = np.ptp(points, axis=0).max()
    middles, counts = np.unique(np.round(points[outer].mean(axis=1) / extent, 12), axis=0, return_counts=True)
    if counts.max() > 1:
        fail(
            "cells touch without sharing their nodes near ({:.6g}, {:.6g}), so nothing could cross there. ".format(
                *middles[np.argmax(counts)] * extent
            )
            + "Merge the duplicate nodes (Coherence, in Gmsh)."
        )
    for name, pairs in edges.items():
        wanted = pair_keys(pairs, len(points))
        stray = keys[np.minimum(np.searchsorted(keys, wanted), len(keys) - 1)] != wanted
        # A curve that is not embedded in the surface bounds no cell, so it is no edge.
        edges[name] = pairs[:0] if stray.any() else pairs
    return edges, outer


def _box_sides(points: np.ndarray, outer: np.ndarray) -> dict[str, np.ndarray]:
    slack = 1e-9 * np.ptp(points, axis=0).max()
    return {
        f"{name}_{end}": outer[(np.abs(points[outer, axis] - value) < slack).all(axis=1)]
        for axis, name in enumerate("xy")
        for end, value in (("min", points[:, axis].min()), ("max", points[:, axis].max()))
    }
