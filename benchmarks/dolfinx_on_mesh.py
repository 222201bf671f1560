"""baselines/dolfinx_slepc.py on a mesh from a file, which takes the place of its unit square.

python dolfinx_on_mesh.py FILE.msh
"""

import runpy
import sys
from pathlib import Path

from mpi4py import MPI  # isort: skip

import basix.ufl
import meshio
import ufl
from dolfinx import mesh


def read_mesh(*_, path=sys.argv[1]):
    data = meshio.read(path)
    geometry = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return mesh.create_mesh(MPI.COMM_WORLD, data.cells_dict["triangle"], geometry, data.points[:, :2])


mesh.create_unit_square = read_mesh
sys.argv[1:] = ["steady", "0"]
runpy.run_path(str(Path(__file__).parent / "baselines/dolfinx_slepc.py"))
