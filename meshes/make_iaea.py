"""Makes iaea-2d.msh from the published map of a quarter core (ANL-7416, problem 11-A2). Lengths are in cm."""

from pathlib import Path

import meshio
import numpy as np
from skfem import MeshTri

BORDERS = [0, 10, 30, 50, 70, 90, 110, 130, 150, 170]
# One digit for each assembly, from y = 0 upwards; 0 is outside the reactor.
ZONES = "322232214 222222214 222222114 222222144 322231140 222211440 221114400 111444000 444400000"

lines = np.array([0, 5, *range(10, 171, 10)], float)
square = MeshTri.init_tensor(lines, lines)
column, row = np.searchsorted(BORDERS, square.p[:, square.t].mean(axis=1)) - 1
zones = np.array([list(map(int, text)) for text in ZONES.split()])[row, column]
core = square.restrict(np.flatnonzero(zones))
rim = core.facets[:, core.boundary_facets()].T
tags = [np.where((core.p[:, rim] == 0).all(axis=2).any(axis=0), 1, 2), zones[zones > 0]]
names = {"symmetry": (1, 1), "outer": (2, 1)} | {f"zone{zone}": (zone, 2) for zone in range(1, 5)}
mesh = meshio.Mesh(
    np.pad(core.p.T, ((0, 0), (0, 1))),
    [("line", rim), ("triangle", core.t.T)],
    cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
    field_data={name: np.array(tag) for name, tag in names.items()},
)
meshio.gmsh.write(Path(__file__).with_name("iaea-2d.msh"), mesh, "2.2", binary=False, float_fmt="g")
