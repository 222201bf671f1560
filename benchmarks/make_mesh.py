"""Meshes the unit square with about a million nodes.

python make_mesh.py FILE.msh
"""

import sys

import gmsh

gmsh.initialize()
for option, value in {
    "General.Terminal": 0,
    "Mesh.MeshSizeMax": 0.00115,
    "Mesh.Algorithm": 5,
    "Mesh.Binary": 1,
}.items():
    gmsh.option.setNumber(option, value)
square = gmsh.model.occ.addRectangle(0, 0, 0, 1, 1)
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(2, [square], name="square")
gmsh.model.mesh.generate(2)
gmsh.write(sys.argv[1])
gmsh.finalize()
