"""From the polygons in a file to a mesh.

| step | module |
|---|---|
| read the polygons | `polygons` |
| lay them out in the plane in which their edges are straight, uncut by the antimeridian | `chart`, `antimeridian` |
| repair them, and join neighbours | `mending`, `gaps`, `shore`, `scales` |
| project them, keeping areas | `drawing`, `projecting` |
| mesh them | `meshing`, `gmsh_program` |

Only this module may be imported without the `geo` extra.
"""

from collections.abc import Mapping
from pathlib import Path

from r0fem.data.features import naming
from r0fem.data.geography import geo_library, missing_library
from r0fem.data.meshdata import MeshData, build
from r0fem.messages import ModelError


def mesh_outline(
    path: Path,
    regions: str | None = None,
    rows: Mapping[str, object] | None = None,
    layer: object = None,
    sliver: float | None = None,
) -> MeshData:
    """Mesh the land in a file. Its edges are `outer`, `inner` round holes, and x_min and so on."""
    shapely = geo_library("shapely")
    if not hasattr(shapely, "coverage_clean") or shapely.geos_version < (3, 14):
        raise missing_library("shapely 2.2 with GEOS 3.14", "an older one is installed")
    from r0fem.data.outlines.chart import charted
    from r0fem.data.outlines.drawing import Drawing
    from r0fem.data.outlines.mending import mended
    from r0fem.data.outlines.meshing import triangulate
    from r0fem.data.outlines.polygons import read_polygons
    from r0fem.data.outlines.projecting import projected

    with naming(path):
        as_read = read_polygons(path, regions, rows, layer)
        try:
            polygons, chart = charted(as_read)
            coverage = mended(polygons, chart, sliver)
        except shapely.errors.GEOSException as error:
            raise ModelError(f"GEOS could not join the polygons ({error}). Repair them in a GIS.") from None
        drawing = Drawing.of(coverage.faces, coverage.land)
        crs = None
        if as_read.crs is not None:
            drawing, crs = projected(drawing, coverage.land, chart, as_read)
        points, blocks = triangulate(drawing, coverage.regions)
    return build(str(path), points, blocks, crs)
