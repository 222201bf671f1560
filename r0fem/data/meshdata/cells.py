"""From a file's blocks to one list of cells: quadrilaterals are split, repeats dropped, and regions made zones."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from r0fem.data.meshdata.mesh import SIDES, Block, pair_keys, rising, signed_areas

# Each quadrilateral's two splittings: corners, then mid-side nodes in the order of SIDES. Node 8 is on the diagonal.
_HALVES = np.array([[[0, 1, 2, 4, 5, 8], [0, 2, 3, 8, 6, 7]], [[1, 2, 3, 5, 6, 8], [1, 3, 0, 8, 7, 4]]])


@dataclass(frozen=True)
class Cells:
    """Segments or triangles, as in `MeshData`, but in the file's numbering of the nodes."""

    nodes: np.ndarray
    midpoints: np.ndarray | None
    zone: np.ndarray
    zones: list[tuple[str, ...]]


def segments(blocks: list[Block]) -> Cells:
    return _merged([Block("line", block.nodes[:, :2], block.groups) for block in blocks], None)


def triangles(points: np.ndarray, blocks: list[Block]) -> Cells:
    midpoints = None
    if any(block.kind not in ("triangle", "quad") for block in blocks):
        midpoints = np.concatenate([_midpoints(points, block) for block in blocks])
    return _merged([_straight_triangles(points, block) for block in blocks], midpoints)


def _straight_triangles(points: np.ndarray, block: Block) -> Block:
    if block.kind.startswith("triangle"):
        return Block("triangle", block.nodes[:, :3], block.groups)
    halves = _HALVES[_diagonals(points[block.nodes[:, :4]])]
    rows = np.arange(len(halves))[:, None, None]
    groups = {name: np.repeat(members, 2) for name, members in block.groups.items()}
    return Block("triangle", block.nodes[rows, halves[..., :3]].reshape(-1, 3), groups)


def _diagonals(corners: np.ndarray) -> np.ndarray:
    """The diagonal whose smaller half is larger, which also lies inside a quadrilateral that is not convex."""
    areas = signed_areas(corners[:, _HALVES[..., :3]])
    orientation = np.sign(areas[:, :1].sum(axis=2, keepdims=True))
    return np.argmax((areas * orientation).min(axis=2), axis=1)


def _midpoints(points: np.ndarray, block: Block) -> np.ndarray:
    """The middles of the sides of the block's triangles."""
    nodes = block.nodes
    if block.kind == "triangle6":
        return points[nodes[:, 3:]]
    if block.kind == "triangle":
        return points[nodes[:, SIDES]].mean(axis=2)
    corners = points[nodes[:, :4]]
    sides = (corners + np.roll(corners, -1, axis=1)) / 2
    if block.kind != "quad":
        sides = points[nodes[:, 4:8]]
    diagonals = _diagonals(corners)
    rows = np.arange(len(nodes))
    bulge = (sides.sum(axis=1) - corners.sum(axis=1)) / 2
    centre = (corners[rows, diagonals] + corners[rows, diagonals + 2]) / 2 + bulge
    every_node = np.concatenate([corners, sides, centre[:, None]], axis=1)
    return every_node[rows[:, None, None], _HALVES[diagonals][..., 3:]].reshape(-1, 3, 2)


def _merged(blocks: list[Block], midpoints: np.ndarray | None) -> Cells:
    """Join the blocks. MSH 2.2 repeats a cell for each group that holds it, and one copy is kept."""
    nodes = np.concatenate([block.nodes for block in blocks])
    kept, cell_of_row = _distinct(nodes)
    regions: dict[str, list[np.ndarray]] = {}
    first_row = 0
    for block in blocks:
        for name, members in block.groups.items():
            regions.setdefault(name, []).append(cell_of_row[first_row + np.flatnonzero(members)])
        first_row += len(block.nodes)
    zone, zones = _zones({name: np.concatenate(cells) for name, cells in regions.items()}, len(kept))
    if midpoints is not None:
        midpoints = midpoints[kept]
    return Cells(nodes.take(kept, axis=0), midpoints, zone, zones)


def _distinct(nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows to keep, and for each row the place of its cell among them."""
    ordered = rising(nodes)
    count = int(nodes.max()) + 1
    if not _has_repeats(ordered, count):
        return np.arange(len(nodes)), np.arange(len(nodes))
    order = np.lexsort((ordered[:, -1], pair_keys(ordered, count)))
    is_first = np.append(True, np.diff(ordered[order], axis=0).any(axis=1))
    cell_of_row = np.empty(len(nodes), int)
    cell_of_row[order] = np.cumsum(is_first) - 1
    return order[is_first], cell_of_row


def _has_repeats(ordered: np.ndarray, count: int) -> bool:
    """Most files have none. A sparse matrix shows that in linear time, since it merges equal entries."""
    others = pair_keys(ordered[:, -2:], count)
    entries = np.ones(len(ordered), bool), (ordered[:, 0], others)
    return sp.coo_matrix(entries, (count, count**2)).tocsr().nnz < len(ordered)


def _zones(regions: dict[str, np.ndarray], count: int) -> tuple[np.ndarray, list[tuple[str, ...]]]:
    """Partition refinement: each region moves its own cells to new zones, so the work is linear in their number."""
    zone = np.zeros(count, np.int32)
    zones: list[tuple[str, ...]] = [()]
    for name, cells in regions.items():
        left, index = _occupied(zone[cells])
        zone[cells] = len(zones) + index
        zones += [(*zones[old], name) for old in left]
    occupied, renumbered = _occupied(zone)
    return renumbered, [zones[at] for at in occupied]


def _occupied(zone: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The zones that occur, rising, and where each cell's stands among them."""
    is_occupied = np.zeros(zone.max(initial=0) + 1, bool)
    is_occupied[zone] = True
    return np.flatnonzero(is_occupied), (np.cumsum(is_occupied, dtype=np.int32) - 1)[zone]
