"""What is refused in a mesh."""

import numpy as np
import scipy.sparse as sp

from r0fem.data.meshdata.mesh import ROUND_OFF, Block, cross, extents, rising, side_ends, side_sums
from r0fem.messages import ModelError

_SUPPORTED = ("vertex", "line", "line3", "triangle", "triangle6", "quad", "quad8", "quad9")
# A triangle is flat if its area is this share of its sides' squares: round-off alone.
_FLAT = 1e-13
# Two facets are at one place if their middles agree to this many decimals of the extent.
_SAME_PLACE_DECIMALS = 12
# So many cells are checked at a time, so that their arrays stay in the processor's cache.
_CELLS_PER_BATCH = 10_000
# What a cell adds to a side that has it on the left, and on the right. The two counts stay apart in the sum.
_LEFT = 1
_RIGHT = 2**16
SHARED = _LEFT + _RIGHT


def check_block(block: Block, point_count: int) -> None:
    if block.kind.startswith(("tetra", "hexa", "wedge", "pyramid")):
        raise ModelError(f"this is a 3D mesh, with {block.kind} cells. Give a 1D or 2D mesh.")
    if block.kind not in _SUPPORTED:
        raise ModelError(
            f"cells of type {block.kind} are not supported. Use triangles or quadrilaterals of order 1 or 2."
        )
    if block.nodes.size and not 0 <= block.nodes.min() <= block.nodes.max() < point_count:
        raise ModelError("a cell names a node that is not in the file. Export the mesh again.")


def check_points(points: np.ndarray, dim: int) -> None:
    """The points that cells use must be numbers, and vary along `dim` axes only."""
    if not np.isfinite(points).all():
        raise ModelError("a node has a coordinate that is not a number. Export the mesh again.")
    extent = extents(points)
    if points.shape[1] >= dim and (extent[dim:] <= ROUND_OFF * extent.max()).all():
        return
    if dim == 2:
        raise ModelError("this is a 3D surface: its z varies. Give a mesh in the x-y plane.")
    raise ModelError(
        "the mesh has only lines, and they leave the x axis. In Gmsh, put the surface in a physical group."
    )


def check_chain(points: np.ndarray, cells: np.ndarray) -> None:
    """Sorted segments must join each point to the next."""
    chain = np.arange(len(points) - 1)[:, None] + [0, 1]
    if not np.array_equal(cells, chain) or not np.diff(points[:, 0]).all():
        raise ModelError("the cells of this 1D mesh overlap, leave a gap or have no length. Mesh one interval.")


def checked_sides(points: np.ndarray, cells: np.ndarray) -> sp.csr_matrix:
    """Refuse flat or overlapping triangles. Return their `side_sums`, which are SHARED where a side has two cells."""
    cells = rising(cells)
    batches = np.array_split(cells, 1 + len(cells) // _CELLS_PER_BATCH)
    is_anticlockwise = np.concatenate([_checked_areas(points, batch) > 0 for batch in batches])
    # The last of SIDES runs against the other two.
    on_left = [is_anticlockwise, is_anticlockwise, ~is_anticlockwise]
    sides = side_sums(cells, np.where(on_left, np.int32(_LEFT), np.int32(_RIGHT)), len(points))
    # Two cells on the same hand of a side overlap.
    overlaps = np.flatnonzero((sides.data != SHARED) & (sides.data != _LEFT) & (sides.data != _RIGHT))
    if len(overlaps):
        raise ModelError(f"cells overlap {_near(points[side_ends(sides, overlaps)[0]])}. Mesh the domain again.")
    return sides


def _checked_areas(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    origin, *others = (points.take(corner, axis=0) for corner in cells.T)
    first, second = (corner - origin for corner in others)
    areas = cross(first, second) / 2
    flat = np.abs(areas) <= _FLAT * sum(along**2 for along in (*first.T, *second.T))
    if flat.any():
        place = _near(points[cells[np.argmax(flat)]])
        raise ModelError(f"the mesh is degenerate: the cell {place} has no area. Mesh the domain again.")
    return areas


def check_joined(points: np.ndarray, boundary: np.ndarray) -> None:
    """No two facets of the boundary may lie at one place."""
    extent = extents(points).max()
    middles = np.round(points[boundary].mean(axis=1) / extent, _SAME_PLACE_DECIMALS)
    places, counts = np.unique(middles, axis=0, return_counts=True)
    if counts.max() > 1:
        place = _near(extent * places[[np.argmax(counts)]])
        raise ModelError(
            f"cells touch without sharing their nodes {place}, so nothing could cross there. "
            "Merge the duplicate nodes (Coherence, in Gmsh)."
        )


def _near(points: np.ndarray) -> str:
    x, y = points.mean(axis=0)
    return f"near ({x:.6g}, {y:.6g})"
