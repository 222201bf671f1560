"""Meshes from files and from scikit-fem."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import numpy as np

from r0fem.data.meshdata import Block, MeshData, build
from r0fem.data.text import check_file, read_text
from r0fem.messages import ModelError

MAX_MESH_BYTES = 20e9
_DIMENSIONS = {"ver": 0, "lin": 1, "tri": 2, "qua": 2}


def read_mesh(path: Path, crs: Any = None) -> MeshData:
    """Read a mesh with its groups. A Gmsh group with no name is called by its number."""
    check_file(path, MAX_MESH_BYTES)
    try:
        # meshio prints as it reads, and exits on a bad file.
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            mesh = _read(path)
        blocks = [Block(block.type, np.asarray(block.data), _groups(mesh, at)) for at, block in enumerate(mesh.cells)]
    except (Exception, SystemExit) as error:
        detail = f" ({str(error)[:200]})" if str(error) and not isinstance(error, SystemExit) else ""
        raise ModelError(
            f"{path}: this is not a readable mesh{detail}. Give a Gmsh file (2.2 or 4.1) or another format that "
            "meshio reads; for a polygon's corners, write `outline` in place of `mesh`."
        ) from None
    return build(str(path), np.asarray(mesh.points), blocks, crs)


def _read(path: Path) -> Any:
    import meshio

    with path.open("rb") as file:
        head = file.read(200)
    if b"$MeshFormat" not in head.replace(b"\0", b""):
        return meshio.read(path)
    if re.match(rb"\$MeshFormat(\n\S+ 0|\r?\n\S+ 1)", head) and b"\r\r" not in head:
        with contextlib.suppress(UnicodeError):
            return _read_gmsh(path)
    import tempfile

    # An editor has saved it again, with its own encoding and line ends.
    with tempfile.TemporaryDirectory() as folder:
        plain = Path(folder, "mesh.msh")
        plain.write_bytes(read_text(path, MAX_MESH_BYTES).lstrip().encode())
        return _read_gmsh(plain)


def _read_gmsh(path: Path) -> Any:
    import meshio

    try:
        return meshio.gmsh.read(path)
    except ValueError as error:
        if "gmsh:physical" not in str(error):
            raise
    from unittest.mock import patch

    # meshio rejects its own reading of MSH 4.1 where only some elements are in groups, as after Mesh.SaveAll.
    def untagged(*arguments: Any, cell_data: Any, **options: Any) -> Any:
        return meshio.Mesh(*arguments, **options)

    with patch("meshio.gmsh._gmsh41.Mesh", untagged):
        return meshio.gmsh.read(path)


def _groups(mesh: Any, index: int) -> dict[str, np.ndarray]:
    block = mesh.cells[index]
    groups = {}
    for name, members in mesh.cell_sets.items():
        if not name.startswith("gmsh:") and members[index] is not None and len(members[index]):
            groups[name] = np.zeros(len(block.data), bool)
            groups[name][np.asarray(members[index], int)] = True
    tags = next((mesh.cell_data[key] for key in ("gmsh:physical", "medit:ref") if key in mesh.cell_data), None)
    if tags is not None and len(tags) == len(mesh.cells):
        # Tags count separately in each dimension.
        names = {tuple(value): name for name, value in mesh.field_data.items() if np.shape(value) == (2,)}
        for tag in np.unique(tags[index]):
            if tag:
                groups.setdefault(names.get((tag, _DIMENSIONS.get(block.type[:3])), str(int(tag))), tags[index] == tag)
    return groups


def from_skfem(mesh: Any, crs: Any = None) -> MeshData:
    nodes = mesh.dofs.element_dofs.T
    kinds = {(1, 2): "line", (2, 3): "triangle", (2, 6): "triangle6", (2, 4): "quad", (2, 9): "quad9"}
    kind = kinds.get((mesh.dim(), nodes.shape[1]))
    if kind is None or type(mesh).__name__.endswith("DG"):
        raise ModelError(
            f"a {type(mesh).__name__} is 3D or periodic. Give a mesh of lines, triangles or quadrilaterals."
        )
    regions = {name: np.isin(np.arange(len(nodes)), cells) for name, cells in (mesh.subdomains or {}).items()}
    blocks = [Block(kind, nodes, regions)]
    for name, facets in (mesh.boundaries or {}).items():
        ends = mesh.facets[:, np.asarray(facets)].T
        blocks.append(Block("vertex" if kind == "line" else "line", ends, {name: np.ones(len(ends), bool)}))
    return build("the scikit-fem mesh", mesh.doflocs.T, blocks, crs)
