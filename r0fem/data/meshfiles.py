"""Meshes from files and from scikit-fem."""

from __future__ import annotations

import contextlib
import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from r0fem.data.meshdata import Block, MeshData, build
from r0fem.data.msh.reader import is_msh, read_msh
from r0fem.data.text import check_file
from r0fem.messages import ModelError

if TYPE_CHECKING:
    import meshio
    import skfem

# Some hundred million nodes, which is beyond what can be solved.
MAX_MESH_BYTES = 20e9
# Enough of a library's own message to show the cause.
_LONGEST_DETAIL = 200
# The dimension of a cell, by the first letters of meshio's name for it.
_DIMENSIONS = {"ver": 0, "lin": 1, "tri": 2, "qua": 2}
# The cell data in which meshio keeps a group's number.
_GROUP_NUMBERS = ("gmsh:physical", "medit:ref")
# meshio's name for a cell, by its dimension and its number of nodes.
_KINDS = {(1, 2): "line", (2, 3): "triangle", (2, 6): "triangle6", (2, 4): "quad", (2, 9): "quad9"}


def read_mesh(path: Path, crs: str | int | None = None) -> MeshData:
    """Read a mesh with its groups. A group with no name is called by its number."""
    check_file(path, MAX_MESH_BYTES)
    if not path.stat().st_size:
        raise ModelError(f"{path}: the file is empty. Copy or export the mesh again.")
    if is_msh(path):
        points, blocks = read_msh(path, MAX_MESH_BYTES)
    else:
        points, blocks = _read_with_meshio(path)
    return build(str(path), points, blocks, crs)


def _read_with_meshio(path: Path) -> tuple[np.ndarray, list[Block]]:
    import meshio

    try:
        # meshio prints as it reads, and exits on a bad file.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            mesh = meshio.read(path)
        blocks = [_block(mesh, index) for index in range(len(mesh.cells))]
    except SystemExit:
        raise _unreadable(path, "") from None
    except Exception as error:
        raise _unreadable(path, str(error)) from None
    return np.asarray(mesh.points), blocks


def _unreadable(path: Path, cause: str) -> ModelError:
    detail = f" ({cause[:_LONGEST_DETAIL]})" if cause else ""
    return ModelError(
        f"{path}: this is not a readable mesh{detail}. Give a Gmsh file (2.2 or 4.1) or another format that "
        "meshio reads; for a polygon's corners, write `outline` in place of `mesh`."
    )


def _block(mesh: meshio.Mesh, index: int) -> Block:
    cells = mesh.cells[index]
    groups = _named_sets(mesh, index)
    for name, members in _numbered_groups(mesh, index).items():
        groups.setdefault(name, members)
    return Block(cells.type, np.asarray(cells.data), groups)


def _named_sets(mesh: meshio.Mesh, index: int) -> dict[str, np.ndarray]:
    groups = {}
    for name, by_block in mesh.cell_sets.items():
        members = by_block[index]
        if not name.startswith("gmsh:") and members is not None and len(members):
            groups[name] = _marked(members, len(mesh.cells[index].data))
    return groups


def _numbered_groups(mesh: meshio.Mesh, index: int) -> dict[str, np.ndarray]:
    """The groups of a format that gives each cell one number, as a file converted from Gmsh's does."""
    keys = [key for key in _GROUP_NUMBERS if key in mesh.cell_data]
    if not keys:
        return {}
    numbers = mesh.cell_data[keys[0]][index]
    if keys[0] == "gmsh:physical":
        # Gmsh's minus sign only says that the group lists a curve backwards.
        numbers = np.abs(numbers)
    # Numbers count separately in each dimension.
    dim = _DIMENSIONS.get(mesh.cells[index].type[:3])
    names = {tuple(value): name for name, value in mesh.field_data.items() if np.shape(value) == (2,)}
    groups = {}
    for number in np.unique(numbers[numbers != 0]):
        name = names.get((number, dim), str(int(number)))
        groups[name] = numbers == number
    return groups


def _marked(members: np.ndarray, count: int) -> np.ndarray:
    """For each of `count` cells, whether it is among the members."""
    marks = np.zeros(count, bool)
    marks[np.asarray(members, int)] = True
    return marks


def from_skfem(mesh: skfem.Mesh, crs: str | int | None = None) -> MeshData:
    """Its subdomains become regions, and its boundaries edges."""
    nodes = mesh.dofs.element_dofs.T
    kind = _KINDS.get((mesh.dim(), nodes.shape[1]))
    class_name = type(mesh).__name__
    if kind is None or class_name.endswith("DG"):
        raise ModelError(f"a {class_name} is 3D or periodic. Give a mesh of lines, triangles or quadrilaterals.")
    regions = {name: np.isin(np.arange(len(nodes)), cells) for name, cells in (mesh.subdomains or {}).items()}
    blocks = [Block(kind, nodes, regions)]
    facet_kind = "vertex" if kind == "line" else "line"
    for name, facets in (mesh.boundaries or {}).items():
        ends = mesh.facets[:, np.asarray(facets)].T
        blocks.append(Block(facet_kind, ends, {name: np.ones(len(ends), bool)}))
    return build("the scikit-fem mesh", mesh.doflocs.T, blocks, crs)
