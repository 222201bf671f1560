"""Where a population lives: a box, a mesh, or an outline to be meshed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from r0fem.data.meshdata import MeshData
from r0fem.messages import ModelError, quoted
from r0fem.model.terms import Value


@dataclass(frozen=True, init=False)
class Box:
    """An interval or a rectangle, as `Box(a=(0, 100), x=(0, "L"))`. Its edges are a_min, a_max, and so on."""

    axes: Mapping[str, Sequence[Value]]

    def __init__(self, /, **axes: Sequence[Value]) -> None:
        object.__setattr__(self, "axes", axes)


@dataclass(frozen=True, eq=False)
class Mesh:
    """A 1D or 2D mesh, from a file that meshio reads or from scikit-fem. Its coordinates are x and y.

    Named groups are its edges and regions. With `crs` (a PROJ string or EPSG code), expressions get lon and lat.
    """

    source: Any
    crs: str | int | None = None

    @cached_property
    def _data(self) -> MeshData:
        from r0fem.data.meshfiles import from_skfem, read_mesh

        if isinstance(self.source, str | PathLike):
            return read_mesh(Path(self.source), self.crs)
        if hasattr(self.source, "doflocs"):
            return from_skfem(self.source, self.crs)
        raise ModelError(f"{quoted(self.source)} is no domain. Give a Box, a mesh file or a scikit-fem mesh.")


@dataclass(frozen=True, eq=False)
class Outline:
    """Polygons to be meshed, from GeoJSON or a CSV of x,y or lon,lat. Degrees become kilometres, keeping areas."""

    file: str | PathLike[str]

    @cached_property
    def _data(self) -> MeshData:
        from r0fem.data.outlines import mesh_outline

        return mesh_outline(Path(self.file))
