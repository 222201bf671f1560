"""Makes madagascar.msh from the coastline, by the mesher behind `outline` domains."""

from pathlib import Path

import meshio
import numpy as np

from r0fem.data.outlines import mesh_outline

here = Path(__file__).parent
mesh = mesh_outline(here.parent / "examples/data/outline_madagascar.csv")
blocks = [("line", mesh.edges["outer"]), ("triangle", mesh.cells)]
tags = [np.ones(len(cells), int) for _, cells in blocks]
named = meshio.Mesh(
    np.pad(mesh.points, ((0, 0), (0, 1))),
    blocks,
    cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
    field_data={"coast": np.array([1, 1]), "land": np.array([1, 2])},
)
meshio.gmsh.write(here / "madagascar.msh", named, "2.2", binary=False, float_fmt=".4f")
print(f'{len(mesh.cells)} cells, crs = "{mesh.crs}"')
