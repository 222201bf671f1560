"""What is refused in a mesh."""

import numpy as np

from r0fem.data.meshdata.mesh import ROUND_OFF, Block, side_keys, signed_areas
from r0fem.messages import ModelError

_SUPPORTED = ("vertex", "line", "line3", "triangle", "triangle6", "quad", "quad8", "quad9")
# A triangle is flat if its area is this share of its sides' squares: round-off alone.
_FLAT = 1e-13
# Two facets are at one place if their middles agree to this many decimals of the extent.
_SAME_PLACE_DECIMALS = 12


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
    extent = np.ptp(points, axis=0)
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


def checked_sides(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Refuse flat or overlapping triangles. Return the sorted keys of their sides, in which a shared one is twice."""
    ordered = np.sort(cells, axis=1)
    corners = points[ordered]
    areas = signed_areas(corners)
    flat = np.abs(areas) <= _FLAT * ((corners[:, 1:] - corners[:, :1]) ** 2).sum(axis=(1, 2))
    if flat.any():
        place = _near(corners[np.argmax(flat)])
        raise ModelError(f"the mesh is degenerate: the cell {place} has no area. Mesh the domain again.")
    # Two cells on the same hand of a side overlap. The last of SIDES runs against the other two.
    on_left = (areas > 0)[:, None] ^ [False, False, True]
    handed = np.sort(2 * side_keys(ordered, len(points)) + np.where(on_left, 1, 0), axis=None)
    keys = handed // 2
    repeated = keys[1:][handed[1:] == handed[:-1]]
    if len(repeated):
        place = _near(points[list(divmod(repeated[0], len(points)))])
        raise ModelError(f"cells overlap {place}. Mesh the domain again.")
    return keys


def check_joined(points: np.ndarray, boundary: np.ndarray) -> None:
    """No two facets of the boundary may lie at one place."""
    extent = np.ptp(points, axis=0).max()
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
