"""Gmsh's MSH files, as the "File formats" chapter of the Gmsh reference manual describes them.

| module | holds |
|---|---|
| `sections` | the file as a row of sections, and the numbers in each, as text or binary |
| `contents` | what all versions hold: nodes, elements and named groups |
| `version2`, `version4` | the sections that differ between versions |
| `reader` | from a path to points and blocks of cells |
"""
